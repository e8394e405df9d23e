//! Keeping one task for each source of the current configuration.

use std::{collections::BTreeMap, path::PathBuf, sync::Arc};

use redirector_cdni::base::lock;
use redirector_routing::config::{Config, dcdn::Dcdn};
use tokio_util::task::AbortOnDropHandle;

use super::{
    Sources, file, geo,
    intake::Intake,
    peer,
    raw::Source,
    report::Report,
    shared::{self, Lease, Shared},
    watch::Watcher,
};

/// Where one dCDN's advertisements go. It lasts as long as the dCDN keeps its source.
#[derive(Clone)]
pub struct Destination {
    pub intake: Arc<Intake>,
    /// In a fleet, for all but files.
    pub shared: Option<Arc<Shared>>,
}

/// The running tasks, each with the part of the configuration that it was started for.
#[derive(Default)]
pub struct Tasks {
    config: Option<Arc<Config>>,
    dcdns: BTreeMap<String, (Arc<Dcdn>, AbortOnDropHandle<()>)>,
    geo: Option<(Vec<PathBuf>, AbortOnDropHandle<()>)>,
}

impl Sources {
    pub(super) fn supervise(self: &Arc<Self>, config: &Config) {
        for destination in config.dcdns.iter().filter_map(|dcdn| self.open(dcdn)) {
            destination.intake.inherit();
        }
        let (sources, mut generations) = (Arc::clone(self), self.context.live.subscribe());
        tokio::spawn(async move {
            sources.follow_config().await;
            while generations.changed().await.is_ok() {
                sources.follow_config().await;
            }
        });
    }

    /// A dCDN's destination under the current configuration, even right after a reload.
    pub(super) async fn destination(&self, name: &str) -> Option<Destination> {
        self.follow_config().await;
        lock(&self.destinations).get(name).cloned()
    }

    pub(super) fn destinations(&self) -> Vec<Destination> {
        lock(&self.destinations).values().cloned().collect()
    }

    /// Starts and stops tasks to match the configuration. Unchanged sources run on undisturbed.
    async fn follow_config(&self) {
        let mut tasks = self.tasks.lock().await;
        let config = Arc::clone(&self.context.live.current().config);
        if (tasks.config.as_ref()).is_some_and(|old| Arc::ptr_eq(old, &config)) {
            return;
        }
        tasks.dcdns.retain(|name, _| config.dcdn(name).is_some());
        lock(&self.destinations).retain(|name, destination| {
            let source = config.dcdn(name).and_then(|dcdn| Source::of(dcdn));
            let keep = source.as_ref() == Some(&destination.intake.source);
            if !keep {
                tasks.dcdns.remove(name);
                Report::withdraw(&self.context.live.reports, name);
            }
            keep
        });
        for dcdn in &config.dcdns {
            let destination = self.open(dcdn);
            let replaced = match &destination {
                Some(destination) => destination.intake.reconcile().await,
                None => false,
            };
            let old = tasks.dcdns.get(&dcdn.name).map(|(old, _)| old);
            if replaced
                || old.is_none_or(|old| old.fci != dcdn.fci || old.access() != dcdn.access())
            {
                let task = (Arc::clone(dcdn), self.spawn(dcdn, destination));
                tasks.dcdns.insert(dcdn.name.clone(), task);
            }
        }
        let paths = &config.geo.databases;
        if tasks.geo.as_ref().map(|(old, _)| old) != Some(paths) {
            let (context, watcher) = (Arc::clone(&self.context), Arc::clone(&self.watcher));
            let task = tokio::spawn(geo::follow(context, paths.clone(), watcher));
            tasks.geo = Some((paths.clone(), AbortOnDropHandle::new(task)));
        }
        tasks.config = Some(config);
    }

    fn open(&self, dcdn: &Dcdn) -> Option<Destination> {
        let source = Source::of(dcdn)?;
        let mut destinations = lock(&self.destinations);
        let destination = destinations.entry(dcdn.name.clone()).or_insert_with(|| {
            let intake = Intake::new(&self.context, &dcdn.name, source);
            let fleet = self.fleet.as_ref().filter(|_| !intake.is_file());
            let shared = fleet.map(|fleet| Shared::new(fleet, &intake));
            Destination { intake, shared }
        });
        Some(destination.clone())
    }

    fn spawn(&self, dcdn: &Arc<Dcdn>, destination: Option<Destination>) -> AbortOnDropHandle<()> {
        let (dcdn, watcher) = (Arc::clone(dcdn), Arc::clone(&self.watcher));
        let (fleet, drains) = (self.fleet.clone(), Arc::clone(&self.drains));
        AbortOnDropHandle::new(tokio::spawn(async move {
            let advertisements = async {
                if let Some(destination) = &destination {
                    destination.follow(&dcdn, &watcher).await;
                }
            };
            let drain = async {
                if let Some(fleet) = &fleet {
                    shared::drain::follow(fleet, &drains, &dcdn.name).await;
                }
            };
            tokio::join!(advertisements, drain);
        }))
    }
}

impl Destination {
    async fn follow(&self, dcdn: &Dcdn, watcher: &Arc<Watcher>) {
        let (intake, Some(fci)) = (&self.intake, &dcdn.fci) else {
            return;
        };
        if let Some(path) = &fci.file {
            return file::follow(intake, path, watcher).await;
        }
        let Some(shared) = &self.shared else {
            tokio::join!(intake.watch_age(dcdn), peer::follow(intake, dcdn, None));
            return;
        };
        let take_turns = async {
            while peer::is_called(fci) {
                let lease = Lease::acquire(shared).await;
                tokio::select! {
                    () = lease.keep() => {}
                    () = peer::follow(intake, dcdn, Some(&lease)) => {}
                }
                // The others get the first chance.
                tokio::time::sleep(shared.fleet.beat()).await;
            }
        };
        tokio::join!(intake.watch_age(dcdn), shared.follow(), take_turns);
    }
}
