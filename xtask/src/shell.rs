//! Running other programs in the user's terminal.

use std::env;
use std::ffi::OsStr;
use std::path::Path;
use std::process::Command;

use anyhow::{Context, Result, ensure};

pub fn workspace() -> &'static Path {
    Path::new(env!("CARGO_MANIFEST_DIR"))
        .parent()
        .expect("xtask is inside the workspace")
}

/// Installs what is missing of the named lists in `scripts/packages`.
pub fn install(lists: &[impl AsRef<str>]) -> Result<()> {
    let scripts = workspace().join("scripts");
    let lists = lists
        .iter()
        .map(|list| scripts.join(format!("packages/{}.txt", list.as_ref())));
    run(Command::new(scripts.join("install-packages")).args(lists))
}

/// A cargo in the workspace, without the variables that `cargo run` set for this program.
pub fn cargo(program: impl AsRef<OsStr>) -> Command {
    let mut command = Command::new(program);
    command.current_dir(workspace());
    for (name, _) in env::vars_os() {
        let text = name.to_string_lossy();
        if text.starts_with("CARGO_PKG_") || text.starts_with("CARGO_MANIFEST_") {
            command.env_remove(&name);
        }
    }
    command
}

pub fn run(command: &mut Command) -> Result<()> {
    let program = command.get_program().to_owned();
    let status = command
        .status()
        .with_context(|| format!("cannot run {program:?}"))?;
    ensure!(status.success(), "{program:?} failed ({status})");
    Ok(())
}
