//! Where advertisements, drains and geo databases come from.
//!
//! [`load`] fills a draft from this machine. [`start`] then runs one task for each source, and each
//! hands what it gets to its dCDN's `Slot`.

mod age;
mod context;
mod drains;
mod edition;
mod file;
mod geo;
mod load;
mod metrics;
mod push;
mod report;
mod slot;
mod watch;

use std::{
    collections::BTreeMap,
    path::PathBuf,
    sync::{Arc, Mutex},
};

use anyhow::ensure;
use tokio_util::task::AbortOnDropHandle;

use self::{
    context::Context,
    drains::{Drain, Drains},
    edition::Source,
    report::Report,
    slot::Slot,
    watch::Watcher,
};
pub use self::{
    load::{Purpose, load},
    push::PushError,
};
pub use crate::fleet::FleetStatus;
use crate::{
    base::lock,
    config::{Config, dcdn::Dcdn},
    live::Live,
    state::Store,
};

pub struct Sources {
    context: Arc<Context>,
    drains: Arc<Drains>,
    watcher: Arc<Watcher>,
    slots: Mutex<BTreeMap<String, Arc<Slot>>>,
    tasks: tokio::sync::Mutex<Tasks>,
}

/// The running tasks, each with the part of the configuration that it was started for.
#[derive(Default)]
struct Tasks {
    config: Option<Arc<Config>>,
    dcdns: BTreeMap<String, (Arc<Dcdn>, AbortOnDropHandle<()>)>,
    geo: Option<(Vec<PathBuf>, AbortOnDropHandle<()>)>,
}

/// Starts to follow every source, also through reloads. Call it inside tokio, after [`load`].
pub fn start(live: &Arc<Live>) -> anyhow::Result<Arc<Sources>> {
    let config = Arc::clone(&live.current().config);
    let context = Arc::new(Context {
        live: Arc::clone(live),
        store: Store::new(&config.state_dir),
        disk: tokio::sync::Mutex::default(),
    });
    let slots = config.dcdns.iter().filter_map(|dcdn| {
        let slot = Slot::new(&context, &dcdn.name, Source::of(dcdn)?);
        slot.inherit();
        Some((dcdn.name.clone(), slot))
    });
    let sources = Arc::new(Sources {
        slots: Mutex::new(slots.collect()),
        drains: Drains::new(&context),
        watcher: Watcher::new(),
        tasks: tokio::sync::Mutex::default(),
        context,
    });
    metrics::register(&sources);
    let (supervisor, mut generations) = (Arc::clone(&sources), live.subscribe());
    tokio::spawn(async move {
        supervisor.follow_config().await;
        while generations.changed().await.is_ok() {
            supervisor.follow_config().await;
        }
    });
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
    /// Takes a dCDN out or back, and returns once that is stored and live.
    pub async fn set_drained(&self, name: &str, drained: bool) -> anyhow::Result<()> {
        let known = self.context.live.current().config.dcdn(name).is_some();
        ensure!(known, "there is no dCDN {name:?}; `status` lists them");
        self.drains.set(name, Drain { drained, serial: 0 }).await
    }

    /// The nodes of the fleet, and what each serves.
    pub async fn fleet_status(&self) -> anyhow::Result<FleetStatus> {
        anyhow::bail!("this router is in no fleet: its configuration has no [fleet]")
    }

    /// A dCDN's slot under the current configuration, even right after a reload.
    async fn slot(&self, name: &str) -> Option<Arc<Slot>> {
        self.follow_config().await;
        lock(&self.slots).get(name).cloned()
    }

    fn slots(&self) -> Vec<Arc<Slot>> {
        lock(&self.slots).values().cloned().collect()
    }

    /// Starts and stops tasks to match the configuration. Unchanged sources run on undisturbed.
    async fn follow_config(&self) {
        let mut tasks = self.tasks.lock().await;
        let config = Arc::clone(&self.context.live.current().config);
        if (tasks.config.as_ref()).is_some_and(|old| Arc::ptr_eq(old, &config)) {
            return;
        }
        lock(&self.slots).retain(|name, slot| {
            let source = config.dcdn(name).and_then(|dcdn| Source::of(dcdn));
            let keep = source.as_ref() == Some(&slot.source);
            if !keep {
                tasks.dcdns.remove(name);
                Report::withdraw(&self.context.live.board, name);
            }
            keep
        });
        tasks.dcdns.retain(|name, _| config.dcdn(name).is_some());
        for dcdn in &config.dcdns {
            let slot = Source::of(dcdn).map(|source| {
                let new = || Slot::new(&self.context, &dcdn.name, source);
                Arc::clone(
                    lock(&self.slots)
                        .entry(dcdn.name.clone())
                        .or_insert_with(new),
                )
            });
            let replaced = match &slot {
                Some(slot) => slot.reconcile().await,
                None => false,
            };
            let alike =
                |(old, _): &(Arc<Dcdn>, _)| old.fci == dcdn.fci && old.access() == dcdn.access();
            if replaced || !tasks.dcdns.get(&dcdn.name).is_some_and(alike) {
                let task = spawn(self.follow(Arc::clone(dcdn), slot));
                tasks
                    .dcdns
                    .insert(dcdn.name.clone(), (Arc::clone(dcdn), task));
            }
        }
        let paths = &config.geo.databases;
        if tasks.geo.as_ref().map(|(old, _)| old) != Some(paths) {
            let (context, watcher) = (Arc::clone(&self.context), Arc::clone(&self.watcher));
            let task = spawn(geo::follow(context, paths.clone(), watcher));
            tasks.geo = Some((paths.clone(), task));
        }
        tasks.config = Some(config);
    }

    fn follow(&self, dcdn: Arc<Dcdn>, slot: Option<Arc<Slot>>) -> impl Future<Output = ()> + use<> {
        let watcher = Arc::clone(&self.watcher);
        async move {
            let (Some(slot), Some(fci)) = (&slot, &dcdn.fci) else {
                return;
            };
            match &fci.file {
                Some(path) => file::follow(slot, path, &watcher).await,
                None => slot.watch_age(&dcdn).await,
            }
        }
    }
}

fn spawn(task: impl Future<Output = ()> + Send + 'static) -> AbortOnDropHandle<()> {
    AbortOnDropHandle::new(tokio::spawn(task))
}
