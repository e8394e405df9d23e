//! The pin-dir, where what is pinned outlives the agent.

use std::{
    fs,
    os::{fd::OwnedFd, unix::fs::DirBuilderExt},
    path::{Path, PathBuf},
};

use anyhow::{Context, bail, ensure};
use nix::sys::statfs::{BPF_FS_MAGIC, statfs};

use crate::kernel::{Maps, syscall};

/// The pin of the route trie, which lets the next agent free it gently.
const ROUTES_PIN: &str = "routes";

/// A directory on a bpffs that this process alone uses.
pub struct Pins {
    pub dir: PathBuf,
    _lock: fs::File,
}

impl Pins {
    pub fn open(dir: &Path) -> anyhow::Result<Self> {
        ensure_bpffs(dir)?;
        let unusable = || {
            format!(
                "cannot use the pin-dir {}; make it writable for this user",
                dir.display()
            )
        };
        fs::DirBuilder::new()
            .recursive(true)
            .mode(0o700)
            .create(dir)
            .with_context(unusable)?;
        nix::unistd::access(dir, nix::unistd::AccessFlags::W_OK).with_context(unusable)?;
        let lock = fs::File::open(dir).with_context(unusable)?;
        if lock.try_lock().is_err() {
            bail!(
                "a running router uses the pin-dir {}; stop it, or give each its own",
                dir.display()
            );
        }
        Ok(Self {
            dir: dir.to_owned(),
            _lock: lock,
        })
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.dir.join(name)
    }

    /// Each pin's name and path.
    pub fn entries(&self) -> impl Iterator<Item = (String, PathBuf)> {
        let entries = fs::read_dir(&self.dir).into_iter().flatten().flatten();
        entries.filter_map(|entry| Some((entry.file_name().into_string().ok()?, entry.path())))
    }

    /// Pins a program's trie, and gives the one that was pinned.
    pub fn replace_routes(&self, maps: Option<&Maps>) -> Option<OwnedFd> {
        let path = self.path(ROUTES_PIN);
        let old = syscall::open_pin(&path).ok();
        // Without the pin, the trie is merely freed all at once.
        let _ = fs::remove_file(&path);
        let _ = maps.map(|maps| syscall::pin(maps.routes(), &path));
        old
    }
}

pub fn ensure_bpffs(dir: &Path) -> anyhow::Result<()> {
    let file_system = dir.ancestors().find_map(|ancestor| statfs(ancestor).ok());
    ensure!(
        file_system.is_some_and(|found| found.filesystem_type() == BPF_FS_MAGIC),
        "the pin-dir {} is not on a bpffs; mount one with `mount -t bpf bpf /sys/fs/bpf`",
        dir.display()
    );
    Ok(())
}
