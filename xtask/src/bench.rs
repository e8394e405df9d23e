//! Builds the benchmark and what it measures, and runs it as root.

use std::fs;

use anyhow::Result;
use redirector_lab::{build_binary, workspace};

use crate::{build, shell, test};

/// Lets LLVM move packet fields whole, not byte by byte.
const BPF_FLAGS: [&str; 1] = ["-Ctarget-feature=+allows-misaligned-mem-access"];

#[derive(clap::Args)]
#[command(disable_help_flag = true)]
pub struct Options {
    /// For the benchmark: see `cargo xtask bench --help`
    #[arg(trailing_var_arg = true, allow_hyphen_values = true)]
    arguments: Vec<String>,
}

pub fn run(options: &Options) -> Result<()> {
    let has = |flag| {
        options
            .arguments
            .iter()
            .any(|given| given.split('=').next() == Some(flag))
    };
    // A quick pass measures nothing, so it shares the tests' unoptimised build.
    let binary = |name, package| match has("--quick") {
        true => test::binary(name),
        false => build_binary(name, &["--release", "--package", package]),
    };
    let bench = binary("redirector-bench", "redirector-bench")?;
    if has("--help") || has("-h") {
        return shell::exec(std::process::Command::new(bench).args(&options.arguments));
    }

    shell::install(&["lab", "bench", "http", "fleet"])?;
    let programs = build::compile("bench-ebpf", &BPF_FLAGS)?;
    let router = (!has("--binary"))
        .then(|| binary("redirector", "redirector-user"))
        .transpose()?;

    let mut command = shell::as_root(bench);
    command.arg("--programs").arg(programs);
    if let Some(router) = router {
        command.arg("--binary").arg(router);
    }
    if !has("--out") {
        // Made here, so that it belongs to the user.
        let out = workspace().join("target/bench");
        fs::create_dir_all(&out)?;
        command.arg("--out").arg(out);
    }
    shell::exec(command.args(&options.arguments))
}
