//! What the parts of the router report about themselves, for `status` and metrics.

mod counters;
mod dcdn;
mod guard;
mod posted;
mod router;

use std::{collections::BTreeMap, sync::Mutex};

use redirector_cdni::base::lock;

pub use self::{
    counters::{DnsCounters, HostCounts},
    dcdn::*,
    guard::*,
    posted::AsSent,
    router::*,
};

#[derive(Default)]
pub struct Reports {
    dcdns: Mutex<BTreeMap<String, DcdnReports>>,
    router: Mutex<RouterReports>,
    warnings: Mutex<BTreeMap<String, String>>,
}

impl Reports {
    /// Changes what is reported of a dCDN. `change` runs under a lock, and should only assign.
    pub fn report_dcdn(&self, dcdn: &str, change: impl FnOnce(&mut DcdnReports)) {
        change(lock(&self.dcdns).entry(dcdn.to_owned()).or_default());
    }

    /// Like [`Self::report_dcdn`], for the router as a whole.
    pub fn report(&self, change: impl FnOnce(&mut RouterReports)) {
        change(&mut lock(&self.router));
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

    pub fn dcdn(&self, name: &str) -> DcdnReports {
        lock(&self.dcdns).get(name).cloned().unwrap_or_default()
    }

    pub fn router(&self) -> RouterReports {
        lock(&self.router).clone()
    }

    pub fn warnings(&self) -> Vec<String> {
        lock(&self.warnings).values().cloned().collect()
    }
}
