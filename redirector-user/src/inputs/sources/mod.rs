//! Where advertisements, drains, weights and geo databases come from.
//!
//! [`load`] fills a draft from this machine. [`start`] then runs one task for each source, and each
//! hands what it gets to its dCDN's `Intake`: directly, or in a fleet by way of `shared`.

mod age;
mod context;
mod delivery;
mod file;
mod geo;
mod guard;
mod intake;
mod load;
mod metrics;
mod orders;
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

use anyhow::Context as _;
use redirector_routing::config::{Config, dcdn::Dcdn};

use self::{
    context::Context,
    guard::GeoLedger,
    orders::{Drain, Order, Orders},
    supervisor::{Destination, Running},
};
pub use self::{
    delivery::Taken,
    geo::read_again as read_geo_again,
    load::{Purpose, load, merge, screen},
    orders::{WeightChange, Weighted, Weights},
    review::{Decided, Diff, History},
};
pub use crate::inputs::fleet::FleetStatus;
use crate::{
    inputs::fleet::Fleet,
    live::{Live, state::Store},
};

pub struct Sources {
    context: Arc<Context>,
    drains: Arc<Orders<Drain>>,
    weights: Arc<Orders<Weights>>,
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
        drains: Orders::new(&context),
        weights: Orders::new(&context),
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
        self.dcdn(name)?;
        let edit = move |drain: &mut Drain| {
            drain.drained = drained;
            Ok(())
        };
        self.order(&self.drains, name, edit).await
    }

    /// Sets a weight or takes it back, in the same way.
    pub async fn set_weight(&self, change: WeightChange) -> anyhow::Result<Weighted> {
        let (dcdn, live) = (self.dcdn(&change.dcdn)?, &self.context.live);
        change.check(&live.snapshot())?;
        let wanted = change.clone();
        let edit = move |weights: &mut Weights| wanted.make(weights);
        self.order(&self.weights, &dcdn.name, edit).await?;
        Ok(change.outcome(&dcdn, &live.snapshot()))
    }

    fn dcdn(&self, name: &str) -> anyhow::Result<Arc<Dcdn>> {
        let dcdn = self.context.live.current().config.dcdn(name).cloned();
        dcdn.with_context(|| format!("there is no dCDN {name:?}; `status` lists them"))
    }

    async fn order<T: Order>(
        &self,
        orders: &Arc<Orders<T>>,
        name: &str,
        edit: impl Fn(&mut T) -> anyhow::Result<()> + Send + 'static,
    ) -> anyhow::Result<()> {
        match &self.fleet {
            Some(fleet) => shared::order::edit(fleet, orders, name, edit).await,
            None => orders.edit(name, edit).await,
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
