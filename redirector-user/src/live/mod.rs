//! The running router's shared state: the current table, and the one way to change it.
//!
//! Servers read [`Live::current`]. Sources call [`Live::update`]. Neither knows of the other.

mod reloads;
pub mod reports;
mod snapshot;
pub mod state;
pub mod tap;
mod updater;

use std::{
    net::IpAddr,
    sync::{Arc, Mutex},
    time::{Duration, Instant},
};

use arc_swap::{ArcSwap, Guard};
use prometheus_client::registry::{Metric, Registry};
use redirector_cdni::base::{lock, name::Name};
use redirector_datapath::FastPath;
use redirector_routing::{compiler::Explanation, config::Config};
use tokio::sync::{mpsc, oneshot, watch};

pub use self::{
    reloads::{PerConfig, Tasks},
    reports::{DnsCounters, HostCounts, Reports},
    snapshot::{Draft, Snapshot},
};
use self::{reports::GuardReport, updater::Request};

/// Changes that may wait for the compiler; further callers wait for room.
const QUEUE: usize = 1024;

pub struct Live {
    current: ArcSwap<Snapshot>,
    changed: watch::Sender<u64>,
    requests: mpsc::Sender<Request>,
    updating_since: Mutex<Option<Instant>>,
    preparing_since: Mutex<Option<Instant>>,
    pub fast_path: Arc<FastPath>,
    pub reports: Arc<Reports>,
    pub dns_counters: DnsCounters,
    pub host_redirects: HostCounts,
    pub tap: tap::Tap,
    pub metrics: Mutex<Registry>,
}

/// Why a change was not applied. The table is as it was.
#[derive(Clone, Debug, thiserror::Error)]
#[error("{cause}")]
pub struct Refusal {
    cause: String,
    /// The table could be made, but its caller would not have it.
    pub is_objection: bool,
}

impl Live {
    /// Starts the thread that applies changes. XDP is not yet attached.
    pub fn start(first: Snapshot, reports: Arc<Reports>) -> anyhow::Result<Arc<Self>> {
        let (requests, queue) = mpsc::channel(QUEUE);
        let live = Arc::new(Self {
            current: ArcSwap::from_pointee(first),
            changed: watch::Sender::new(1),
            requests,
            updating_since: Mutex::default(),
            preparing_since: Mutex::default(),
            fast_path: Arc::default(),
            reports,
            dns_counters: DnsCounters::default(),
            host_redirects: HostCounts::default(),
            tap: tap::Tap::default(),
            metrics: Mutex::new(Registry::with_prefix("redirector")),
        });
        updater::spawn(&live, queue)?;
        Ok(live)
    }

    /// The current snapshot, cheaply, for the span of one request.
    pub fn current(&self) -> Guard<Arc<Snapshot>> {
        self.current.load()
    }

    /// The current snapshot, to keep across an `await`.
    pub fn snapshot(&self) -> Arc<Snapshot> {
        self.current.load_full()
    }

    /// Why a client gets what it gets, with the versions that might have given it something else.
    pub fn explain(&self, name: &Name, address: IpAddr) -> anyhow::Result<Explanation> {
        let snapshot = self.snapshot();
        let mut explanation = snapshot.explain(name, address)?;
        for name in snapshot.config.dcdns.iter().map(|dcdn| &dcdn.name) {
            let holds = self.reports.dcdn(name).guard.get().map(GuardReport::holds);
            let holds = holds.into_iter().flatten();
            (explanation.holds).extend(holds.map(|hold| format!("dCDN {name}: {hold}")));
        }
        let geo = self
            .reports
            .router()
            .geo_guard
            .get()
            .map(GuardReport::holds);
        let geo = geo.into_iter().flatten();
        (explanation.holds).extend(geo.map(|hold| format!("geo databases: {hold}")));
        Ok(explanation)
    }

    /// Announces each new snapshot's generation. After a reload, its `config` is another `Arc`.
    pub fn subscribe(&self) -> watch::Receiver<u64> {
        self.changed.subscribe()
    }

    /// Waits for a snapshot of which this is true.
    pub async fn until(&self, is_wanted: impl Fn(&Snapshot) -> bool) {
        // The sender lives as long as we do.
        let _ = self
            .subscribe()
            .wait_for(|_| is_wanted(&self.current()))
            .await;
    }

    /// Waits until a reload has replaced this configuration.
    pub async fn reloaded(&self, config: &Arc<Config>) {
        self.until(|now| !Arc::ptr_eq(&now.config, config)).await;
    }

    /// Applies a change, and returns once the new table answers, in XDP too.
    ///
    /// Changes that wait together are compiled together. If that is refused, each is tried alone, so
    /// `change` may run twice.
    pub async fn update(
        &self,
        change: impl Fn(&mut Draft) + Send + 'static,
    ) -> Result<(), Refusal> {
        self.try_update(move |draft| {
            change(draft);
            Ok(())
        })
        .await
    }

    /// Like [`Self::update`], for a change that may itself refuse.
    pub async fn try_update(
        &self,
        change: impl Fn(&mut Draft) -> anyhow::Result<()> + Send + 'static,
    ) -> Result<(), Refusal> {
        self.update_unless(change, |_, _| None).await
    }

    /// Like [`Self::try_update`]. `objection` sees the old snapshot and the new, before that is live.
    pub async fn update_unless(
        &self,
        change: impl Fn(&mut Draft) -> anyhow::Result<()> + Send + 'static,
        objection: impl Fn(&Snapshot, &Snapshot) -> Option<String> + Send + 'static,
    ) -> Result<(), Refusal> {
        let stopped = || Refusal {
            cause: "the router is stopping".into(),
            is_objection: false,
        };
        let (done, outcome) = oneshot::channel();
        self.requests
            .send(Request {
                change: Box::new(change),
                objection: Box::new(objection),
                done,
            })
            .await
            .map_err(|_| stopped())?;
        outcome.await.map_err(|_| stopped())?
    }

    /// Does a reload's reading off the updater's thread, so that a slow disk holds up no other change.
    /// It counts as an update that may be stuck. Two must not overlap.
    pub async fn prepare<T: Send + 'static>(
        self: &Arc<Self>,
        read: impl FnOnce() -> anyhow::Result<T> + Send + 'static,
    ) -> anyhow::Result<T> {
        let live = Arc::clone(self);
        let timed = move || {
            *lock(&live.preparing_since) = Some(Instant::now());
            let outcome = read();
            *lock(&live.preparing_since) = None;
            outcome
        };
        tokio::task::spawn_blocking(timed).await?
    }

    /// How long the present update has taken; zero if there is none.
    pub fn updating_for(&self) -> Duration {
        let starts = [&self.updating_since, &self.preparing_since].map(|since| *lock(since));
        let earliest = starts.into_iter().flatten().min();
        earliest.map_or(Duration::ZERO, |since| since.elapsed())
    }

    /// Adds a metric to `/metrics`, with the prefix `redirector_`.
    pub fn register(&self, name: &str, help: &str, metric: impl Metric) {
        lock(&self.metrics).register(name, help, metric);
    }
}
