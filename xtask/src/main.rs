//! Development commands, one module each. Each installs what it lacks, and says so.

mod bench;
mod build;
mod demo;
mod load;
mod package;
mod shell;
mod test;

use std::process::ExitCode;

use clap::Parser;

#[derive(Parser)]
#[command(bin_name = "cargo xtask", about)]
enum Task {
    /// Show the router at work, in network namespaces of its own
    Demo,
    /// Run every test, with the kernel's and the virtual machine's
    Test(test::Options),
    /// Regenerate the checked-in XDP object
    Build(build::Options),
    /// Run the router on a real interface, until Ctrl-C
    Load(load::Options),
    /// Measure the router beside gdnsd and Knot
    Bench(bench::Options),
    /// Build the Debian package and the tarball
    Package(package::Options),
}

fn main() -> ExitCode {
    redirector_lab::keep_logs_quiet();
    let result = match Task::parse() {
        Task::Demo => demo::run(),
        Task::Test(options) => test::run(&options),
        Task::Build(options) => build::run(&options),
        Task::Load(options) => load::run(&options),
        Task::Bench(options) => bench::run(&options),
        Task::Package(options) => package::run(&options),
    };
    if let Err(error) = result {
        eprintln!("error: {error:#}");
        return ExitCode::FAILURE;
    }
    ExitCode::SUCCESS
}
