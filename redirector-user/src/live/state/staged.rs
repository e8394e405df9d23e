//! Replacing a record's file. A crash leaves the old one or the new, never a mix.

use std::{
    fs::{self, DirBuilder, File, OpenOptions},
    io::{self, BufRead, BufReader, Read, Write},
    os::unix::fs::{DirBuilderExt, OpenOptionsExt},
    path::{Path, PathBuf},
    sync::Arc,
};

use anyhow::Context;

use super::{
    backlog::{self, Waiting},
    record::{Fault, Kind},
};

/// A record that is on disk but not yet in force.
pub struct Staged {
    kind: Kind,
    partial: PathBuf,
    path: PathBuf,
    retry: Option<Arc<Waiting>>,
}

impl Staged {
    pub(super) fn write(
        kind: Kind,
        path: &Path,
        parts: &[&[u8]],
        retry: Option<&Arc<Waiting>>,
    ) -> io::Result<Self> {
        let folder = folder_of(path);
        if !folder.is_dir() {
            let mut builder = DirBuilder::new();
            builder.recursive(true).mode(0o700).create(folder)?;
            File::open(folder_of(folder))?.sync_all()?;
        }
        let staged = Self {
            kind,
            // A retry may overlap a newer write.
            partial: path.with_extension(retry.map_or("partial", |_| "retry")),
            path: path.to_owned(),
            retry: retry.cloned(),
        };
        let mut options = OpenOptions::new();
        options.write(true).create(true).truncate(true).mode(0o600);
        let mut file = options.open(&staged.partial)?;
        parts.iter().try_for_each(|part| file.write_all(part))?;
        file.sync_all()?;
        Ok(staged)
    }

    pub fn commit(self) -> anyhow::Result<()> {
        self.put_in_force().with_context(|| failure(&self.path))
    }

    pub(super) fn put_in_force(&self) -> io::Result<()> {
        backlog::settle(&self.path, self.retry.as_ref(), || {
            spare_newer(self.kind, &self.path)?;
            fs::rename(&self.partial, &self.path)
        })?;
        File::open(folder_of(&self.path))?.sync_all()
    }
}

impl Drop for Staged {
    fn drop(&mut self) {
        // After a commit, there is nothing to remove.
        let _ = fs::remove_file(&self.partial);
    }
}

pub fn failure(path: &Path) -> String {
    format!("cannot store {}", path.display())
}

fn folder_of(path: &Path) -> &Path {
    path.parent().unwrap_or(path)
}

/// Moves a record that a later release wrote out of harm's way, to `NAME.format-N`.
pub fn spare_newer(kind: Kind, path: &Path) -> io::Result<()> {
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
