//! The command line.

use std::path::PathBuf;
use std::time::Duration;

use anyhow::Result;
use clap::{Args, Parser, Subcommand, value_parser};

use crate::contender::Contender;
use crate::traffic::Load;
use crate::workload::{Size, Workload};

/// In the folder of `--data`.
const GEOFEED: &str = "rir-countries.geofeed.csv.gz";

/// Measures redirector beside a bare XDP reflector, gdnsd and Knot, in namespaces of its own.
#[derive(Parser)]
#[command(bin_name = "cargo xtask bench")]
pub struct Options {
    /// Run these sections alone
    #[arg(long, value_name = "SECTION", value_delimiter = ',')]
    pub only: Vec<String>,

    /// Instead of each section's own contenders
    #[arg(long, value_delimiter = ',')]
    contenders: Vec<Contender>,

    /// Instead of each section's own loads
    #[arg(long, value_delimiter = ',', global = true)]
    loads: Vec<Load>,

    /// Instead of each section's own tables
    #[arg(long, value_delimiter = ',')]
    tables: Vec<Size>,

    /// An RFC 8805 geofeed to be the world table, instead of a synthetic one
    #[arg(long, value_name = "GEOFEED", global = true)]
    table: Option<PathBuf>,

    /// The same, from the folder of real data that `cargo xtask test` takes
    #[arg(long, value_name = "DIR", global = true, conflicts_with = "table")]
    data: Option<PathBuf>,

    /// Compare with this other redirector, and do nothing else unless --only says so
    #[arg(long, value_name = "PATH", required_if_eq("only", "compare"), value_parser = program)]
    pub against: Option<PathBuf>,

    /// How often each server is started afresh [default: 3, or 8 with --against]
    #[arg(long, global = true, value_parser = value_parser!(u32).range(1..=100))]
    rounds: Option<u32>,

    /// How long each server is measured under each load in a round [default: 0.5]
    #[arg(long, global = true, value_parser = seconds)]
    seconds: Option<Duration>,

    /// One short round on small tables, to show that the benchmark works
    #[arg(long, global = true)]
    pub quick: bool,

    /// The redirector to measure, instead of a release build of this checkout
    #[arg(long, value_name = "PATH", global = true)]
    pub binary: Option<PathBuf>,

    /// The folder for results.json, results.md and the charts
    #[arg(long, value_name = "DIR", default_value = "target/bench")]
    pub out: PathBuf,

    /// The compiled client and reflector
    #[arg(long, hide = true, default_value = "target/bpf/bench-ebpf.o")]
    pub programs: PathBuf,

    #[command(subcommand)]
    pub role: Option<Role>,
}

/// The two halves of a run between real hosts.
#[derive(Subcommand)]
pub enum Role {
    /// Run one contender on a real interface
    Serve(Serve),
    /// Load the host that runs `serve`, from a real interface
    Ask(Ask),
}

#[derive(Args)]
pub struct Serve {
    pub contender: Contender,
    #[arg(long, value_name = "NAME")]
    pub iface: String,
    /// Stop after this long
    #[arg(long, default_value_t = 10)]
    pub minutes: u32,
}

#[derive(Args)]
pub struct Ask {
    /// What the other host runs, which decides how replies are checked
    pub contender: Contender,
    #[arg(long, value_name = "NAME")]
    pub iface: String,
    #[arg(long, value_name = "MAC")]
    pub server_mac: String,
    /// Queries that are under way at any time
    #[arg(long, default_value_t = 1000, value_parser = value_parser!(u32).range(1..=65_536))]
    pub in_flight: u32,
}

impl Options {
    pub fn contenders(&self, usual: &[Contender]) -> Vec<Contender> {
        given_or(&self.contenders, usual)
    }

    pub fn loads(&self, usual: &[Load]) -> Vec<Load> {
        given_or(&self.loads, usual)
    }

    pub fn tables(&self, usual: &[Size]) -> Vec<Size> {
        given_or(&self.tables, usual)
    }

    pub fn workload(&self, size: Size) -> Result<Workload> {
        Workload::new(size, self.geofeed().as_deref(), self.quick)
    }

    pub fn geofeed(&self) -> Option<PathBuf> {
        let of_data = self.data.as_ref().map(|dir| dir.join(GEOFEED));
        self.table.clone().or(of_data)
    }

    pub fn rounds(&self) -> u32 {
        let usual = if self.against.is_some() { 8 } else { 3 };
        self.rounds.unwrap_or(if self.quick { 1 } else { usual })
    }

    pub fn duration(&self) -> Duration {
        self.seconds
            .unwrap_or(Duration::from_millis(if self.quick { 100 } else { 500 }))
    }
}

fn given_or<T: Clone>(given: &[T], usual: &[T]) -> Vec<T> {
    if given.is_empty() { usual } else { given }.to_vec()
}

fn program(text: &str) -> Result<PathBuf, &'static str> {
    let path = std::fs::canonicalize(text).ok();
    path.filter(|path| path.is_file())
        .ok_or("give the path of a redirector binary")
}

fn seconds(text: &str) -> Result<Duration, &'static str> {
    let seconds = text
        .parse()
        .ok()
        .filter(|seconds| (0.01..=600.0).contains(seconds));
    seconds
        .map(Duration::from_secs_f64)
        .ok_or("give a number from 0.01 to 600")
}
