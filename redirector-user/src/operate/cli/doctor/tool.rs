//! Asks the system's tools.

use std::{path::Path, process::Command};

/// What a tool prints. Those in sbin are often not on a user's path.
pub fn ask_tool(name: &str, arguments: &[&str]) -> Option<String> {
    let run = |folder| {
        Command::new(Path::new(folder).join(name))
            .args(arguments)
            .output()
            .ok()
    };
    let output = ["", "/usr/sbin", "/sbin"].into_iter().find_map(run)?;
    (output.status.success()).then(|| String::from_utf8_lossy(&output.stdout).into_owned())
}
