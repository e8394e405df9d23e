//! Noticing that files have changed: at once by inotify, and by a slow poll where that is blind.

use std::{
    collections::{BTreeMap, BTreeSet},
    fs::Metadata,
    os::unix::fs::MetadataExt,
    path::{Component, Path, PathBuf},
    sync::{Arc, LazyLock, Mutex, Weak},
    time::Duration,
};

use notify::{
    Event, EventKind, RecommendedWatcher, RecursiveMode, Watcher as _,
    event::{AccessKind, AccessMode, ModifyKind, RenameMode},
};
use redirector_cdni::base::lock;
use tokio::sync::Notify;

const POLL: Duration = Duration::from_secs(1);
/// As many symbolic links as Linux follows in one path.
const MAX_LINKS: usize = 40;

/// One inotify instance for all files, as a user gets few.
static INOTIFY: LazyLock<Option<Mutex<Inotify>>> = LazyLock::new(Inotify::start);
static INTERESTS: Mutex<Vec<Weak<Interest>>> = Mutex::new(Vec::new());

/// Differs whenever a path leads to other content, short of two writes in one tick of the clock.
#[derive(Clone, Default, PartialEq)]
pub struct Stamps(Vec<Option<Stamp>>);
type Stamp = (u64, u64, u64, i64, i64);

struct Inotify {
    watcher: RecommendedWatcher,
    /// The watched folders, with their inodes.
    folders: BTreeMap<PathBuf, u64>,
}

#[derive(Default)]
struct Interest {
    /// The files, and each symbolic link on the way to them.
    trail: Mutex<Vec<PathBuf>>,
    touched: Notify,
}

pub struct Watch {
    paths: Vec<PathBuf>,
    interest: Arc<Interest>,
    stamps: Stamps,
}

impl Stamps {
    pub fn of(paths: &[PathBuf]) -> Self {
        let files = paths.iter().map(|path| path.metadata().ok());
        let stamp = |f: Metadata| (f.dev(), f.ino(), f.len(), f.ctime(), f.ctime_nsec());
        Self(files.map(|file| file.map(stamp)).collect())
    }
}

impl Inotify {
    fn start() -> Option<Mutex<Self>> {
        let watcher = notify::recommended_watcher(|event: notify::Result<Event>| {
            if let Some(event) = event.ok().filter(completes_a_change) {
                for interest in lock(&INTERESTS).iter().filter_map(Weak::upgrade) {
                    let trail = lock(&interest.trail);
                    if event.paths.iter().any(|path| trail.contains(path)) {
                        interest.touched.notify_one();
                    }
                }
            }
        });
        let watcher = watcher.inspect_err(|cause| {
            tracing::warn!("cannot use inotify ({cause}); files are polled each second");
        });
        let (watcher, folders) = (watcher.ok()?, BTreeMap::new());
        Some(Mutex::new(Self { watcher, folders }))
    }

    /// Watches the folders of all trails and no others. The poll covers any that cannot be watched.
    fn refresh(&mut self) {
        let Self { watcher, folders } = self;
        let mut wanted = BTreeSet::new();
        for interest in lock(&INTERESTS).iter().filter_map(Weak::upgrade) {
            let trail = lock(&interest.trail);
            wanted.extend(trail.iter().filter_map(|p| p.parent()).map(Path::to_owned));
        }
        let inode = |folder: &Path| folder.metadata().ok().map(|folder| folder.ino());
        folders.retain(|folder, known| {
            let keep = wanted.contains(folder) && inode(folder) == Some(*known);
            if !keep {
                let _ = watcher.unwatch(folder);
            }
            keep
        });
        for folder in wanted {
            if !folders.contains_key(&folder)
                && let Some(inode) = inode(&folder)
                && watcher.watch(&folder, RecursiveMode::NonRecursive).is_ok()
            {
                folders.insert(folder, inode);
            }
        }
    }
}

impl Watch {
    /// Starts to watch. Read the files after this, so that no change is missed.
    pub fn new(paths: Vec<PathBuf>) -> Self {
        let mut watch = Self {
            paths,
            interest: Arc::default(),
            stamps: Stamps::default(),
        };
        lock(&INTERESTS).retain(|interest| interest.strong_count() > 0);
        lock(&INTERESTS).push(Arc::downgrade(&watch.interest));
        watch.retrace();
        watch
    }

    /// Returns when a file may have changed and its writer seems to be done.
    pub async fn changed(&mut self) {
        let mut polled = self.stamps.clone();
        let touched = &self.interest.touched;
        while tokio::time::timeout(POLL, touched.notified())
            .await
            .is_err()
        {
            let stamps = Stamps::of(&self.paths);
            if stamps != self.stamps && stamps == polled {
                break;
            }
            polled = stamps;
        }
        self.retrace();
    }

    fn retrace(&mut self) {
        let trail = self.paths.iter().flat_map(|path| trail(path)).collect();
        *lock(&self.interest.trail) = trail;
        if let Some(inotify) = &*INOTIFY {
            lock(inotify).refresh();
        }
        self.stamps = Stamps::of(&self.paths);
    }
}

/// A write does not count until the file is closed: half a geofeed would read as a whole one.
fn completes_a_change(event: &Event) -> bool {
    match event.kind {
        EventKind::Access(AccessKind::Close(AccessMode::Write))
        | EventKind::Modify(ModifyKind::Name(RenameMode::To)) => true,
        EventKind::Create(_) => event.paths.iter().any(|path| path.is_symlink()),
        _ => false,
    }
}

/// Each symbolic link on the way to a file, and then the file, all by way of real folders.
fn trail(path: &Path) -> Vec<PathBuf> {
    let mut trail = Vec::new();
    let mut here = PathBuf::new();
    resolve(path, &mut here, &mut trail);
    trail.push(here);
    trail
}

fn resolve(path: &Path, here: &mut PathBuf, links: &mut Vec<PathBuf>) {
    for component in path.components() {
        match component {
            Component::CurDir => continue,
            Component::ParentDir => _ = here.pop(),
            name => here.push(name),
        }
        if links.len() < MAX_LINKS
            && let Ok(target) = here.read_link()
        {
            links.push(here.clone());
            here.pop();
            resolve(&target, here, links);
        }
    }
}

#[cfg(test)]
mod tests {
    use std::{fs, os::unix::fs::symlink};

    use super::*;

    #[test]
    fn the_trail_of_a_mounted_config_map_has_both_links() {
        let folder = tempfile::tempdir().unwrap();
        let root = folder.path().canonicalize().unwrap();
        fs::create_dir(root.join("..1")).unwrap();
        symlink("..1", root.join("..data")).unwrap();
        symlink("..data/a.json", root.join("a.json")).unwrap();
        let expected = ["a.json", "..data", "..1/a.json"].map(|name| root.join(name));
        assert_eq!(trail(&root.join("a.json")), expected);
    }

    #[test]
    fn a_loop_of_links_ends() {
        let folder = tempfile::tempdir().unwrap();
        symlink("a", folder.path().join("a")).unwrap();
        assert_eq!(trail(&folder.path().join("a")).len(), MAX_LINKS + 1);
    }
}
