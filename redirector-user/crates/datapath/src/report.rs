//! What the fast path tells of itself.

use std::{collections::BTreeMap, fmt, sync::Arc};

use redirector_common::{
    DCDN_SLOTS,
    outcome::{OUTCOME_SLOTS, Outcome},
};
use redirector_routing::config::xdp::Lookup;
use serde::{Deserialize, Serialize};

use super::kernel::Maps;

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub struct Report {
    pub interfaces: Vec<InterfaceReport>,
    pub lookup: Option<Lookup>,
    /// Whether the program goes on answering if the agent ends.
    pub pinned: bool,
    #[serde(skip)]
    pub pin_error: Option<String>,
    /// Set-ups in which XDP must pass queries up, each with its remedy.
    #[serde(skip)]
    pub blind_spots: Vec<String>,
    pub trie_entries: u64,
    pub index_bytes: u64,
    pub image_bytes: u64,
    pub image_capacity: u64,
    /// Of all maps, as the kernel accounts it.
    pub map_bytes: u64,
    pub last_sync: Sync,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub struct InterfaceReport {
    /// An interface, or with `[xdp] chain` the array and its slot.
    pub name: String,
    pub mode: AttachMode,
    /// Why the mode is `none`, or not the best.
    pub error: Option<String>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum AttachMode {
    Native,
    Generic,
    /// Called by another's root program, in whichever mode that runs.
    Chained,
    None,
}

/// The cost of the last update.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub struct Sync {
    /// Insertions, changes and deletions.
    pub trie_writes: u64,
    pub image_bytes: u64,
    pub milliseconds: f64,
}

impl Report {
    pub fn warnings(&self) -> impl Iterator<Item = String> {
        let of_interfaces = self.interfaces.iter().filter_map(|interface| {
            let (name, cause) = (&interface.name, interface.error.as_ref()?);
            Some(match interface.mode {
                AttachMode::None => format!("{name}: userspace answers in place of XDP: {cause}"),
                mode => format!("{name}: XDP runs in {mode} mode, which is slower: {cause}"),
            })
        });
        let unpinned = self
            .pin_error
            .iter()
            .map(|cause| format!("XDP runs unpinned, and stops with the agent: {cause}"));
        (of_interfaces.chain(unpinned)).chain(self.blind_spots.iter().cloned())
    }

    pub(super) fn log_changes(&self, before: &Self) {
        for interface in self
            .interfaces
            .iter()
            .filter(|it| it.error.is_none() && !before.interfaces.contains(it))
        {
            tracing::info!("{}: XDP answers in {} mode", interface.name, interface.mode);
        }
        for warning in self
            .warnings()
            .filter(|warning| before.warnings().all(|known| known != *warning))
        {
            tracing::warn!("{warning}");
        }
    }
}

impl fmt::Display for AttachMode {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Native => "native",
            Self::Generic => "generic",
            Self::Chained => "chained",
            Self::None => "none",
        })
    }
}

/// XDP's counters, summed over CPUs.
#[derive(Clone)]
pub struct Counts {
    outcomes: [u64; OUTCOME_SLOTS],
    answers: Vec<u64>,
    pub samples_dropped: u64,
}

impl Default for Counts {
    fn default() -> Self {
        Self {
            outcomes: [0; OUTCOME_SLOTS],
            answers: vec![0; DCDN_SLOTS],
            samples_dropped: 0,
        }
    }
}

impl Counts {
    pub fn outcome(&self, outcome: Outcome) -> u64 {
        self.outcomes[outcome as usize]
    }

    pub fn outcomes(&self) -> BTreeMap<&'static str, u64> {
        Outcome::ALL
            .iter()
            .map(|&outcome| (outcome.label(), self.outcome(outcome)))
            .collect()
    }

    pub fn answers(&self, dcdn_slot: u16) -> u64 {
        self.answers[usize::from(dcdn_slot) % DCDN_SLOTS]
    }

    fn add(&mut self, maps: &Maps) {
        for cpu in maps.counters() {
            self.outcomes
                .iter_mut()
                .zip(cpu.outcomes)
                .for_each(|(total, count)| *total += count);
            self.answers
                .iter_mut()
                .zip(cpu.answers)
                .for_each(|(total, count)| *total += count);
            self.samples_dropped += cpu.samples_dropped;
        }
    }
}

/// Keeps the counts rising while programs replace each other.
#[derive(Default)]
pub(super) struct Tally {
    retired: Counts,
    retired_host_answers: Vec<u64>,
    counting: Vec<Arc<Maps>>,
}

impl Tally {
    pub fn add(&mut self, maps: Option<Arc<Maps>>) {
        self.counting.extend(maps);
    }

    pub fn retire(&mut self, maps: &Arc<Maps>) {
        self.counting.retain(|other| !Arc::ptr_eq(other, maps));
        self.retired.add(maps);
        maps.add_host_answers(&mut self.retired_host_answers);
    }

    /// Apart from the rest, as they take longer to read.
    pub fn host_answers(&self) -> Vec<u64> {
        let mut totals = self.retired_host_answers.clone();
        (self.counting.iter()).for_each(|maps| maps.add_host_answers(&mut totals));
        totals
    }

    pub fn total(&self) -> Counts {
        let mut total = self.retired.clone();
        self.counting.iter().for_each(|maps| total.add(maps));
        total
    }
}
