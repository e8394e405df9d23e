//! A small disk that can fill up.

use std::{
    fs,
    path::{Path, PathBuf},
};

use anyhow::{Context, Result, ensure};
use nix::mount::{MntFlags, MsFlags, mount, umount2};

pub struct Tmpfs {
    path: PathBuf,
    size: usize,
}

impl Tmpfs {
    pub fn at(path: &Path, size: usize) -> Result<Self> {
        fs::create_dir(path)?;
        let (kind, options) = (Some("tmpfs"), format!("size={size},mode=755"));
        mount(kind, path, kind, MsFlags::empty(), Some(&*options))
            .context("cannot mount a tmpfs (this needs root)")?;
        let path = path.to_owned();
        Ok(Self { path, size })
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

    fn filler(&self) -> PathBuf {
        self.path.join("filler")
    }
}

impl Drop for Tmpfs {
    fn drop(&mut self) {
        let _ = umount2(&self.path, MntFlags::MNT_DETACH);
    }
}
