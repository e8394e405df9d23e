//! Drains and weights in a fleet.

use std::sync::Arc;

use tokio::time::sleep;

use super::{next_serial, stagger};
use crate::inputs::{
    fleet::{self, Fleet},
    sources::orders::{Numbered, Order, Orders},
};

/// The fleet's order for a dCDN, as last seen.
pub fn current<T: Order>(fleet: &Fleet, name: &str) -> T {
    let shared = fleet.watch::<Numbered<T>>(&key::<T>(name)).current();
    shared.unwrap_or_default().order
}

/// Returns once the edited order is in JetStream and live here. It is the fleet's latest that is
/// edited, so that weights which two nodes set at once for different hosts both stand.
pub async fn edit<T: Order>(
    fleet: &Fleet,
    orders: &Arc<Orders<T>>,
    name: &str,
    edit: impl Fn(&mut T) -> anyhow::Result<()>,
) -> anyhow::Result<()> {
    let (key, own, mut edited) = (key::<T>(name), own(orders, name).await, Ok(()));
    let change = fleet.modify(&key, |shared: Option<Numbered<T>>| {
        let shared = shared.filter(|shared| shared.serial >= own.serial);
        let mut new = shared.unwrap_or_else(|| own.clone());
        new.serial = next_serial(new.serial);
        edited = edit(&mut new.order);
        edited.is_ok().then_some(new)
    });
    match change.await? {
        Some(new) => orders.set(name, new).await,
        None => edited,
    }
}

/// Keeps this node's order for a dCDN and the fleet's in step.
pub async fn follow<T: Order>(fleet: &Fleet, orders: &Arc<Orders<T>>, name: &str) {
    let (mut watch, noun) = (fleet.watch(&key::<T>(name)), T::NOUN);
    let subject = format!("{noun} {name}");
    loop {
        let outcome = match watch.next().await {
            Ok(shared) => step(fleet, orders, name, shared.unwrap_or_default()).await,
            Err(fleet::Error::Damaged(_)) => step(fleet, orders, name, Numbered::default()).await,
            Err(cause) => Err(cause.into()),
        };
        let Err(cause) = outcome else {
            orders.reports().clear_warning(&subject);
            continue;
        };
        let warning = format!("dCDN {name}: its {noun} may not be the fleet's: {cause:#}");
        orders.reports().warn(&subject, warning);
        let _ = tokio::time::timeout(fleet.beat(), watch.next()).await;
        watch.repeat();
    }
}

async fn step<T: Order>(
    fleet: &Fleet,
    orders: &Arc<Orders<T>>,
    name: &str,
    shared: Numbered<T>,
) -> anyhow::Result<()> {
    let (key, own) = (key::<T>(name), own(orders, name).await);
    if shared.serial < own.serial {
        let is_ahead = |old: Option<Numbered<T>>| old.unwrap_or_default().serial < own.serial;
        // Mostly it is only the watch that is behind.
        if fleet.read(&key).await.map_or(true, is_ahead) {
            sleep(stagger(fleet)).await;
        }
        let restore = |old| is_ahead(old).then(|| own.clone());
        fleet.modify(&key, restore).await?;
    } else if shared != own {
        orders.set(name, shared).await?;
    }
    Ok(())
}

/// An order from before the fleet counts where the fleet has no word.
async fn own<T: Order>(orders: &Orders<T>, name: &str) -> Numbered<T> {
    let mut own = orders.get(name).await;
    own.serial = own.serial.max((own.order != T::default()).into());
    own
}

fn key<T: Order>(name: &str) -> String {
    fleet::key(&[T::NOUN, name])
}
