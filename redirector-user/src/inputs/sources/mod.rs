//! Where advertisements, drains and geo databases come from.
//!
//! [`load`] fills a draft from this machine. [`start`] then runs one task for each source, and each
//! hands what it gets to its dCDN's `Intake`: directly, or in a fleet by way of `shared`.

mod age;
mod context;
mod delivery;
mod drains;
mod file;
mod geo;
mod guard;
mod intake;
mod load;
mod metrics;
mod peer;
mod push;
mod raw;
mod report;
mod review;
mod shared;
mod supervisor;

use std::{
    collections::BTreeMap,
    sync::{Arc, Mutex},
};

use anyhow::{Context as _, ensure};
use redirector_routing::config::Config;

use self::{
    context::Context,
    drains::{Drain, Drains},
    guard::GeoLedger,
    supervisor::{Destination, Running},
};
pub use self::{
    delivery::Taken,
    geo::read_again as read_geo_again,
    load::{Purpose, load, merge, screen},
    review::{Decided, Diff, History},
};
pub use crate::inputs::fleet::FleetStatus;
use crate::{
    inputs::fleet::Fleet,
    live::{Live, state::Store},
};

pub struct Sources {
    context: Arc<Context>,
    drains: Arc<Drains>,
    geo: Arc<GeoLedger>,

    fleet: Option<Arc<Fleet>>,
    destinations: Mutex<BTreeMap<String, Destination>>,
    running: tokio::sync::Mutex<Running>,
}

/// Starts to follow every source, also through reloads. Call it inside tokio, after [`load`].
pub fn start(live: &Arc<Live>) -> anyhow::Result<Arc<Sources>> {
    let config = Arc::clone(&live.current().config);
    let context = Arc::new(Context {
        live: Arc::clone(live),
        store: Store::new(&config.state_dir),
        disk: tokio::sync::Mutex::default(),
    });
    let fleet = config.fleet.as_ref().map(|fleet| Fleet::start(fleet, live));
    if let Some(fleet) = &fleet {
        tokio::spawn(shared::status::announce(fleet.clone(), live.clone()));
        tokio::spawn(shared::cookie::follow(fleet.clone(), context.clone()));
    }
    let sources = Arc::new(Sources {
        drains: Drains::new(&context),
        geo: GeoLedger::open(&context),

        fleet,
        destinations: Mutex::default(),
        running: tokio::sync::Mutex::default(),
        context,
    });
    metrics::register(&sources);
    sources.supervise(&config);
    Ok(sources)
}

/// The keys of ours that differ, and that a reload cannot apply.
pub fn restart_keys(old: &Config, new: &Config) -> Vec<&'static str> {
    let keys = [
        ("state-dir", old.state_dir != new.state_dir),
        ("fleet", old.fleet != new.fleet),
    ];
    let changed = keys.into_iter().filter(|&(_, changed)| changed);
    changed.map(|(key, _)| key).collect()
}

impl Sources {
    /// Takes a dCDN out or back, in the whole fleet, and returns once that is stored and live here.
    pub async fn set_drained(&self, name: &str, drained: bool) -> anyhow::Result<()> {
        let known = self.context.live.current().config.dcdn(name).is_some();
        ensure!(known, "there is no dCDN {name:?}; `status` lists them");
        match &self.fleet {
            Some(fleet) => shared::drain::set(fleet, &self.drains, name, drained).await,
            None => self.drains.set(name, Drain { drained, serial: 0 }).await,
        }
    }

    /// The nodes of the fleet, and what each serves.
    pub async fn fleet_status(&self) -> anyhow::Result<FleetStatus> {
        let fleet = self.fleet.as_ref();
        let fleet =
            fleet.context("this router is in no fleet: its configuration has no [fleet]")?;
        let shared = self.destinations().into_iter().filter_map(|it| it.shared);
        shared::status::gather(fleet, &self.context.live, &shared.collect::<Vec<_>>()).await
    }
}
