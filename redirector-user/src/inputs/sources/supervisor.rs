//! Keeping one task for each source of the current configuration.

use std::{path::PathBuf, sync::Arc};

use redirector_cdni::base::lock;
use redirector_routing::config::{
    Config,
    dcdn::{Dcdn, Fci},
    guard::Guard,
    tls::Access,
};

use super::{
    Sources, file, geo,
    intake::Intake,
    peer,
    raw::Source,
    report::Report,
    shared::{self, Lease, Shared},
};
use crate::live::Tasks;

/// Where one dCDN's advertisements go. It lasts as long as the dCDN keeps its source.
#[derive(Clone)]
pub struct Destination {
    pub intake: Arc<Intake>,
    /// In a fleet, for all but files.
    pub shared: Option<Arc<Shared>>,
}

#[derive(Default)]
pub struct Running {
    /// What the tasks have been matched to.
    config: Option<Arc<Config>>,
    dcdns: Tasks<(String, Settings)>,
    geo: Tasks<Vec<PathBuf>>,
}

type Settings = (Option<Source>, Option<Fci>, Access, Option<Guard>);

fn settings(dcdn: &Dcdn) -> Settings {
    (
        Source::of(dcdn),
        dcdn.fci.clone(),
        dcdn.access(),
        dcdn.guard,
    )
}

impl Sources {
    pub(super) fn supervise(self: &Arc<Self>, config: &Config) {
        for destination in config.dcdns.iter().filter_map(|dcdn| self.open(dcdn)) {
            destination.intake.inherit();
        }
        tokio::spawn(peer::cancel_unwanted(Arc::clone(&self.context)));
        let sources = Arc::clone(self);
        tokio::spawn(async move {
            loop {
                let config = sources.follow_config().await;
                sources.context.live.reloaded(&config).await;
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
    pub(super) async fn follow_config(&self) -> Arc<Config> {
        let running = &mut *self.running.lock().await;
        let config = Arc::clone(&self.context.live.current().config);
        if (running.config.as_ref()).is_some_and(|old| Arc::ptr_eq(old, &config)) {
            return config;
        }
        let wanted = |name: &str| config.dcdn(name).map(|dcdn| settings(dcdn));
        running
            .dcdns
            .stop(|(name, old)| wanted(name).as_ref() != Some(old))
            .await;
        lock(&self.destinations).retain(|name, destination| {
            let source = config.dcdn(name).and_then(|dcdn| Source::of(dcdn));
            let keep = source.as_ref() == Some(&destination.intake.source);
            if !keep {
                Report::withdraw(&self.context.live.reports, name);
                destination.intake.ledger.withdraw();
            }
            keep
        });
        for dcdn in &config.dcdns {
            let destination = self.open(dcdn);
            if let Some(Destination { intake, .. }) = &destination
                && intake.reconcile().await
            {
                running.dcdns.stop(|(name, _)| *name == dcdn.name).await;
            }
            let task = self.follow(Arc::clone(dcdn), destination);
            running
                .dcdns
                .start((dcdn.name.clone(), settings(dcdn)), task);
        }
        let paths = &config.geo.databases;
        running.geo.stop(|old| old != paths).await;
        let task = geo::follow(Arc::clone(&self.geo), paths.clone());
        running.geo.start(paths.clone(), task);
        Arc::clone(running.config.insert(config))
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

    fn follow(
        &self,
        dcdn: Arc<Dcdn>,
        destination: Option<Destination>,
    ) -> impl Future<Output = ()> + use<> {
        let (fleet, drains) = (self.fleet.clone(), Arc::clone(&self.drains));
        let weights = Arc::clone(&self.weights);
        async move {
            let advertisements = async {
                if let Some(destination) = &destination {
                    tokio::join!(
                        destination.follow(&dcdn),
                        destination.intake.ledger.keep_stored()
                    );
                }
            };
            let orders = async {
                if let Some(fleet) = &fleet {
                    tokio::join!(
                        shared::order::follow(fleet, &drains, &dcdn.name),
                        shared::order::follow(fleet, &weights, &dcdn.name)
                    );
                }
            };
            tokio::join!(advertisements, orders);
        }
    }
}

impl Destination {
    async fn follow(&self, dcdn: &Dcdn) {
        let (intake, Some(fci)) = (&self.intake, &dcdn.fci) else {
            return;
        };
        if let Some(path) = &fci.file {
            return file::follow(intake, path).await;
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
        tokio::join!(
            intake.watch_age(dcdn),
            shared.follow(),
            shared.rulings.follow(),
            take_turns
        );
    }
}
