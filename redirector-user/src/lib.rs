//! A CDNI request router that answers DNS in XDP.
//!
//! The supported interface is the `redirector` command. Modules are listed from the bottom up, and
//! each imports only from those before it.

mod base;

mod config;
mod fci;

mod alto;
mod geo;
mod zone;

mod table;

mod compiler;
mod datapath;

mod live;
mod state;
mod transport;

mod fleet;

mod monitor;
mod sources;

mod downstream;

mod ri;

mod dns;
mod http;
mod peering;

mod status;

mod admin;

mod agent;

mod cli;

#[cfg(any(fuzzing, all(test, feature = "kernel-tests")))]
mod agreement;

#[cfg(all(test, not(fuzzing)))]
mod fuzz;
#[cfg(fuzzing)]
pub mod fuzz;

/// Runs the `redirector` command with this process's arguments.
pub fn run() -> std::process::ExitCode {
    cli::run()
}
