//! Drains in a fleet.

use std::sync::Arc;

use tokio::time::sleep;

use super::{next_serial, stagger};
use crate::inputs::{
    fleet::{self, Fleet, Watch},
    sources::drains::{Drain, Drains},
};

pub fn watch(fleet: &Fleet, name: &str) -> Watch<Drain> {
    fleet.watch(&key(name))
}

/// Returns once the drain is in JetStream and live here.
pub async fn set(
    fleet: &Fleet,
    drains: &Arc<Drains>,
    name: &str,
    drained: bool,
) -> anyhow::Result<()> {
    let (key, own) = (key(name), drains.get(name).await);
    let change = fleet.modify(&key, |old: Option<Drain>| {
        let serial = next_serial(old.unwrap_or_default().serial.max(own.serial));
        Some(Drain { drained, serial })
    });
    match change.await? {
        Some(drain) => drains.set(name, drain).await,
        None => Ok(()),
    }
}

/// Keeps this node's drain of a dCDN and the fleet's in step.
pub async fn follow(fleet: &Fleet, drains: &Arc<Drains>, name: &str) {
    let (mut watch, subject) = (watch(fleet, name), format!("drain {name}"));
    loop {
        let outcome = match watch.next().await {
            Ok(shared) => step(fleet, drains, name, shared.unwrap_or_default()).await,
            Err(fleet::Error::Damaged(_)) => step(fleet, drains, name, Drain::default()).await,
            Err(cause) => Err(cause.into()),
        };
        let Err(cause) = outcome else {
            drains.reports().clear_warning(&subject);
            continue;
        };
        let warning = format!("dCDN {name}: its drain may not be the fleet's: {cause:#}");
        drains.reports().warn(&subject, warning);
        let _ = tokio::time::timeout(fleet.beat(), watch.next()).await;
        watch.repeat();
    }
}

async fn step(
    fleet: &Fleet,
    drains: &Arc<Drains>,
    name: &str,
    shared: Drain,
) -> anyhow::Result<()> {
    let mut own = drains.get(name).await;
    // A drain from before the fleet counts where the fleet has no word.
    own.serial = own.serial.max(own.drained.into());
    if shared.serial < own.serial {
        let is_ahead = |old: Option<Drain>| old.unwrap_or_default().serial < own.serial;
        // Mostly it is only the watch that is behind.
        if fleet.read(&key(name)).await.map_or(true, is_ahead) {
            sleep(stagger(fleet)).await;
        }
        let restore = |old| is_ahead(old).then_some(own);
        fleet.modify(&key(name), restore).await?;
    } else if shared != own {
        drains.set(name, shared).await?;
    }
    Ok(())
}

fn key(name: &str) -> String {
    fleet::key(&["drain", name])
}
