//! Development commands, one module each. Each installs what it lacks, and says so.

mod build;
mod shell;

use std::process::ExitCode;

use clap::Parser;

#[derive(Parser)]
#[command(bin_name = "cargo xtask", about)]
enum Task {
    /// Regenerate the checked-in XDP object
    Build(build::Options),
}

fn main() -> ExitCode {
    let result = match Task::parse() {
        Task::Build(options) => build::run(&options),
    };
    if let Err(error) = result {
        eprintln!("error: {error:#}");
        return ExitCode::FAILURE;
    }
    ExitCode::SUCCESS
}
