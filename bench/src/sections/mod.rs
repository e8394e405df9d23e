//! The parts of the benchmark. A new one is a module and a line in [`ALL`].

mod compare;
mod control;
mod dnssec;
mod features;
mod fleet;
mod flood;
mod guard;
mod headline;
mod http;
mod latency;
mod policy;
mod recursion;
mod scale;
mod stream;
mod throughput;
mod zones;

use anyhow::Result;

use crate::bench::Bench;
use crate::options::Options;
use crate::report::Findings;

/// Runs only with `--against`.
const COMPARE: &str = "compare";

/// Scale is last, since its table is the slowest to free.
pub const ALL: &[Section] = &[
    Section {
        name: COMPARE,
        title: "This build against another",
        run: compare::run,
    },
    Section {
        name: "headline",
        title: "Answers on one core",
        run: headline::run,
    },
    Section {
        name: "throughput",
        title: "Other loads, and the slower paths",
        run: throughput::run,
    },
    Section {
        name: "features",
        title: "The cost of each feature",
        run: features::run,
    },
    Section {
        name: "flood",
        title: "Under a flood of missing names",
        run: flood::run,
    },
    Section {
        name: "latency",
        title: "Under dnsperf",
        run: latency::run,
    },
    Section {
        name: "control",
        title: "Start-up, changes and memory",
        run: control::run,
    },
    Section {
        name: "guard",
        title: "The guard and `diff`",
        run: guard::run,
    },
    Section {
        name: "http",
        title: "HTTP redirects on one core",
        run: http::run,
    },
    Section {
        name: "stream",
        title: "A patch on an ALTO update stream",
        run: stream::run,
    },
    Section {
        name: "fleet",
        title: "A push to a fleet",
        run: fleet::run,
    },
    Section {
        name: "recursion",
        title: "Cached recursive answers on one core",
        run: recursion::run,
    },
    Section {
        name: "policy",
        title: "Policy for each host",
        run: policy::run,
    },
    Section {
        name: "dnssec",
        title: "Signed zones",
        run: dnssec::run,
    },
    Section {
        name: "zones",
        title: "Large zones",
        run: zones::run,
    },
    Section {
        name: "scale",
        title: "Smaller and larger tables",
        run: scale::run,
    },
];

pub struct Section {
    pub name: &'static str,
    pub title: &'static str,
    pub run: fn(&Bench) -> Result<Findings>,
}

pub fn chosen(options: &Options) -> impl Iterator<Item = &'static Section> {
    let only = &options.only;
    ALL.iter().filter(|section| match only.is_empty() {
        true => (section.name == COMPARE) == options.against.is_some(),
        false => only.iter().any(|name| name == section.name),
    })
}
