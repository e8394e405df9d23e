//! Watches dCDNs: whether their targets answer, and whether they have room.

mod capacity;
mod health;
mod metrics;

use std::{
    sync::{Arc, Mutex},
    time::Duration,
};

use anyhow::Context;
use redirector_routing::{
    compiler::DcdnState,
    config::{Config, dcdn::Dcdn},
};
use serde::Serialize;
use tokio::{sync::Semaphore, task::spawn_blocking, time::timeout};

#[cfg(any(test, fuzzing))]
pub use self::capacity::telemetry;
use self::metrics::Metrics;
use crate::{
    live::{
        Draft, Live, Reports, Tasks,
        state::{Kind, Store},
    },
    transport::{client::Client, tls},
};

const DISK_PATIENCE: Duration = Duration::from_secs(1);

/// What the watchers of all dCDNs share.
struct Monitor {
    live: Arc<Live>,
    metrics: Metrics,
    probes: Arc<Semaphore>,
    /// Those of the dCDNs, and those of the surrogates, which may not need the uplink.
    witnesses: [Mutex<health::Witnesses>; 2],
    /// Locked for each use, as a watcher that a reload has ended may still be writing.
    store: Arc<tokio::sync::Mutex<Store>>,
}

/// Gives a first draft its health and capacity: what is stored, and what the advertisements say.
pub fn prime(draft: &mut Draft, store: Option<&Store>, reports: &Reports) {
    for dcdn in &draft.config.dcdns {
        let state = draft.inputs.dcdn(&dcdn.name);
        if let Some(store) = store.filter(|_| dcdn.health.is_some()) {
            state.unhealthy = health::stored::down(store, &dcdn.name, reports);
        }
        capacity::prime(dcdn, state, store, reports);
    }
}

/// Starts the watchers, which follow reloads and advertisements. Call it inside tokio.
pub fn start(live: &Arc<Live>) {
    let monitor = Arc::new(Monitor {
        live: Arc::clone(live),
        metrics: Metrics::register(live),
        probes: Arc::new(Semaphore::new(health::MAX_PROBES)),
        witnesses: Default::default(),
        store: Arc::new(Store::new(&live.current().config.state_dir).into()),
    });
    tokio::spawn(Arc::clone(&monitor).forget_the_removed());
    tokio::spawn(Arc::clone(&monitor).supervise(health::settings, health::watch));
    tokio::spawn(monitor.supervise(capacity::settings, capacity::watch));
}

/// Reads the certificates and tokens that the watchers need, to see that they can be used.
pub fn check(config: &Config) -> anyhow::Result<()> {
    for dcdn in &config.dcdns {
        if let Some(health) = dcdn.health.as_ref().filter(|health| health.ca.is_some()) {
            tls::client_config(&health.tls())
                .with_context(|| format!("the health check of {}", dcdn.name))?;
        }
        for source in &dcdn.telemetry {
            Client::check(&source.access(dcdn))
                .with_context(|| format!("the telemetry of {}", dcdn.name))?;
        }
    }
    Ok(())
}

impl Monitor {
    /// Keeps one watcher running for each dCDN, and replaces it when its settings change.
    async fn supervise<S: PartialEq, F: Future<Output = ()> + Send + 'static>(
        self: Arc<Self>,
        settings: fn(&Dcdn) -> S,
        watch: fn(Arc<Self>, Arc<Dcdn>) -> F,
    ) {
        let mut tasks = Tasks::<(String, S)>::default();
        loop {
            let config = Arc::clone(&self.live.current().config);
            let wanted = |name: &str| config.dcdn(name).map(|dcdn| settings(dcdn));
            tasks
                .stop(|(name, old)| wanted(name).as_ref() != Some(old))
                .await;
            for dcdn in &config.dcdns {
                let task = watch(Arc::clone(&self), Arc::clone(dcdn));
                tasks.start((dcdn.name.clone(), settings(dcdn)), task);
            }
            self.live.reloaded(&config).await;
        }
    }

    /// Otherwise a dCDN that is put back would start with verdicts from long ago.
    async fn forget_the_removed(self: Arc<Self>) {
        loop {
            let config = Arc::clone(&self.live.current().config);
            let names = |wanted: fn(&Dcdn) -> bool| {
                let dcdns = config.dcdns.iter().filter(|dcdn| wanted(dcdn));
                dcdns.map(|dcdn| dcdn.name.clone()).collect::<Vec<_>>()
            };
            let (checked, all) = (names(|dcdn| dcdn.health.is_some()), names(|_| true));
            self.with_store(move |store, _| {
                store.retain(health::stored::RECORDS, &checked);
                store.retain(capacity::stored::RECORDS, &all);
            })
            .await;
            self.live.reloaded(&config).await;
        }
    }

    async fn with_store<T: Default + Send + 'static>(
        &self,
        work: impl FnOnce(&Store, &Reports) -> T + Send + 'static,
    ) -> T {
        let store = Arc::clone(&self.store).lock_owned().await;
        let reports = Arc::clone(&self.live.reports);
        let done = spawn_blocking(move || work(&store, &reports));
        done.await.unwrap_or_default()
    }

    /// Watchers store a change before it answers, so that no crash can undo it. They do not wait
    /// long for a disk that hangs, or a dead target would keep its traffic. Tells whether the write
    /// is on its way.
    async fn store(&self, kind: Kind, dcdn: &str, meta: impl Serialize + Send + 'static) -> bool {
        let Ok(store) = timeout(DISK_PATIENCE, Arc::clone(&self.store).lock_owned()).await else {
            return false;
        };
        let name = dcdn.to_owned();
        let write = spawn_blocking(move || {
            if let Err(cause) = store.write(kind, &name, &meta, &[]) {
                tracing::warn!("dCDN {name}: {cause:#}");
            }
        });
        let _ = timeout(DISK_PATIENCE, write).await;
        true
    }

    /// A dCDN's state in the current table.
    fn read<T: Default>(&self, dcdn: &str, read: impl FnOnce(&DcdnState) -> T) -> T {
        let snapshot = self.live.current();
        snapshot
            .inputs
            .dcdns
            .get(dcdn)
            .map(read)
            .unwrap_or_default()
    }

    /// Changes a dCDN's state. Watchers compare after every event, so a refused change comes again.
    async fn write(&self, dcdn: &str, change: impl Fn(&mut DcdnState) + Send + 'static) {
        let name = dcdn.to_owned();
        let update = self
            .live
            .update(move |draft| change(draft.inputs.dcdn(&name)));
        if let Err(refusal) = update.await {
            tracing::warn!("cannot apply the health or capacity of {dcdn}: {refusal}");
            tokio::time::sleep(Duration::from_secs(5)).await;
        }
    }

    /// Sets or clears the standing warning about one aspect of a dCDN.
    fn warn(&self, aspect: &str, dcdn: &str, warning: Option<String>) {
        let (reports, subject) = (&self.live.reports, format!("{aspect} {dcdn}"));
        match warning {
            Some(warning) => reports.warn(&subject, format!("dCDN {dcdn}: {warning}")),
            None => reports.clear_warning(&subject),
        }
    }
}
