//! Runs every test. What a test needs is installed first, and never a reason to skip it.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result};
use nix::unistd::geteuid;
use redirector_lab::{Kernel, build_binary, cargo, output, workspace};
use serde_json::Value;

use crate::{build, shell};

/// The same for every build of the tests, so that they share their dependencies.
const PACKAGES: [&str; 7] = [
    "--workspace",
    "--exclude",
    "redirector-ebpf",
    "--exclude",
    "bench-ebpf",
    "--features",
    "redirector-user/kernel-tests",
];
/// The test target that reads `--data`.
const WORLD: &str = "world";

#[derive(clap::Args)]
pub struct Options {
    /// Run only the test of the checked-in object on Linux 6.1, under QEMU
    #[arg(long, conflicts_with = "data")]
    vm: bool,
    /// Also check against real data: a folder with world.fci.json.gz, its geofeed and mmdb/
    #[arg(long, value_name = "DIR")]
    data: Option<PathBuf>,
    /// For the test programs, such as a name to filter by
    #[arg(last = true)]
    arguments: Vec<String>,
}

pub fn run(options: &Options) -> Result<()> {
    if options.vm {
        run_vm(options)
    } else {
        run_all(options)
    }
}

/// A debug binary with the tests' features.
pub fn binary(name: &str) -> Result<PathBuf> {
    // With a test target in the build, the features of dev-dependencies count, as in `cargo test`.
    build_binary(
        name,
        &[&PACKAGES[..], &["--bin", name, "--test", "lab"]].concat(),
    )
}

fn run_vm(options: &Options) -> Result<()> {
    shell::install(&["lab", "vm"])?;
    fetch_kernel()?;
    let mut command = cargo_test(redirector_lab::binary()?);
    command.args([
        "--package",
        "redirector-tests",
        "--test",
        "vm",
        "--",
        "--nocapture",
    ]);
    shell::run(command.args(&options.arguments))
}

fn run_all(options: &Options) -> Result<()> {
    let data = options.data.as_ref().map(|dir| {
        fs::canonicalize(dir).with_context(|| format!("cannot find --data {}", dir.display()))
    });
    let data = data.transpose()?;
    shell::install(&package_lists()?)?;
    fetch_kernel()?;
    build::run(&build::Options { check: true })?;

    let router = binary("redirector")?;
    let mut command = cargo_test(&router);
    command.env("REDIRECTOR_XTASK", binary("xtask")?);
    command.args(PACKAGES).args(["--no-fail-fast", "--lib"]);
    for (flag, name) in test_targets()? {
        if name != WORLD || data.is_some() {
            command.args([flag, &name]);
        }
    }
    command.envs(data.map(|data| ("REDIRECTOR_DATA", data)));
    shell::run(command.arg("--").args(&options.arguments))?;
    shell::run(
        cargo_test(&router)
            .args(PACKAGES)
            .args(["--doc", "--"])
            .args(&options.arguments),
    )
}

/// Builds as the user, and runs the test programs as root.
fn cargo_test(router: &Path) -> Command {
    let mut command = cargo("cargo");
    command.arg("test").env("REDIRECTOR_BIN", router);
    if !geteuid().is_root() {
        eprintln!("Using sudo for the test programs: network namespaces and XDP need root");
        command.args([
            "--config",
            "target.'cfg(unix)'.runner = 'sudo --preserve-env --'",
        ]);
    }
    command
}

/// Done here, so that the files belong to the user.
fn fetch_kernel() -> Result<()> {
    if Kernel::fetch().is_err() {
        eprintln!("Updating Debian's package lists, to find the guest's kernel");
        shell::run(shell::as_root("apt-get").args(["-qq", "update"]))?;
        Kernel::fetch()?;
    }
    Ok(())
}

fn package_lists() -> Result<Vec<String>> {
    let mut lists = Vec::new();
    for entry in fs::read_dir(workspace().join("scripts/packages"))? {
        let name = entry?.file_name();
        lists.extend(
            name.to_string_lossy()
                .strip_suffix(".txt")
                .map(str::to_owned),
        );
    }
    Ok(lists)
}

/// Each test target and each binary with unit tests, and the flag that selects it.
fn test_targets() -> Result<Vec<(&'static str, String)>> {
    let metadata = output(cargo("cargo").args(["metadata", "--no-deps", "--format-version=1"]))?;
    let metadata: Value = serde_json::from_str(&metadata)?;
    let packages = metadata["packages"].as_array().into_iter().flatten();
    let packages = packages.filter(|package| !PACKAGES.iter().any(|name| package["name"] == *name));
    let targets = packages
        .filter_map(|package| package["targets"].as_array())
        .flatten();
    let select = |target: &Value| {
        let flag = match target["kind"][0].as_str()? {
            "test" => "--test",
            "bin" if target["test"] == true => "--bin",
            _ => return None,
        };
        Some((flag, target["name"].as_str()?.to_owned()))
    };
    Ok(targets.filter_map(select).collect())
}
