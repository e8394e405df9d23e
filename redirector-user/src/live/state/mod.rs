//! What is kept in `state-dir` across restarts.
//!
//! A record is the file `KIND/NAME.record`. A crash leaves the old record or the new, never a mix.

mod record;

use std::{
    fs::{self, DirBuilder, File, OpenOptions},
    io::{self, BufRead, BufReader, Read, Write},
    os::unix::fs::{DirBuilderExt, OpenOptionsExt},
    path::{Path, PathBuf},
};

use anyhow::{Context, ensure};
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use serde::{Serialize, de::DeserializeOwned};

pub use self::record::{Fault, Kind, Record};
use crate::live::Reports;

const ESCAPED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'_').remove(b'.');

/// All of its calls block. Two writes of one record must not overlap.
#[derive(Clone, Debug)]
pub struct Store {
    folder: PathBuf,
    writable: bool,
}

/// A record that is on disk but not yet in force.
pub struct Staged {
    kind: Kind,
    folder: PathBuf,
    partial: PathBuf,
    path: PathBuf,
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
        let problem = match fs::read(&path).map(|bytes| kind.decode(bytes)) {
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

    /// Returns once the record is on disk. `meta` is small; `body` is any bytes, or none.
    pub fn write(
        &self,
        kind: Kind,
        name: &str,
        meta: &impl Serialize,
        body: &[u8],
    ) -> anyhow::Result<()> {
        self.stage(kind, name, meta, body)?.commit()
    }

    /// The part of a write that can run out of room. The old record stands until the commit.
    pub fn stage(
        &self,
        kind: Kind,
        name: &str,
        meta: &impl Serialize,
        body: &[u8],
    ) -> anyhow::Result<Staged> {
        let path = self.path(kind, name);
        let stage = || {
            ensure!(self.writable, "the store is read-only");
            let folder = self.folder.join(kind.name);
            if !folder.is_dir() {
                let mut builder = DirBuilder::new();
                builder.recursive(true).mode(0o700).create(&folder)?;
                File::open(&self.folder)?.sync_all()?;
            }
            let staged = Staged {
                kind,
                folder,
                partial: path.with_extension("partial"),
                path: path.clone(),
            };
            write_private(&staged.partial, &[&kind.head(meta, body)?, body])?;
            Ok(staged)
        };
        stage().with_context(|| format!("cannot store {}", path.display()))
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

impl Staged {
    pub fn commit(self) -> anyhow::Result<()> {
        spare_newer(self.kind, &self.path)
            .and_then(|()| fs::rename(&self.partial, &self.path))
            .and_then(|()| File::open(&self.folder)?.sync_all())
            .with_context(|| format!("cannot store {}", self.path.display()))
    }
}

impl Drop for Staged {
    fn drop(&mut self) {
        // After a commit, there is nothing to remove.
        let _ = fs::remove_file(&self.partial);
    }
}

fn write_private(path: &Path, parts: &[&[u8]]) -> io::Result<()> {
    let mut options = OpenOptions::new();
    options.write(true).create(true).truncate(true).mode(0o600);
    let mut file = options.open(path)?;
    parts.iter().try_for_each(|part| file.write_all(part))?;
    file.sync_all()
}

/// Moves a record that a later release wrote out of harm's way, to `NAME.format-N`.
fn spare_newer(kind: Kind, path: &Path) -> io::Result<()> {
    let mut line = Vec::new();
    match File::open(path) {
        Ok(file) => BufReader::new(file.take(256)).read_until(b'\n', &mut line)?,
        Err(cause) if cause.kind() == io::ErrorKind::NotFound => return Ok(()),
        Err(cause) => return Err(cause),
    };
    match kind.checksum(&line) {
        Err(Fault::Newer(format)) => {
            fs::rename(path, path.with_extension(format!("format-{format}")))
        }
        _ => Ok(()),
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
}
