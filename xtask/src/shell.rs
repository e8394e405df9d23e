//! Running other programs in the user's terminal.

use std::ffi::OsStr;
use std::os::unix::process::CommandExt;
use std::process::Command;

use anyhow::{Context, Result, ensure};
use nix::unistd::geteuid;
use redirector_lab::workspace;

/// Installs what is missing of the named lists in `scripts/packages`.
pub fn install(lists: &[impl AsRef<str>]) -> Result<()> {
    let scripts = workspace().join("scripts");
    let lists = lists
        .iter()
        .map(|list| scripts.join(format!("packages/{}.txt", list.as_ref())));
    run(Command::new(scripts.join("install-packages")).args(lists))
}

/// A command that runs as root: through sudo, with the environment, unless we are root already.
pub fn as_root(program: impl AsRef<OsStr>) -> Command {
    if geteuid().is_root() {
        return Command::new(program);
    }
    eprintln!("Using sudo: network namespaces and XDP need root");
    let mut command = Command::new("sudo");
    command.args(["--preserve-env", "--"]).arg(program);
    command
}

/// Becomes the command, so that signals and the exit status are its own.
pub fn exec(command: &mut Command) -> Result<()> {
    Err(command.exec()).with_context(|| format!("cannot run {:?}", command.get_program()))
}

pub fn run(command: &mut Command) -> Result<()> {
    let program = command.get_program().to_owned();
    let status = command
        .status()
        .with_context(|| format!("cannot run {program:?}"))?;
    ensure!(status.success(), "{program:?} failed ({status})");
    Ok(())
}
