//! What is kept in `state-dir` across restarts.
//!
//! A record is the file `KIND/NAME.record`. One that the disk refuses waits in memory, where reads
//! find it, and is tried again until it is written or replaced.

mod backlog;
mod clock;
mod record;
mod reserve;
mod staged;

use std::{
    fs, io,
    path::{Path, PathBuf},
    sync::Arc,
    time::Duration,
};

use anyhow::{Context, ensure};
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use serde::{Serialize, de::DeserializeOwned};

use self::{
    backlog::Waiting,
    staged::{failure, spare_newer},
};
pub use self::{
    clock::{Moment, unix_now},
    record::{Fault, Kind, Record},
    staged::Staged,
};
use crate::live::Reports;

const ESCAPED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'_').remove(b'.');
/// The wait between retries, and again for each [`RETRY_BYTES`] that wait.
const RETRY: Duration = Duration::from_millis(500);
const RETRY_BYTES: usize = 4 << 20;

/// Its calls block, unless they are async. Two writes of one record must not overlap.
#[derive(Clone, Debug)]
pub struct Store {
    folder: PathBuf,
    writable: bool,
}

impl Store {
    pub fn new(state_dir: &Path) -> Self {
        Self {
            folder: state_dir.to_owned(),
            writable: true,
        }
    }

    /// A store that changes nothing, for use beside a running agent.
    pub fn read_only(state_dir: &Path) -> Self {
        Self {
            folder: state_dir.to_owned(),
            writable: false,
        }
    }

    /// A record, if there is one that can be used. Any other is reported, and set aside if damaged.
    pub fn read<M: DeserializeOwned>(
        &self,
        kind: Kind,
        name: &str,
        reports: &Reports,
    ) -> Option<Record<M>> {
        let path = self.path(kind, name);
        let bytes = backlog::get(&path).map_or_else(|| fs::read(&path), |it| Ok(it.bytes.clone()));
        let problem = match bytes.map(|bytes| kind.decode(bytes)) {
            Ok(Ok(record)) => return Some(record),
            Err(cause) if cause.kind() == io::ErrorKind::NotFound => return None,
            Err(cause) => format!("cannot be read: {cause}"),
            Ok(Err(fault @ Fault::Newer(_))) => format!("is not used: {fault}"),
            Ok(Err(fault)) => format!("is damaged: {fault}{}", self.set_aside(&path)),
        };
        let warning = format!("the state file {} {problem}", path.display());
        reports.warn(&format!("state {}/{name}", kind.name), warning);
        None
    }

    /// Returns once the record is on disk, or waits for it under a standing warning. It fails only
    /// if neither can be. `meta` is small; `body` is any bytes, or none.
    pub fn write(
        &self,
        kind: Kind,
        name: &str,
        meta: &impl Serialize,
        body: &[u8],
    ) -> anyhow::Result<()> {
        self.write_or_defer(kind, name, meta, body).map(drop)
    }

    /// Like [`Self::write`], but also fails if the record has to wait: for an operator's command.
    pub fn write_now(
        &self,
        kind: Kind,
        name: &str,
        meta: &impl Serialize,
        body: &[u8],
    ) -> anyhow::Result<()> {
        let refusal = self.write_or_defer(kind, name, meta, body)?;
        refusal.map_or(Ok(()), Err)
    }

    /// The part of a write that can run out of room. The old record stands until the commit, and
    /// neither step is tried again.
    pub fn stage(
        &self,
        kind: Kind,
        name: &str,
        meta: &impl Serialize,
        body: &[u8],
    ) -> anyhow::Result<Staged> {
        let (path, head) = (self.path(kind, name), self.head(kind, meta, body)?);
        Staged::write(kind, &path, &[&head, body], None).with_context(|| failure(&path))
    }

    /// Removes the records of a kind that have none of these names, as far as it can.
    pub fn retain(&self, kind: Kind, names: &[String]) {
        let folder = self.folder.join(kind.name);
        let kept: Vec<_> = names.iter().map(|name| self.path(kind, name)).collect();
        let on_disk = fs::read_dir(&folder).into_iter().flatten().flatten();
        let waiting = backlog::below(&folder);
        let paths = on_disk
            .map(|entry| entry.path())
            .chain(waiting.iter().map(|it| it.path.clone()));
        for path in paths.filter(|path| self.writable && !kept.contains(path)) {
            if path.extension().is_some_and(|it| it == "record") {
                let _ = backlog::settle(&path, None, || {
                    let _ = spare_newer(kind, &path).and_then(|()| fs::remove_file(&path));
                    Ok(())
                });
            }
        }
    }

    /// Keeps the reserve full, and tries the records that wait. One task does so for all stores.
    pub async fn keep_up(self, reports: Arc<Reports>) {
        loop {
            let (store, reports) = (self.clone(), Arc::clone(&reports));
            let Ok(bytes) = tokio::task::spawn_blocking(move || store.retry(&reports)).await else {
                return;
            };
            tokio::time::sleep(RETRY * (1 + bytes / RETRY_BYTES) as u32).await;
        }
    }

    /// Tries each record that waits, and returns the size of those that still do.
    pub fn retry(&self, reports: &Reports) -> usize {
        reserve::fill(&self.folder);
        let (mut bytes, mut failures) = (0, Vec::new());
        for record in backlog::below(&self.folder) {
            if let Err(cause) = self.put(record.kind, &record.path, &[&record.bytes], Some(&record))
            {
                bytes += record.bytes.len();
                failures.push(cause);
            }
        }
        let Some(first) = failures.first() else {
            reports.clear_warning("state backlog");
            return 0;
        };
        let warning = format!(
            "{first:#}; records that a restart would lose are tried until state-dir takes them: {}",
            failures.len()
        );
        reports.warn("state backlog", warning);
        bytes
    }

