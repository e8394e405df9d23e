//! Keeps what one uCDN is offered in step with the configuration, its files and its hosts.

use std::{sync::Arc, time::Duration};

use redirector_routing::config::Config;
use tokio::sync::watch;

use super::{
    alto::{Publication, Streams},
    blocking::blocking,
    offer::Offer,
    subject::Subject,
    subscribers::Subscribers,
};
use crate::{
    live::{Live, Snapshot},
    transport::Watch,
};

/// It outlives reloads, and so do its update streams.
pub struct Publisher {
    keep_alive: Duration,
    current: watch::Sender<Option<Arc<Publication>>>,
    pub streams: Arc<Streams>,
    pub subscribers: Arc<Subscribers>,
}

impl Publisher {
    pub fn new(keep_alive: Duration, subscribers: Arc<Subscribers>) -> Self {
        Self {
            keep_alive,
            current: watch::Sender::default(),
            streams: Arc::default(),
            subscribers,
        }
    }

    /// `None` until the first good one.
    pub fn current(&self) -> Option<Arc<Publication>> {
        self.current.borrow().clone()
    }

    pub fn subscribe(&self) -> watch::Receiver<Option<Arc<Publication>>> {
        self.current.subscribe()
    }

    pub async fn run(self: Arc<Self>, live: Arc<Live>, config: Arc<Config>, index: usize) {
        let ucdn = &config.ucdns[index];
        let files = [&ucdn.advertisement, &ucdn.network_map];
        let mut watch = Watch::new(files.into_iter().flatten().cloned().collect());
        loop {
            let snapshot = live.snapshot();
            if !Arc::ptr_eq(&snapshot.config, &config) {
                return;
            }
            let hosts = snapshot.inputs.ucdn_hosts.get(&ucdn.name).cloned();
            let geo = Arc::clone(&snapshot.inputs.geo);
            self.publish(&live, snapshot, index).await;
            let differs = |now: &Snapshot| {
                now.inputs.ucdn_hosts.get(&ucdn.name) != hosts.as_ref()
                    || !Arc::ptr_eq(&now.inputs.geo, &geo)
            };
            tokio::select! {
                () = watch.changed() => {}
                () = live.until(differs) => {}
            }
        }
    }

    /// A bad file leaves the last good publication in place.
    async fn publish(&self, live: &Live, snapshot: Arc<Snapshot>, index: usize) {
        let (reports, keep_alive) = (Arc::clone(&live.reports), self.keep_alive);
        let made = blocking(move || {
            let ucdn = &snapshot.config.ucdns[index];
            let hosts = snapshot.inputs.ucdn_hosts.get(&ucdn.name);
            let offer = Offer::read(&snapshot.config, ucdn, hosts.map_or(&[], Vec::as_slice));
            let fail = |cause| Subject::Offer.set(ucdn, &reports, Some(format!("{cause:#}")));
            let offer = offer.map_err(fail).ok()?;
            offer.warn(ucdn, &reports);
            Some(Publication::new(
                offer,
                Arc::clone(&snapshot.inputs.geo),
                keep_alive,
            ))
        });
        if let Some(publication) = made.await {
            self.current.send_replace(Some(Arc::new(publication)));
        }
    }
}
