//! The last good copy of each zone, and when a primary last vouched for it.

use std::{
    net::SocketAddr,
    time::{Duration, SystemTime},
};

use anyhow::Result;
use redirector_cdni::base::name::Name;
use redirector_routing::zone::Transfer;
use serde::{Deserialize, Serialize};

use crate::live::{
    Reports,
    state::{Kind, Moment, Record, Store},
};

/// The body is that of a [`Transfer`].
const ZONES: Kind = Kind::new("zones", 1);
/// Apart from the zone, as it changes at each refresh.
const CHECKS: Kind = Kind::new("zone-checks", 1);

/// A primary's word that the zone is current.
#[derive(Clone, Copy)]
pub struct Check {
    pub primary: SocketAddr,
    time: Moment,
}

#[derive(Serialize, Deserialize)]
struct StoredCheck {
    primary: SocketAddr,
    /// Unix seconds.
    checked: u64,
}

#[derive(Serialize, Deserialize)]
struct StoredZone {
    /// For people; the body has it too.
    serial: u32,
}

impl Check {
    pub fn now(primary: SocketAddr) -> Self {
        let time = Moment::of(SystemTime::now());
        Self { primary, time }
    }

    pub fn age(&self) -> Duration {
        self.time.age()
    }
}

/// How long a zone may still be served.
pub fn time_left(transfer: &Transfer, check: Option<Check>) -> Duration {
    check.map_or(Duration::ZERO, |check| {
        transfer.expire.saturating_sub(check.age())
    })
}

/// With whether it has expired.
pub fn zone(store: &Store, apex: &Name, reports: &Reports) -> Option<(Transfer, bool)> {
    let record: Record<StoredZone> = store.read(ZONES, &apex.to_string(), reports)?;
    let transfer = Transfer::new(apex, record.body.into());
    let transfer = transfer
        .inspect_err(|cause| warn_unused(reports, apex, cause))
        .ok()?;
    let expired = time_left(&transfer, check(store, apex, reports)).is_zero();
    Some((transfer, expired))
}

pub fn check(store: &Store, apex: &Name, reports: &Reports) -> Option<Check> {
    let StoredCheck { primary, checked } = store.read(CHECKS, &apex.to_string(), reports)?.meta;
    let time = Moment::at(checked);
    Some(Check { primary, time })
}

/// The zone goes first, so that a crash can only make it seem older than it is.
pub fn save(store: &Store, apex: &Name, changed: Option<&Transfer>, check: Check) -> Result<()> {
    let name = apex.to_string();
    if let Some(transfer) = changed {
        let serial = transfer.serial.into_int();
        store.write(ZONES, &name, &StoredZone { serial }, transfer.body())?;
    }
    let check = StoredCheck {
        primary: check.primary,
        checked: check.time.seconds(),
    };
    store.write(CHECKS, &name, &check, b"")
}

/// Of the warning that the stored copy is not the one that is served.
pub fn subject(apex: &Name) -> String {
    format!("zone {apex} stored")
}

pub fn warn_unused(reports: &Reports, apex: &Name, cause: &anyhow::Error) {
    let warning = format!("the stored copy of the zone {apex} is not used: {cause:#}");
    reports.warn(&subject(apex), warning);
}
