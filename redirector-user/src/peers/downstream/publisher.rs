//! Keeps what one uCDN is offered in step with the configuration, its files and its hosts.

use std::{sync::Arc, time::Duration};

use redirector_routing::config::Config;
use tokio::sync::watch;

use super::{
    alto::{Publication, Streams},
    blocking::blocking,
    offer::Offer,
    subject::Subject,
};
use crate::{
    live::{Live, Snapshot},
    transport::Stamp,
};

/// How often local files are looked at for changes.
pub const FILE_INTERVAL: Duration = Duration::from_millis(500);

/// It outlives reloads, and so do its update streams.
pub struct Publisher {
    keep_alive: Duration,
    current: watch::Sender<Option<Arc<Publication>>>,
    pub streams: Arc<Streams>,
}

impl Publisher {
    pub fn new(keep_alive: Duration) -> Self {
        Self {
            keep_alive,
            current: watch::Sender::default(),
            streams: Arc::default(),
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
        let mut changes = live.subscribe();
        let mut seen = None;
        loop {
            let snapshot = live.snapshot();
            if !Arc::ptr_eq(&snapshot.config, &config) {
                return;
            }
            let files = [&ucdn.advertisement, &ucdn.network_map];
            let stamps = files.map(|path| path.as_deref().map(Stamp::of));
            let hosts = snapshot.inputs.ucdn_hosts.get(&ucdn.name);
            let geo = &snapshot.inputs.geo;
            let is_current = seen
                .as_ref()
                .is_some_and(|(old_stamps, old_hosts, old_geo)| {
                    (&stamps, hosts) == (old_stamps, Option::as_ref(old_hosts))
                        && Arc::ptr_eq(geo, old_geo)
                });
            if !is_current {
                seen = Some((stamps, hosts.cloned(), Arc::clone(geo)));
                self.publish(&live, Arc::clone(&snapshot), index).await;
            }
            drop(snapshot);
            let _ = tokio::time::timeout(FILE_INTERVAL, changes.changed()).await;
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
