//! The records that the disk has refused, until it takes them.
//!
//! There is one backlog for the process, so that every store sees what any other has written.

use std::{
    collections::BTreeMap,
    io,
    path::{Path, PathBuf},
    sync::{Arc, Mutex},
};

use redirector_cdni::base::lock;

use super::record::Kind;

const MAX_BYTES: usize = 512 << 20;

static BACKLOG: Mutex<BTreeMap<PathBuf, Arc<Waiting>>> = Mutex::new(BTreeMap::new());

pub struct Waiting {
    pub kind: Kind,
    pub path: PathBuf,
    pub bytes: Vec<u8>,
}

/// Replaces what waits for the same path, and tells whether there was room.
pub fn add(record: Waiting) -> bool {
    let mut backlog = lock(&BACKLOG);
    let others = backlog.values().filter(|other| other.path != record.path);
    let fits = others.map(|it| it.bytes.len()).sum::<usize>() + record.bytes.len() <= MAX_BYTES;
    if fits {
        backlog.insert(record.path.clone(), Arc::new(record));
    }
    fits
}

pub fn get(path: &Path) -> Option<Arc<Waiting>> {
    lock(&BACKLOG).get(path).cloned()
}

pub fn below(folder: &Path) -> Vec<Arc<Waiting>> {
    let backlog = lock(&BACKLOG);
    let inside = backlog.values().filter(|it| it.path.starts_with(folder));
    inside.cloned().collect()
}

/// Changes a path on disk, which ends the wait for it. A retry that has been overtaken does nothing.
pub fn settle(
    path: &Path,
    retry: Option<&Arc<Waiting>>,
    change: impl FnOnce() -> io::Result<()>,
) -> io::Result<()> {
    let mut backlog = lock(&BACKLOG);
    if retry.is_none() || retry.map(Arc::as_ptr) == backlog.get(path).map(Arc::as_ptr) {
        change()?;
        backlog.remove(path);
    }
    Ok(())
}
