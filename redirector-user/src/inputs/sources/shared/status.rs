//! Telling the fleet what this node serves, and asking what the others do.

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use super::{Shared, order};
use crate::{
    inputs::{
        fleet::{Fleet, FleetStatus, Served},
        sources::{
            orders::{Drain, Weights},
            report::Report,
        },
    },
    live::Live,
};

pub async fn announce(fleet: Arc<Fleet>, live: Arc<Live>) {
    let mut generations = live.subscribe();
    loop {
        let current = live.snapshot();
        let served = current.config.dcdns.iter().map(|dcdn| {
            let state = current.inputs.dcdns.get(&dcdn.name);
            let served = Served {
                version: Report::posted(&live.reports, &dcdn.name).and_then(|it| it.version),
                drained: state.is_some_and(|state| state.drained),
                weights: state.and_then(|state| Weights::of(state).digest()),
            };
            (dcdn.name.clone(), served)
        });
        fleet.announce(served.collect());
        drop(current);
        // A version is reported just after its table, and may change without one.
        let _ = tokio::time::timeout(fleet.beat(), generations.changed()).await;
        tokio::time::sleep(Duration::from_millis(100)).await;
    }
}

pub async fn gather(
    fleet: &Fleet,
    live: &Live,
    shared: &[Arc<Shared>],
) -> anyhow::Result<FleetStatus> {
    let (mut dcdns, mut followers) = (BTreeMap::<_, Served>::new(), BTreeMap::new());
    for dcdn in &live.snapshot().config.dcdns {
        let served = dcdns.entry(dcdn.name.clone()).or_default();
        served.drained = order::current::<Drain>(fleet, &dcdn.name).drained;
        served.weights = order::current::<Weights>(fleet, &dcdn.name).digest();
    }
    for shared in shared {
        let (name, entry) = (&shared.intake.name, shared.watch().current());
        let entry = entry.unwrap_or_default();
        dcdns.entry(name.clone()).or_default().version = entry.published.map(|it| it.label.version);
        followers.extend(entry.holder.map(|holder| (name.clone(), holder.node)));
    }
    Ok(FleetStatus {
        nodes: fleet.nodes(&dcdns).await?,
        dcdns,
        followers,
    })
}
