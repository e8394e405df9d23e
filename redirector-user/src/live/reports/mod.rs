//! What the parts of the router report about themselves, for `status` and metrics.

use std::{
    collections::BTreeMap,
    sync::{
        Arc, Mutex,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
};

use redirector_cdni::base::lock;
use redirector_common::DCDN_SLOTS;
use serde::Serialize;
use serde_json::Value;

type Sections = BTreeMap<&'static str, Value>;

#[derive(Default)]
pub struct Reports {
    dcdns: Mutex<BTreeMap<String, Sections>>,
    sections: Mutex<Sections>,
    warnings: Mutex<BTreeMap<String, String>>,
}

impl Reports {
    /// Sets a member of a dCDN's object in `status --json`.
    pub fn report_dcdn(&self, dcdn: &str, member: &'static str, value: impl Serialize) {
        lock(&self.dcdns)
            .entry(dcdn.to_owned())
            .or_default()
            .insert(member, to_value(value));
    }

    /// Sets a top-level member of `status --json`.
    pub fn report(&self, member: &'static str, value: impl Serialize) {
        lock(&self.sections).insert(member, to_value(value));
    }

    /// Sets the standing warning about a subject, and logs it if it is new.
    pub fn warn(&self, subject: &str, warning: String) {
        if lock(&self.warnings)
            .insert(subject.to_owned(), warning.clone())
            .as_ref()
            != Some(&warning)
        {
            tracing::warn!("{warning}");
        }
    }

    pub fn clear_warning(&self, subject: &str) {
        lock(&self.warnings).remove(subject);
    }

    pub fn dcdn(&self, name: &str) -> Sections {
        lock(&self.dcdns).get(name).cloned().unwrap_or_default()
    }

    pub fn sections(&self) -> Sections {
        lock(&self.sections).clone()
    }

    pub fn warnings(&self) -> Vec<String> {
        lock(&self.warnings).values().cloned().collect()
    }
}

fn to_value(value: impl Serialize) -> Value {
    serde_json::to_value(value).unwrap_or_default()
}

/// Counts of the DNS queries that userspace handled.
pub struct DnsCounters {
    outcomes: Mutex<Vec<(&'static str, Arc<AtomicU64>)>>,
    answers: [AtomicU64; DCDN_SLOTS],
}

impl Default for DnsCounters {
    fn default() -> Self {
        Self {
            outcomes: Mutex::default(),
            answers: [const { AtomicU64::new(0) }; DCDN_SLOTS],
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
