//! The commands on a dCDN's versions.

use std::path::{Path, PathBuf};

use anyhow::Context;
use redirector_routing::file::read_bytes;

use super::{commands::connect, output::Output, progress};
use crate::{
    inputs::sources::{Decided, Diff, History},
    operate::agent::control::Request,
};

#[derive(clap::Subcommand)]
pub enum Command {
    /// Show which clients an advertisement would move, and change nothing
    Diff {
        /// Its name in the configuration
        dcdn: String,
        /// The advertisement; by default the one that is held
        file: Option<PathBuf>,
        #[command(flatten)]
        output: Output,
    },
    /// List a dCDN's last versions, with time, origin and coverage
    History {
        /// Its name in the configuration
        dcdn: String,
        #[command(flatten)]
        output: Output,
    },
    /// Make the version that is held live, and wait until the new table answers
    Accept {
        /// Its name in the configuration
        #[arg(required_unless_present = "geo")]
        dcdn: Option<String>,
        /// Accept the geo databases instead
        #[arg(long, conflicts_with = "dcdn")]
        geo: bool,
        #[command(flatten)]
        output: Output,
    },
    /// Go back to an earlier version, until the source delivers something new
    Rollback {
        /// Its name in the configuration
        dcdn: String,
        /// A version that `history` lists, or its start; by default the one before
        #[arg(value_name = "VERSION")]
        to: Option<String>,
        #[command(flatten)]
        output: Output,
    },
}

pub fn run(config: &Path, command: Command) -> anyhow::Result<()> {
    let decide = |request, output: Output| {
        let ask = || connect(config)?.ask::<Decided>(&request);
        output.show(&progress::during("Waiting for the new table", ask)?)
    };
    match command {
        Command::Diff { dcdn, file, output } => {
            // The agent may have no right to the file, so it gets the bytes.
            let read = |path: PathBuf| {
                read_bytes(&path).with_context(|| format!("cannot read {}", path.display()))
            };
            let document = file.map(read).transpose()?;
            let length = document.as_ref().map(Vec::len);
            let (request, body) = (Request::Diff { dcdn, length }, document.unwrap_or_default());
            let ask = || connect(config)?.ask_with::<Diff>(&request, &body);
            output.show(&progress::during("Comparing the tables", ask)?)
        }
        Command::History { dcdn, output } => {
            output.show(&connect(config)?.ask::<History>(&Request::History { dcdn })?)
        }
        Command::Accept { dcdn, output, .. } => decide(
            dcdn.map_or(Request::AcceptGeo, |dcdn| Request::Accept { dcdn }),
            output,
        ),
        Command::Rollback { dcdn, to, output } => decide(Request::Rollback { dcdn, to }, output),
    }
}
