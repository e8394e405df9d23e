//! Folders and files that go away by themselves.

use std::fs::{self, Permissions};
use std::io::Write;
use std::os::unix::fs::{PermissionsExt, symlink};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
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
pub struct Bpffs(Mount);

/// A small disk that can fill up, or turn read-only.
pub struct Tmpfs {
    mount: Mount,
    size: usize,
}

struct Mount(TempDir);

impl Bpffs {
    pub fn new() -> Result<Self> {
        Mount::new("bpf", None).map(Self)
    }

    pub fn path(&self) -> &Path {
        self.0.path()
    }
}

impl Tmpfs {
    /// Makes `path` a link to it.
    pub fn at(path: &Path, size: usize) -> Result<Self> {
        let mount = Mount::new("tmpfs", Some(&format!("size={size},mode=755")))?;
        symlink(mount.path(), path)?;
        Ok(Self { mount, size })
    }

    pub fn fill(&self) -> Result<()> {
        let written = fs::write(self.filler(), vec![1; self.size + 1]);
        ensure!(written.is_err(), "the disk has no end");
        Ok(())
    }

    pub fn free(&self) -> Result<()> {
        Ok(fs::remove_file(self.filler())?)
    }

    pub fn is_full(&self) -> bool {
        self.filler().exists()
    }

    /// To turn read-only, it must have no file open for writing.
    pub fn set_read_only(&self, read_only: bool) -> Result<()> {
        let (mut flags, none) = (MsFlags::MS_REMOUNT, None::<&str>);
        flags.set(MsFlags::MS_RDONLY, read_only);
        Ok(mount(none, self.mount.path(), none, flags, none)?)
    }

    fn filler(&self) -> PathBuf {
        self.mount.path().join("filler")
    }
}

impl Mount {
    fn new(kind: &str, options: Option<&str>) -> Result<Self> {
        let dir = TempDir::with_prefix_in(format!("{kind}-"), Janitor::get()?.mounts())?;
        mount(
            Some(kind),
            dir.path(),
            Some(kind),
            MsFlags::empty(),
            options,
        )
        .with_context(|| format!("cannot mount a {kind} file system (this needs root)"))?;
        Ok(Self(dir))
    }

    fn path(&self) -> &Path {
        self.0.path()
    }
}

impl Drop for Mount {
    fn drop(&mut self) {
        let _ = umount2(self.path(), MntFlags::MNT_DETACH);
    }
}
