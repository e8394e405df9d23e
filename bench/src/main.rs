//! The benchmark. `docs/performance.md` gives its method.

mod bench;
mod contender;
mod cores;
mod names;
mod options;
mod policy;
mod port;
mod race;
mod remote;
mod report;
mod sections;
mod servers;
mod testbed;
mod traffic;
mod workload;
mod zone;

use std::process::ExitCode;
use std::time::Instant;

use anyhow::Result;
use clap::builder::PossibleValuesParser;
use clap::{CommandFactory, FromArgMatches};

use bench::Bench;
use options::{Options, Role};
use report::Report;

fn main() -> ExitCode {
    redirector_lab::keep_logs_quiet();
    let options = parse_options();
    let result = match &options.role {
        Some(Role::Serve(serve)) => remote::serve(&options, serve),
        Some(Role::Ask(ask)) => remote::ask(&options, ask),
        None => run(options),
    };
    if let Err(error) = result {
        eprintln!("error: {error:#}");
        return ExitCode::FAILURE;
    }
    ExitCode::SUCCESS
}

/// The sections read the options, so the options learn the sections' names here.
fn parse_options() -> Options {
    let names = PossibleValuesParser::new(sections::ALL.iter().map(|section| section.name));
    let command = Options::command().mut_arg("only", |only| only.value_parser(names));
    Options::from_arg_matches(&command.get_matches()).unwrap_or_else(|error| error.exit())
}

fn run(options: Options) -> Result<()> {
    let start = Instant::now();
    let bench = Bench::new(options)?;
    let mut report = Report::new(&bench.options);
    for section in sections::chosen(&bench.options) {
        eprintln!(
            "[{:3.0} s] {}",
            start.elapsed().as_secs_f64(),
            section.title
        );
        let findings = (section.run)(&bench)?;
        report.add(section.name, section.title, findings);
        report.disturbed = bench.testbed.disturbed();
        // After each section, so that a later failure loses nothing.
        report.write(&bench.options.out)?;
    }
    println!("{}", report.markdown());
    eprintln!(
        "[{:3.0} s] Wrote {}",
        start.elapsed().as_secs_f64(),
        bench.options.out.display()
    );
    Ok(())
}
