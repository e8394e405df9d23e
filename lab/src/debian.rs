//! Debian's packages, downloaded and unpacked under `target` but not installed.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result};

use crate::cargo::workspace;
use crate::process::output;

/// The folder `target/guest/NAME`. On first use it is filled with the packages that `download`
/// leaves in the folder that it is given.
pub fn unpacked(name: &str, download: impl FnOnce(&Path) -> Result<()>) -> Result<PathBuf> {
    let cache = workspace().join("target/guest");
    let root = cache.join(name);
    if root.exists() {
        return Ok(root);
    }
    fs::create_dir_all(&cache)?;
    let work = tempfile::tempdir_in(cache)?;
    download(work.path())?;
    let unpack = "for package in *.deb; do dpkg-deb --extract \"$package\" root; done";
    output(Command::new("sh").args(["-ec", unpack]).current_dir(&work))?;
    // Another test may have been quicker.
    match fs::rename(work.path().join("root"), &root) {
        Err(error) if !root.exists() => Err(error.into()),
        _ => Ok(root),
    }
}

/// A source of packages, and the folder that they are downloaded to.
pub struct Apt<'a> {
    folder: &'a Path,
    options: Vec<String>,
}

impl<'a> Apt<'a> {
    /// The machine's own sources.
    pub fn system(folder: &'a Path) -> Self {
        let options = Vec::new();
        Self { folder, options }
    }

    /// A suite of the machine's mirror, such as `bookworm-backports`. Its lists are kept in the
    /// folder, so the machine's stay as they are.
    pub fn suite(folder: &'a Path, suite: &str) -> Result<Self> {
        const KEYRING: &str = "/usr/share/keyrings/debian-archive-keyring.gpg";
        let query = ["indextargets", "--format", "$(REPO_URI)", "Label: Debian"];
        let mirrors = Self::system(folder).run("apt-get", &query)?;
        let mirror = mirrors.lines().next();
        let mirror = mirror.context("apt knows no Debian mirror: run `apt-get update`")?;
        let source = format!("deb [signed-by={KEYRING}] {mirror} {suite} main\n");
        fs::write(folder.join("sources.list"), source)?;
        fs::write(folder.join("status"), "")?;
        fs::create_dir_all(folder.join("lists/partial"))?;
        let options = [
            ("Etc::SourceList", "sources.list"),
            ("Etc::SourceParts", "none"),
            ("State::Lists", "lists"),
            ("State::Status", "status"),
            ("Cache", "."),
        ]
        .map(|(key, path)| format!("-oDir::{key}={}", folder.join(path).display()))
        .into();
        let apt = Self { folder, options };
        apt.run("apt-get", &["update"])?;
        Ok(apt)
    }

    /// The packages whose names start so, one on a line.
    pub fn names(&self, prefix: &str) -> Result<String> {
        self.run("apt-cache", &["pkgnames", prefix])
    }

    pub fn download(&self, package: &str) -> Result<()> {
        eprintln!("Downloading {package} for the guest, without installing it");
        self.run("apt-get", &["download", package]).map(drop)
    }

    fn run(&self, program: &str, arguments: &[&str]) -> Result<String> {
        let mut command = Command::new(program);
        command.args(&self.options).args(arguments);
        output(command.current_dir(self.folder))
    }
}
