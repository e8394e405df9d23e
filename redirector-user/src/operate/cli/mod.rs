//! The command line.

mod commands;
mod dnssec;
mod doctor;
mod init;
mod logging;
mod output;
mod package_files;
mod peer;
mod progress;
mod review;
mod weight;

use std::{
    num::NonZeroU32,
    path::{Path, PathBuf},
    process::ExitCode,
};

use clap::{CommandFactory, Parser, Subcommand};
use redirector_cdni::base::{name::Name, prefix::Prefix};

use self::output::Output;
use crate::operate::agent;

const DEFAULT_CONFIG: &str = "/etc/redirector/redirector.toml";

/// A CDNI request router that answers DNS in XDP
#[derive(Parser)]
#[command(name = "redirector", version)]
struct Cli {
    /// The configuration file
    #[arg(
        short,
        long,
        global = true,
        value_name = "FILE",
        default_value = DEFAULT_CONFIG
    )]
    config: PathBuf,
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Write a first configuration, for an interface and a zone
    Init(init::Args),
    /// Check the kernel, privileges, NICs and ports, and say how to mend each fault
    Doctor(doctor::Args),
    /// Run the router
    ///
    /// SIGTERM and SIGINT detach XDP and stop. SIGHUP reloads. SIGUSR2 stops but leaves XDP answering,
    /// for a restart.
    Serve(logging::Args),
    /// Validate the configuration and the local files that it names
    Check(Output),
    /// Show what a client gets, which advertisement won, and why the others lost
    Explain {
        /// A steered name
        host: Name,
        /// The client's address or ECS subnet
        address: Prefix,
        #[command(flatten)]
        output: Output,
    },
    /// Show the attach mode, each dCDN's state, the table's size and the counters
    Status {
        /// List the fleet's nodes, and the versions that each serves
        #[arg(long)]
        fleet: bool,
        #[command(flatten)]
        output: Output,
    },
    /// Apply the configuration again, and wait until the new table answers
    Reload(Output),
    /// Take a dCDN or surrogate out of the choice, also across restarts
    Drain {
        /// Its name in the configuration
        name: String,
    },
    /// Put a drained dCDN or surrogate back
    Undrain {
        /// Its name in the configuration
        name: String,
    },
    /// Set a dCDN's weight for all hosts or for one, also across restarts
    Weight(weight::Args),
    #[command(flatten)]
    Review(review::Command),
    /// Show live DNS queries, those that XDP answers too, and HTTP and RI requests
    Tail {
        /// Show one query in this many
        #[arg(long, value_name = "N", default_value = "1")]
        sample: NonZeroU32,
        /// Stop after this many
        #[arg(long, value_name = "N")]
        count: Option<u64>,
        #[command(flatten)]
        output: Output,
    },
    /// Detach a program that was left answering
    Unload,
    /// Make a signed zone's keys, and print its DS records
    #[command(subcommand)]
    Dnssec(dnssec::Command),
    /// Ask another CDN
    Peer(peer::Args),
    /// Write the manual pages, the shell completions and the package's configuration
    #[command(hide = true)]
    PackageFiles { folder: PathBuf },
}

pub fn run() -> ExitCode {
    let Cli { config, command } = Cli::parse();
    let outcome = match command {
        Command::Init(args) => init::run(&config, args),
        Command::Doctor(args) => doctor::run(&config, args),
        Command::Serve(logging) => return serve(&config, &logging),
        Command::Check(output) => commands::check(&config, output),
        Command::Explain {
            host,
            address,
            output,
        } => commands::explain(&config, host, address, output),
        Command::Status { fleet, output } => commands::status(&config, fleet, output),
        Command::Reload(output) => commands::reload(&config, output),
        Command::Drain { name } => commands::drain(&config, name, true),
        Command::Undrain { name } => commands::drain(&config, name, false),
        Command::Weight(args) => weight::run(&config, args),
        Command::Review(command) => review::run(&config, command),
        Command::Tail {
            sample,
            count,
            output,
        } => commands::tail(&config, sample.get(), count, output),
        Command::Unload => commands::unload(&config),
        Command::Dnssec(command) => dnssec::run(&config, command),
        Command::Peer(args) => peer::run(args),
        Command::PackageFiles { folder } => package_files::write(&folder, Cli::command()),
    };
    output::conclude(outcome)
}

fn serve(config: &Path, logging: &logging::Args) -> ExitCode {
    let outcome = logging::start(logging).map(|_log| agent::serve(config, progress::show));
    match outcome {
        Ok(Err(cause)) if logging.log_format == logging::Format::Json => {
            tracing::error!("{cause:#}");
            ExitCode::FAILURE
        }
        other => output::conclude(other.flatten()),
    }
}
