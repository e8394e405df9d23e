//! Runs every test. What a test needs is installed first, and never a reason to skip it.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result, ensure};
use nix::unistd::geteuid;
use redirector_lab::{Build, Kernel, Qemu, build_binary, cargo, output, workspace};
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
/// The guests' kernels, and those that `--wide` adds.
const KERNELS: [Build; 3] = [Build::OLDEST_6_1, Build::OLDEST_6_12, Build::REALTIME_6_1];
const WIDE_KERNELS: [Build; 3] = [Build::NEWEST_6_1, Build::NEWEST_6_12, Build::REALTIME_6_18];

#[derive(clap::Args)]
pub struct Options {
    /// Run only the tests of the checked-in object on Debian's kernels, under QEMU
    #[arg(long)]
    vm: bool,
    /// With --vm: also the newest kernels, the world table, and 500,000 queries under PREEMPT_RT
    #[arg(long, requires_all = ["vm", "data"])]
    wide: bool,
    /// Also check against real data: a folder with world.fci.json.gz, its geofeed and mmdb/
    #[arg(long, value_name = "DIR")]
    data: Option<PathBuf>,
    /// For the test programs, such as a name to filter by
    #[arg(last = true)]
    arguments: Vec<String>,
}

pub fn run(options: &Options) -> Result<()> {
    let data = options.data.as_ref().map(|dir| {
        fs::canonicalize(dir).with_context(|| format!("cannot find --data {}", dir.display()))
    });
    let data = data.transpose()?;
    if options.vm {
        run_vm(options, data)
    } else {
        run_all(options, data)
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

fn run_vm(options: &Options, data: Option<PathBuf>) -> Result<()> {
    ensure!(
        options.wide || data.is_none(),
        "with --vm, only the tests of --wide read --data: add --wide"
    );
    shell::install(&["lab", "vm"])?;
    fetch_guests(&KERNELS)?;
    let mut command = cargo_test(redirector_lab::binary()?);
    command.args([
        "--package",
        "redirector-tests",
        "--test",
        "vm",
        "--",
        "--nocapture",
    ]);
    if let Some(data) = data {
        fetch_guests(&WIDE_KERNELS)?;
        command
            .env("REDIRECTOR_DATA", data)
            .arg("--include-ignored");
    }
    shell::run(command.args(&options.arguments))
}

fn run_all(options: &Options, data: Option<PathBuf>) -> Result<()> {
    shell::install(&package_lists()?)?;
    fetch_guests(&[&KERNELS[..], &[Build::CLOUD]].concat())?;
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
fn fetch_guests(kernels: &[Build]) -> Result<()> {
    let fetch = || {
        for build in kernels {
            Kernel::fetch(*build)?;
        }
        Qemu::with_igb()
    };
    if fetch().is_err() {
        eprintln!("Updating Debian's package lists, to find the guests' kernels");
        shell::run(shell::as_root("apt-get").args(["-qq", "update"]))?;
        fetch()?;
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
