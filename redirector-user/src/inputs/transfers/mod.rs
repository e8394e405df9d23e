//! Zones that come from a primary.
//!
//! [`load`] fills a draft with the stored copies. Each zone then has a [`Follower`], which asks its
//! primaries by the SOA's timers or on a NOTIFY.

mod client;
mod follower;
mod key;
mod metrics;
mod stored;

use std::sync::{Arc, Mutex};

use foldhash::{HashMap, HashSet};
use redirector_cdni::base::{lock, name::Name};

pub use self::follower::Follower;
use self::follower::Shared;
use super::sources::Purpose;
use crate::live::{Draft, Live, Reports, Tasks};

/// Checks the key files, or takes the stored zones. A reload keeps the zones that are served.
pub fn load(draft: &mut Draft, reports: &Reports, purpose: Purpose) -> anyhow::Result<()> {
    let (config, store) = (&draft.config, purpose.store(&draft.config));
    let mut zones = config.zones.iter().filter(|zone| zone.primary.is_some());
    if purpose.is_strict() {
        return zones
            .try_for_each(|zone| zone.primary.iter().try_for_each(|it| key::of(it).map(drop)));
    }
    let stored: Vec<_> = zones
        .filter_map(|zone| stored::zone(&store, &zone.name, reports))
        .collect();
    let stored = stored
        .iter()
        .map(|(transfer, expired)| (transfer, *expired));
    if let Ok(zones) = draft.zones.with_transfers(config, stored.clone()) {
        draft.zones = zones;
        return Ok(());
    }
    for one in stored {
        match draft.zones.with_transfers(config, [one]) {
            Ok(zones) => draft.zones = zones,
            Err(cause) => stored::warn_unused(reports, &one.0.apex, &cause),
        }
    }
    Ok(())
}

pub struct Transfers {
    shared: Arc<Shared>,
    followers: Mutex<HashMap<Name, Arc<Follower>>>,
}

impl Transfers {
    pub fn new(live: &Arc<Live>) -> Arc<Self> {
        Arc::new(Self {
            shared: Arc::new(Shared::new(live)),
            followers: Mutex::default(),
        })
    }

    /// Keeps a follower running for each zone that has a primary, also through reloads.
    pub async fn follow(self: Arc<Self>) {
        let (live, mut tasks) = (&self.shared.live, Tasks::<Name>::default());
        loop {
            let config = Arc::clone(&live.current().config);
            let zones = config.zones.iter().filter(|zone| zone.primary.is_some());
            let wanted: HashSet<_> = zones.map(|zone| &zone.name).collect();
            tasks.stop(|apex| !wanted.contains(apex)).await;
            lock(&self.followers).retain(|apex, _| wanted.contains(apex));
            for &apex in &wanted {
                let mut followers = lock(&self.followers);
                let follower = followers.entry(apex.clone()).and_modify(|it| it.wake());
                let follower = follower.or_insert_with(|| Follower::new(&self.shared, apex));
                tasks.start(apex.clone(), Arc::clone(follower).run());
            }
            live.reloaded(&config).await;
        }
    }

    /// The follower of the zone with this apex, in lower-case wire form.
    pub fn follower(&self, apex: &[u8]) -> Option<Arc<Follower>> {
        lock(&self.followers).get(apex).cloned()
    }
}
