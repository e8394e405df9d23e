//! Finding the binaries under test.

use std::env;
use std::ffi::OsStr;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::sync::OnceLock;

use anyhow::{Context, Result, anyhow, ensure};
use serde_json::Value;

/// The `redirector` binary: `$REDIRECTOR_BIN`, or else a debug build, made once.
pub fn binary() -> Result<&'static Path> {
    static BINARY: OnceLock<Result<PathBuf>> = OnceLock::new();
    let binary =
        BINARY.get_or_init(|| given_or_built("REDIRECTOR_BIN", "redirector", "redirector-user"));
    binary.as_deref().map_err(|error| anyhow!("{error:#}"))
}

/// The `xtask` binary: `$REDIRECTOR_XTASK`, or else a debug build.
pub fn xtask() -> Result<PathBuf> {
    given_or_built("REDIRECTOR_XTASK", "xtask", "xtask")
}

/// Under sudo they are given, as a build would leave root's files in `target`.
fn given_or_built(variable: &str, name: &str, package: &str) -> Result<PathBuf> {
    match env::var_os(variable) {
        Some(path) => Ok(std::path::absolute(path)?),
        None => build_binary(name, &["--quiet", "--package", package]),
    }
}

/// Runs `cargo build` with these arguments, and returns the path of the binary called `name`.
pub fn build_binary(name: &str, arguments: &[&str]) -> Result<PathBuf> {
    let built = cargo("cargo")
        .args(["build", "--message-format=json-render-diagnostics"])
        .args(arguments)
        .stderr(Stdio::inherit())
        .output()
        .context("cannot run cargo")?;
    ensure!(built.status.success(), "cannot build {name}");
    serde_json::Deserializer::from_slice(&built.stdout)
        .into_iter::<Value>()
        .map_while(Result::ok)
        .filter(|message| message["target"]["name"] == name && message["profile"]["test"] == false)
        .find_map(|message| message["executable"].as_str().map(PathBuf::from))
        .with_context(|| format!("cargo built no binary called {name}"))
}

/// A cargo in the workspace. It does not inherit the variables that an outer cargo set for this
/// program, since build scripts that watch them would run again.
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

/// The root of the checkout.
pub fn workspace() -> &'static Path {
    Path::new(env!("CARGO_MANIFEST_DIR"))
        .parent()
        .expect("the crate is inside the workspace")
}
