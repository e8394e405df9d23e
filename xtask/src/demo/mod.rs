//! The router at work on `examples/demo` and `examples/two-cdns`, in network namespaces of its own. A scene is a module.

mod steering;
mod two_cdns;

use std::path::{Path, PathBuf};
use std::{env, fs};

use anyhow::Result;
use nix::unistd::geteuid;
use redirector_lab::{binary, build_binary, replace_file, workspace};

use crate::shell;

/// The example's steered host.
pub const HOST: &str = "video.ucdn.example";

pub fn run() -> Result<()> {
    shell::install(&["lab", "demo"])?;
    let router = router()?;
    // The scenes find the router by this variable, and need root.
    if !geteuid().is_root() || env::var_os("REDIRECTOR_BIN").is_none() {
        let mut again = shell::as_root(env::current_exe()?);
        return shell::exec(again.arg("demo").env("REDIRECTOR_BIN", router));
    }
    steering::play()?;
    two_cdns::play()?;
    println!("\nThe namespaces are gone again. The examples are in examples/.");
    Ok(())
}

/// A debug build, which is ready minutes before a release build. XDP is as fast in either.
fn router() -> Result<PathBuf> {
    if env::var_os("REDIRECTOR_BIN").is_some() {
        return Ok(binary()?.into());
    }
    eprintln!("Building redirector, which takes about three minutes the first time");
    // With xtask among the packages, the libraries keep the features that they were just built with.
    let packages = ["--package=redirector-user", "--package=xtask"];
    build_binary(
        "redirector",
        &[&packages[..], &["--bin=redirector"]].concat(),
    )
}

/// Copies the example's files, so that its state and our changes stay out of the checkout.
pub fn copy_example(to: &Path) -> Result<()> {
    for entry in fs::read_dir(workspace().join("examples/demo"))? {
        let entry = entry?;
        if entry.file_type()?.is_file() {
            replace_file(&to.join(entry.file_name()), fs::read(entry.path())?)?;
        }
    }
    Ok(())
}
