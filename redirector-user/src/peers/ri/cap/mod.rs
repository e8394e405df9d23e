//! The proxy protocol's capability information: `CdniCapReport` and `CdniCapQuery` (§4.2).
//!
//! `upstream` takes it in from dCDNs, and `downstream` gives ours to uCDNs.

mod downstream;
pub mod report;
mod upstream;

use std::{
    collections::BTreeMap,
    sync::{Arc, Mutex as SyncMutex},
    time::Duration,
};

use redirector_routing::config::Seconds;
use tokio::sync::Mutex;

pub use self::{downstream::check, upstream::load};
use crate::live::{Live, Tasks};

const JSON: &str = "application/json";
const MAX_BODY: usize = 1 << 20;
const DEFAULT_INTERVAL: Seconds = Seconds(Duration::from_secs(60));
/// How soon a changed file, geo database or state of health is noticed.
const TICK: Duration = Duration::from_millis(500);

pub struct Capabilities {
    live: Arc<Live>,
    /// Each dCDN's last good report. It stays locked while one is applied.
    last: Arc<Mutex<BTreeMap<String, upstream::LastReport>>>,
    /// Why a dCDN's last report or query failed.
    errors: SyncMutex<BTreeMap<String, String>>,
}

impl Capabilities {
    /// Call it inside the runtime.
    pub fn start(live: &Arc<Live>) -> Arc<Self> {
        let this = Arc::new(Self {
            live: Arc::clone(live),
            last: Arc::new(Mutex::new(upstream::stored(
                &live.current().config,
                &live.reports,
            ))),
            errors: SyncMutex::default(),
        });
        tokio::spawn(Arc::clone(&this).keep_applied());
        tokio::spawn(Arc::clone(&this).supervise());
        this
    }

    /// Runs the tasks that call peers. They start afresh after a reload.
    async fn supervise(self: Arc<Self>) {
        let mut tasks = Tasks::default();
        loop {
            let config = Arc::clone(&self.live.current().config);
            for dcdn in config.dcdns.iter().filter(|dcdn| dcdn.cap.is_some()) {
                let task = Arc::clone(&self).keep_querying(Arc::clone(dcdn));
                tasks.start(("query", dcdn.name.clone()), task);
            }
            for ucdn in config.ucdns.iter().filter(|ucdn| ucdn.cap.is_some()) {
                let task = Arc::clone(&self).keep_reporting(ucdn.clone());
                tasks.start(("report", ucdn.name.clone()), task);
            }
            self.live.reloaded(&config).await;
            tasks.stop(|_| true).await;
            for ucdn in &config.ucdns {
                self.live.reports.clear_warning(&downstream::subject(ucdn));
            }
        }
    }
}
