//! Watches dCDNs: whether their targets answer, and whether they have room.

mod capacity;
mod health;
mod metrics;

use std::{sync::Arc, time::Duration};

use anyhow::Context;
use redirector_routing::{
    compiler::DcdnState,
    config::{Config, dcdn::Dcdn},
};
use tokio::sync::Semaphore;

pub use self::capacity::prime;
#[cfg(any(test, fuzzing))]
pub use self::capacity::telemetry;
use self::metrics::Metrics;
use crate::{
    live::{Live, Tasks},
    transport::{client::Client, tls},
};

/// What the watchers of all dCDNs share.
struct Monitor {
    live: Arc<Live>,
    metrics: Metrics,
    probes: Arc<Semaphore>,
}

/// Starts the watchers, which follow reloads and advertisements. Call it inside tokio.
pub fn start(live: &Arc<Live>) {
    let monitor = Arc::new(Monitor {
        live: Arc::clone(live),
        metrics: Metrics::register(live),
        probes: Arc::new(Semaphore::new(health::MAX_PROBES)),
    });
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
