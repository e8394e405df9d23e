//! A CDNI request router that answers DNS in XDP.
//!
//! The supported interface is the `redirector` command. The rooms are listed from the bottom up.
//! Each imports only from those before it, and from the crates in `crates/`, which have no runtime.

mod transport;

mod live;

mod inputs;

mod peers;

mod servers;

mod operate;

#[cfg(any(test, fuzzing))]
mod checks;

#[cfg(fuzzing)]
pub use self::checks::fuzz;

/// Runs the `redirector` command with this process's arguments.
pub fn run() -> std::process::ExitCode {
    operate::cli::run()
}
