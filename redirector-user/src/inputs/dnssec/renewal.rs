//! Asks for a new table when signatures are due or a key's time has come, and warns of what ends soon.

use std::{collections::BTreeSet, sync::Arc, time::Duration};

use redirector_routing::keys::show_time;
use tokio::time::{Instant, timeout};

use super::keys;
use crate::live::{Live, Snapshot, state::unix_now};

/// The wall clock may be set, so no timer can wait for a time of day.
const LOOK: Duration = Duration::from_secs(1);
const RETRY: Duration = Duration::from_secs(10);
const SUBJECT: &str = "renewal";
/// By then, renewal has failed for a day.
const SHORT: u64 = 4 * 86_400;

pub async fn run(live: Arc<Live>) {
    let (mut changes, mut standing) = (live.subscribe(), BTreeSet::new());
    let mut next_try = Instant::now();
    loop {
        if !live.current().table.signed.is_stale(unix_now()) {
            live.reports.clear_warning(SUBJECT);
        } else if Instant::now() >= next_try {
            let outcome = live.update(|_| {}).await;
            next_try = Instant::now() + if outcome.is_ok() { LOOK } else { RETRY };
            if let Err(cause) = outcome {
                let warning =
                    format!("signatures cannot be renewed, and no key changes its role: {cause}");
                live.reports.warn(SUBJECT, warning);
            }
        }
        // Each is its own subject, so that it is logged once.
        let current = warnings(&live.current(), unix_now());
        for gone in standing.difference(&current) {
            live.reports.clear_warning(gone);
        }
        for new in current.difference(&standing) {
            live.reports.warn(new, new.clone());
        }
        standing = current;
        let _ = timeout(LOOK, changes.changed()).await;
    }
}

fn warnings(snapshot: &Snapshot, now: u64) -> BTreeSet<String> {
    let zones = snapshot.table.signed.zones();
    let expiring = zones.filter(|zone| zone.expires < now + SHORT).map(|zone| {
        let time = show_time(zone.expires);
        format!(
            "{} gets SERVFAIL from {time}, unless its signatures are renewed",
            zone.apex
        )
    });
    expiring
        .chain(keys::warnings(&snapshot.zones, now))
        .collect()
}
