//! Setting the clock of one process, by libfaketime.

use std::path::Path;
use std::process::Command;

use anyhow::{Context, Result};

use crate::process::output;

/// Has a command read its clock's offset, such as `+0` or `-1d`, from a file whenever it reads the
/// time. Monotonic time is left alone, as when a clock is really set.
pub fn set_clock_by(command: &mut Command, file: &Path) -> Result<()> {
    let files = output(Command::new("dpkg").args(["-L", "libfaketime"]))?;
    let library = files.lines().find(|it| it.ends_with("/libfaketimeMT.so.1"));
    command.env("LD_PRELOAD", library.context("no libfaketime")?);
    command.env("FAKETIME_TIMESTAMP_FILE", file);
    command.envs(["FAKETIME_NO_CACHE", "FAKETIME_DONT_FAKE_MONOTONIC"].map(|name| (name, "1")));
    Ok(())
}
