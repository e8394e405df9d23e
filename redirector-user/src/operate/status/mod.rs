//! The router's state at a moment, as `redirector status` shows it.

mod dnssec;
mod text;

use std::collections::BTreeMap;

use redirector_datapath::Report;
use redirector_routing::{
    reach::{Addresses, Reach},
    table::Table,
};
use serde::{Deserialize, Serialize};

use self::dnssec::Signing;
use crate::{
    inputs::sources::Weights,
    live::{
        Live,
        reports::{AsSent, DcdnReports, RouterReports},
    },
};

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub struct Status {
    pub version: String,
    /// Seconds since 1970.
    pub time: u64,
    pub xdp: Report,
    pub table: TableSize,
    pub counters: Counters,
    pub dcdns: Vec<Dcdn>,
    /// The signed zones.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub dnssec: Vec<Signing>,
    pub warnings: Vec<String>,
    /// What other parts of the router report.
    #[serde(flatten)]
    pub reports: AsSent<RouterReports>,
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub struct TableSize {
    /// Counts the tables since the start.
    pub generation: u64,
    pub hosts: usize,
    /// Sets of prefixes, each shared by some hosts.
    pub partitions: usize,
    /// After flattening.
    pub prefixes: usize,
}

/// DNS queries by outcome. One that XDP passes up is counted on both paths.
#[derive(Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub struct Counters {
    pub xdp: BTreeMap<String, u64>,
    pub userspace: BTreeMap<String, u64>,
    /// DNS answers that gave a host's default.
    pub default_answers: u64,
    pub xdp_samples_dropped: u64,
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub struct Dcdn {
    pub name: String,
    pub state: State,
    pub priority: u32,
    /// In force for the hosts that have none of their own.
    pub weight: u32,
    /// What `redirector weight` has set.
    #[serde(default, skip_serializing_if = "Weights::is_empty")]
    pub set_weights: Weights,
    pub drained: bool,
    pub surrogate: bool,
    pub redirect_targets: usize,
    /// An agent of an earlier release has none.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub coverage: Option<Reach>,
    /// Why it gets less than its share, somewhere.
    pub restraints: Vec<String>,
    /// DNS answers that named it.
    pub answers: u64,
    /// Its `source`, `health`, `capacity` and so on.
    #[serde(flatten)]
    pub reports: AsSent<DcdnReports>,
}

#[derive(Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum State {
    Active,
    Drained,
    /// It has no advertisement yet.
    Waiting,
    /// Some target fails its health check.
    Unhealthy,
    /// It is over a limit, or its advertisement is too old.
    Restrained,
    /// It has no target for any client of any host.
    Empty,
}

impl Status {
    pub fn of(live: &Live) -> Self {
        let (snapshot, counts, xdp) = (
            live.snapshot(),
            live.fast_path.counts(),
            live.fast_path.report(),
        );
        let answers = |slot| counts.answers(slot) + live.dns_counters.answers(slot);
        let dcdns = snapshot.config.dcdns.iter().map(|dcdn| {
            let state = snapshot
                .inputs
                .dcdns
                .get(&dcdn.name)
                .cloned()
                .unwrap_or_default();
            let restraints = state
                .restraints
                .values()
                .flatten()
                .filter(|restraint| restraint.keep_percent < 100);
            let restraints: Vec<_> = restraints
                .map(|restraint| restraint.reason.clone())
                .collect();
            let coverage = snapshot.reach(&dcdn.name);
            let is_empty = coverage.offered == Addresses::default() && !dcdn.surrogate;
            Dcdn {
                name: dcdn.name.clone(),
                state: match () {
                    () if state.drained => State::Drained,
                    () if state.advertisement.is_none() && dcdn.fci.is_some() => State::Waiting,
                    () if !state.unhealthy.is_empty() => State::Unhealthy,
                    () if !restraints.is_empty() => State::Restrained,
                    () if is_empty => State::Empty,
                    () => State::Active,
                },
                priority: dcdn.priority,
                weight: state.weights.all.unwrap_or(dcdn.weight.get()),
                set_weights: Weights::of(&state),
                drained: state.drained,
                surrogate: dcdn.surrogate,
                redirect_targets: state
                    .advertisement
                    .map_or(0, |advertisement| advertisement.redirect_targets.len()),
                coverage: Some(coverage),
                restraints,
                answers: snapshot
                    .slots
                    .get(&dcdn.name)
                    .map_or(0, |&slot| answers(slot)),
                reports: live.reports.dcdn(&dcdn.name).into(),
            }
        });
        Self {
            version: env!("CARGO_PKG_VERSION").into(),
            time: std::time::UNIX_EPOCH
                .elapsed()
                .unwrap_or_default()
                .as_secs(),
            table: TableSize::of(&snapshot.table, snapshot.generation),
            counters: Counters {
                xdp: owned_keys(counts.outcomes()),
                userspace: owned_keys(live.dns_counters.outcomes()),
                default_answers: answers(0),
                xdp_samples_dropped: counts.samples_dropped,
            },
            dcdns: dcdns.collect(),
            dnssec: snapshot.table.signed.zones().map(Signing::of).collect(),
            warnings: warnings(live),
            reports: live.reports.router().into(),
            xdp,
        }
    }
}

/// All that stands against the router at present.
pub fn warnings(live: &Live) -> Vec<String> {
    let (xdp, snapshot) = (live.fast_path.report(), live.current());
    xdp.warnings()
        .chain(live.reports.warnings())
        .chain(snapshot.table.warnings.iter().cloned())
        .collect()
}

impl TableSize {
    pub fn of(table: &Table, generation: u64) -> Self {
        let steered = table
            .hosts
            .iter()
            .filter(|host| host.routes.iter().any(Option::is_some));
        Self {
            generation,
            hosts: steered.count(),
            partitions: table.partitions.len(),
            prefixes: table.prefix_count(),
        }
    }
}

fn owned_keys<T>(map: BTreeMap<&str, T>) -> BTreeMap<String, T> {
    map.into_iter()
        .map(|(key, value)| (key.to_owned(), value))
        .collect()
}
