//! Sheds a dCDN's traffic as it nears its capacity limits (RFC 9808).

mod limits;
pub mod stored;
pub mod telemetry;
mod valve;

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use redirector_routing::{
    compiler::{DcdnState, Restraint},
    config::{dcdn::Dcdn, monitor::Telemetry, tls::Access},
};
use tokio::{sync::mpsc, task::JoinSet};

use self::{
    limits::Limits,
    stored::{RECORDS, Stored},
};
use super::{Monitor, metrics::labels};
use crate::{
    live::{
        Reports,
        reports::{CapacityReport, TelemetryReport},
        state::Store,
    },
    transport::client::redacted,
};

/// Our key among a dCDN's restraints and warnings.
const CAPACITY: &str = "capacity";
/// The least time between two writes of readings that leave the shares as they are.
const STORE_INTERVAL: Duration = Duration::from_secs(1);

struct Watcher {
    monitor: Arc<Monitor>,
    dcdn: Arc<Dcdn>,
    limits: Limits,
    /// Why each source's last poll failed.
    errors: Vec<Option<String>>,
    /// What the store has, and since when.
    stored: (Stored, Instant),
}

/// Sets the restraints that the stored shares and the advertisement's `current` values call for.
pub fn prime(dcdn: &Dcdn, state: &mut DcdnState, store: Option<&Store>, reports: &Reports) {
    let mut limits = Limits::default();
    limits.adopt(state.advertisement.clone(), &dcdn.telemetry);
    if let Some(store) = store {
        limits.restore(&Stored::read(store, &dcdn.name, reports), Instant::now());
    }
    restrain(state, limits.restraints());
}

pub fn settings(dcdn: &Dcdn) -> Vec<(Telemetry, Access)> {
    dcdn.telemetry
        .iter()
        .map(|source| (source.clone(), source.access(dcdn)))
        .collect()
}

pub async fn watch(monitor: Arc<Monitor>, dcdn: Arc<Dcdn>) {
    let mut changes = monitor.live.subscribe();
    let (polls, mut queue) = mpsc::channel(1);
    let mut pollers = JoinSet::new();
    for (position, (source, access)) in settings(&dcdn).into_iter().enumerate() {
        pollers.spawn(telemetry::repeat(position, source, access, polls.clone()));
    }
    let name = dcdn.name.clone();
    let stored = monitor.with_store(move |store, reports| Stored::read(store, &name, reports));
    let (stored, mut limits) = (stored.await, Limits::default());
    let advertisement = monitor.read(&dcdn.name, |state| state.advertisement.clone());
    limits.adopt(advertisement, &dcdn.telemetry);
    limits.restore(&stored, Instant::now());
    let mut watcher = Watcher {
        stored: (stored, Instant::now()),
        errors: vec![None; dcdn.telemetry.len()],
        limits,
        monitor,
        dcdn,
    };
    loop {
        let Watcher {
            monitor,
            dcdn,
            limits,
            ..
        } = &mut watcher;
        let advertisement = monitor.read(&dcdn.name, |state| state.advertisement.clone());
        limits.adopt(advertisement, &dcdn.telemetry);
        watcher.store().await;
        watcher.publish().await;
        tokio::select! {
            Ok(()) = changes.changed() => {}
            Some(poll) = queue.recv() => watcher.record(poll),
        }
    }
}

impl Watcher {
    fn record(&mut self, (position, outcome): telemetry::Poll) {
        let label = if outcome.is_ok() { "read" } else { "failed" };
        let counted = labels(&self.dcdn.name, &[("outcome", label)]);
        self.monitor.metrics.polls.get_or_create(&counted).inc();
        self.errors[position] = outcome.as_ref().err().map(|cause| format!("{cause:#}"));
        let max_age = self.dcdn.telemetry[position].max_age();
        self.limits.measure(
            position,
            &outcome.unwrap_or_default(),
            max_age,
            Instant::now(),
        );
    }

    async fn store(&mut self) {
        let (now, (old, since)) = (Instant::now(), &self.stored);
        let new = self.limits.to_stored(now);
        let has_readings = new.limits.iter().any(|limit| limit.reading.is_some());
        let is_due = !new.has_shares_of(old) || has_readings && now - *since >= STORE_INTERVAL;
        if is_due
            && self
                .monitor
                .store(RECORDS, &self.dcdn.name, new.clone())
                .await
        {
            self.stored = (new, now);
        }
    }

    /// Changes the table first, so that `status` never runs ahead of the answers.
    async fn publish(&self) {
        let (monitor, name) = (&self.monitor, &self.dcdn.name);
        let (restraints, keep_percent) = (self.limits.restraints(), self.limits.keep_percent());
        let differs = |state: &DcdnState| {
            state
                .restraints
                .get(CAPACITY)
                .map_or(&[][..], Vec::as_slice)
                != restraints
        };
        if monitor.read(name, differs) {
            let percent = keep_percent.unwrap_or(100);
            tracing::info!(
                "dCDN {name}: keeps {percent}% of its share under its tightest capacity limit"
            );
            monitor
                .write(name, move |state| restrain(state, restraints.clone()))
                .await;
        }
        monitor.warn(CAPACITY, name, self.limits.warning());
        let gauge = labels(name, &[]);
        match keep_percent {
            Some(percent) => {
                _ = monitor
                    .metrics
                    .share
                    .get_or_create(&gauge)
                    .set(percent.into())
            }
            None => _ = monitor.metrics.share.remove(&gauge),
        }
        let source = |(source, error): (&Telemetry, &Option<String>)| TelemetryReport {
            id: source.id.clone(),
            url: redacted(&source.url),
            error: error.clone(),
        };
        let telemetry = self.dcdn.telemetry.iter().zip(&self.errors).map(source);
        let report = (keep_percent.is_some() || !self.errors.is_empty()).then(|| CapacityReport {
            keep_percent: keep_percent.unwrap_or(100),
            limits: self.limits.report(),
            telemetry: telemetry.collect(),
        });
        monitor
            .live
            .reports
            .report_dcdn(name, |it| it.capacity = report.into());
    }
}

impl Drop for Watcher {
    fn drop(&mut self) {
        let (monitor, name) = (&self.monitor, &self.dcdn.name);
        monitor
            .live
            .reports
            .report_dcdn(name, |it| it.capacity.withdraw());
        monitor.warn(CAPACITY, name, None);
        monitor.metrics.share.remove(&labels(name, &[]));
        for outcome in ["read", "failed"] {
            monitor
                .metrics
                .polls
                .remove(&labels(name, &[("outcome", outcome)]));
        }
    }
}

fn restrain(state: &mut DcdnState, restraints: Vec<Restraint>) {
    if restraints.is_empty() {
        state.restraints.remove(CAPACITY);
    } else {
        state.restraints.insert(CAPACITY, restraints);
    }
}
