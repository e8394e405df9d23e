//! Folders and files that go away by themselves.

use std::fs::{self, Permissions};
use std::io::Write;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;

use anyhow::{Context, Result};
use flate2::Compression;
use flate2::write::GzEncoder;
use nix::mount::{MntFlags, MsFlags, mount, umount2};
use tempfile::{Builder, TempDir};

use crate::janitor::Janitor;

/// An empty folder that every user may read.
pub fn scratch_dir() -> Result<TempDir> {
    let dir = Builder::new()
        .prefix("dir-")
        .tempdir_in(Janitor::get()?.dir())?;
    fs::set_permissions(&dir, Permissions::from_mode(0o755))?;
    Ok(dir)
}

/// Writes a file so that readers see the old content or the new, whole. Makes its folder too.
pub fn replace_file(path: &Path, content: impl AsRef<[u8]>) -> Result<()> {
    let folder = path.parent().context("a file needs a folder")?;
    fs::create_dir_all(folder)?;
    let mut file = Builder::new()
        .permissions(Permissions::from_mode(0o644))
        .tempfile_in(folder)?;
    file.write_all(content.as_ref())?;
    file.persist(path)
        .with_context(|| format!("cannot replace {}", path.display()))?;
    Ok(())
}

pub fn gzip(content: impl AsRef<[u8]>) -> Vec<u8> {
    let mut encoder = GzEncoder::new(Vec::new(), Compression::fast());
    let written = encoder
        .write_all(content.as_ref())
        .and_then(|()| encoder.finish());
    written.expect("writing to memory does not fail")
}

/// A BPF file system of its own, since `ip netns exec` hides `/sys/fs/bpf`. Programs see it if they
/// start after it was made. Dropping it releases all that is pinned there.
pub struct Bpffs(TempDir);

impl Bpffs {
    pub fn new() -> Result<Self> {
        let dir = Builder::new()
            .prefix("bpf-")
            .tempdir_in(Janitor::get()?.mounts())?;
        mount(
            Some("bpf"),
            dir.path(),
            Some("bpf"),
            MsFlags::empty(),
            None::<&str>,
        )
        .context("cannot mount a bpffs (this needs root)")?;
        Ok(Self(dir))
    }

    pub fn path(&self) -> &Path {
        self.0.path()
    }
}

impl Drop for Bpffs {
    fn drop(&mut self) {
        let _ = umount2(self.path(), MntFlags::MNT_DETACH);
    }
}
