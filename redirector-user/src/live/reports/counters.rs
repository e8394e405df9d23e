//! Counts that the workers add to.

use std::{
    collections::BTreeMap,
    sync::{
        Arc, Mutex, OnceLock,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
};

use redirector_cdni::base::lock;
use redirector_common::{DCDN_SLOTS, maps::HOST_COUNTERS};

/// Counts of the DNS queries that userspace handled.
pub struct DnsCounters {
    outcomes: Mutex<Vec<(&'static str, Arc<AtomicU64>)>>,
    answers: [AtomicU64; DCDN_SLOTS],
    pub hosts: HostCounts,
}

/// By host counter. They take no memory until one is used.
#[derive(Default)]
pub struct HostCounts(OnceLock<Vec<AtomicU64>>);

impl HostCounts {
    pub fn count(&self, counter: Option<u16>) {
        let Some(counter) = counter else { return };
        let new = || (0..HOST_COUNTERS).map(|_| AtomicU64::new(0)).collect();
        self.0.get_or_init(new)[usize::from(counter) % HOST_COUNTERS].fetch_add(1, Relaxed);
    }

    pub fn get(&self, counter: u16) -> u64 {
        let count = self.0.get().and_then(|all| all.get(usize::from(counter)));
        count.map_or(0, |count| count.load(Relaxed))
    }
}

impl Default for DnsCounters {
    fn default() -> Self {
        Self {
            outcomes: Mutex::default(),
            answers: [const { AtomicU64::new(0) }; DCDN_SLOTS],
            hosts: HostCounts::default(),
        }
    }
}

impl DnsCounters {
    /// A new counter that adds to an outcome's total. Each worker takes its own, once.
    pub fn outcome(&self, label: &'static str) -> Arc<AtomicU64> {
        let counter = Arc::default();
        lock(&self.outcomes).push((label, Arc::clone(&counter)));
        counter
    }

    pub fn count_answer(&self, dcdn_slot: u16) {
        self.answers[usize::from(dcdn_slot) % DCDN_SLOTS].fetch_add(1, Relaxed);
    }

    pub fn outcomes(&self) -> BTreeMap<&'static str, u64> {
        let mut totals = BTreeMap::new();
        for (label, counter) in lock(&self.outcomes).iter() {
            *totals.entry(*label).or_default() += counter.load(Relaxed);
        }
        totals
    }

    pub fn answers(&self, dcdn_slot: u16) -> u64 {
        self.answers[usize::from(dcdn_slot) % DCDN_SLOTS].load(Relaxed)
    }
}
