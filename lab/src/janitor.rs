//! Cleans up after a process that ended without running its destructors.
//!
//! A helper process waits for the end of a pipe from this one. That covers Ctrl-C, an abort and
//! SIGKILL alike, and needs no signal handler.

use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::sync::OnceLock;

use anyhow::{Result, anyhow};

const SCRIPT: &str = include_str!("janitor.sh");

pub struct Janitor {
    dir: PathBuf,
    _helper: Child,
}

impl Janitor {
    pub fn get() -> Result<&'static Self> {
        static JANITOR: OnceLock<Result<Janitor>> = OnceLock::new();
        let janitor = JANITOR.get_or_init(Self::start).as_ref();
        janitor.map_err(|error| anyhow!("cannot start the janitor: {error:#}"))
    }

    fn start() -> Result<Self> {
        let dir = tempfile::Builder::new()
            .prefix("redirector-")
            .tempdir()?
            .keep();
        // Some programs under test run as other users.
        fs::set_permissions(&dir, Permissions::from_mode(0o755))?;
        for list in ["groups", "mounts"] {
            fs::create_dir(dir.join(list))?;
        }
        let helper = Command::new("sh")
            .args(["-c", SCRIPT, "janitor"])
            .arg(&dir)
            .stdin(Stdio::piped())
            .stdout(Stdio::null())
            .stderr(Stdio::null())
            // Out of the reach of the terminal's Ctrl-C.
            .process_group(0)
            .spawn()?;
        Ok(Self {
            dir,
            _helper: helper,
        })
    }

    /// The folder that is removed in the end.
    pub fn dir(&self) -> &Path {
        &self.dir
    }

    /// How the names of the namespaces that are deleted in the end start.
    pub fn netns_prefix(&self) -> String {
        format!("{}-", self.dir.file_name().unwrap_or_default().display())
    }

    /// The folder whose subfolders are unmounted in the end.
    pub fn mounts(&self) -> PathBuf {
        self.dir.join("mounts")
    }

    /// While this file exists, the process group is killed in the end.
    pub fn group_marker(&self, group: u32) -> PathBuf {
        self.dir.join("groups").join(group.to_string())
    }
}