    /// Gives the disk's refusal, if the record has to wait.
    fn write_or_defer(
        &self,
        kind: Kind,
        name: &str,
        meta: &impl Serialize,
        body: &[u8],
    ) -> anyhow::Result<Option<anyhow::Error>> {
        let (path, head) = (self.path(kind, name), self.head(kind, meta, body)?);
        let Err(cause) = self.put(kind, &path, &[&head, body], None) else {
            return Ok(None);
        };
        let bytes = [&head[..], body].concat();
        match backlog::add(Waiting { kind, path, bytes }) {
            true => Ok(Some(cause)),
            false => Err(cause),
        }
    }

    fn head(&self, kind: Kind, meta: &impl Serialize, body: &[u8]) -> anyhow::Result<Vec<u8>> {
        ensure!(self.writable, "the store is read-only");
        Ok(kind.head(meta, body)?)
    }

    fn put(
        &self,
        kind: Kind,
        path: &Path,
        parts: &[&[u8]],
        retry: Option<&Arc<Waiting>>,
    ) -> anyhow::Result<()> {
        use io::ErrorKind::{QuotaExceeded, StorageFull};
        let put = || Staged::write(kind, path, parts, retry)?.put_in_force();
        match put() {
            Err(cause) if kind.vital && matches!(cause.kind(), StorageFull | QuotaExceeded) => {
                reserve::spend(&self.folder, put)
            }
            outcome => outcome,
        }
        .with_context(|| failure(path))
    }

    fn set_aside(&self, path: &Path) -> String {
        let aside = path.with_extension("damaged");
        match self.writable && fs::rename(path, &aside).is_ok() {
            true => format!("; it was set aside as {}", aside.display()),
            false => String::new(),
        }
    }

    fn path(&self, kind: Kind, name: &str) -> PathBuf {
        let name = utf8_percent_encode(name, ESCAPED);
        self.folder.join(kind.name).join(format!("{name}.record"))
    }
}

#[cfg(test)]
mod tests {
    use std::os::unix::fs::PermissionsExt;

    use super::*;

    const NOTES: Kind = Kind::new("notes", 1);

    #[test]
    fn a_record_is_private_and_stays_in_its_folder() {
        let folder = tempfile::tempdir().unwrap();
        let (store, reports) = (Store::new(folder.path()), Reports::default());
        store.write(NOTES, "../a", &7, b"one\ntwo").unwrap();
        let record: Record<u32> = store.read(NOTES, "../a", &reports).unwrap();
        assert_eq!((record.meta, &record.body[..]), (7, &b"one\ntwo"[..]));
        let file = folder.path().join("notes/..%2Fa.record");
        assert_eq!(file.metadata().unwrap().permissions().mode() & 0o777, 0o600);
    }

    #[test]
    fn a_damaged_record_is_reported_and_set_aside() {
        let folder = tempfile::tempdir().unwrap();
        let (store, reports) = (Store::new(folder.path()), Reports::default());
        store.write(NOTES, "a", &7, b"body").unwrap();
        let path = store.path(NOTES, "a");
        fs::write(&path, "\0\0\0").unwrap();
        let onlooker = Store::read_only(folder.path());
        assert!(onlooker.read::<u32>(NOTES, "a", &reports).is_none() && path.exists());
        assert!(store.read::<u32>(NOTES, "a", &reports).is_none() && !path.exists());
        assert!(reports.warnings()[0].contains("a.damaged"));
    }

    #[test]
    fn a_record_of_a_later_release_survives_a_write() {
        let folder = tempfile::tempdir().unwrap();
        let (store, reports) = (Store::new(folder.path()), Reports::default());
        store.write(Kind::new("notes", 2), "a", &2, b"").unwrap();
        let newer = fs::read(store.path(NOTES, "a")).unwrap();
        assert!(store.read::<u32>(NOTES, "a", &reports).is_none());
        store.write(NOTES, "a", &1, b"").unwrap();
        let spared = fs::read(folder.path().join("notes/a.format-2")).unwrap();
        assert_eq!(spared, newer);
    }

    #[test]
    fn a_refused_record_waits_and_never_undoes_a_later_one() {
        let folder = tempfile::tempdir().unwrap();
        let (store, reports) = (Store::new(folder.path()), Reports::default());
        let read = |name| store.read::<u32>(NOTES, name, &reports).unwrap().meta;
        let obstacle = folder.path().join("notes");
        fs::write(&obstacle, "").unwrap();
        store.write(NOTES, "a", &1, b"").unwrap();
        assert!(store.write_now(NOTES, "b", &1, b"").is_err());
        assert!(store.retry(&reports) > 0 && reports.warnings()[0].contains("a.record"));
        assert_eq!((read("a"), read("b")), (1, 1));

        fs::remove_file(&obstacle).unwrap();
        let late = backlog::get(&store.path(NOTES, "b")).unwrap();
        store.stage(NOTES, "b", &2, b"").unwrap().commit().unwrap();
        (store.put(NOTES, &late.path, &[&late.bytes], Some(&late))).unwrap();
        assert!(store.retry(&reports) == 0 && reports.warnings().is_empty());
        assert!(backlog::below(folder.path()).is_empty());
        assert_eq!((read("a"), read("b")), (1, 2));

        store.retain(NOTES, &["b".into()]);
        assert!(!store.path(NOTES, "a").exists() && read("b") == 2);
    }
}
