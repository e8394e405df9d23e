//! Reads all that a table is made from, in the same way for every command.

use std::{path::Path, sync::Arc};

use redirector_routing::config::Config;

use crate::{
    inputs::{
        dnssec, monitor,
        sources::{self, Purpose},
        transfers,
    },
    live::{Draft, Reports, Snapshot},
    peers::{downstream, ri},
    servers::{dns, http, peering},
};

/// A table made without a running agent, without privileges, and without writing anything.
pub struct Offline {
    pub snapshot: Snapshot,
    pub warnings: Vec<String>,
}

pub fn offline(path: &Path, purpose: Purpose) -> anyhow::Result<Offline> {
    let (reports, mut draft) = (Reports::default(), Draft::new(Config::load(path)?)?);
    inputs(&mut draft, &reports, purpose)?;
    let snapshot = first_snapshot(draft, &reports, purpose)?;
    let warnings = reports
        .warnings()
        .into_iter()
        .chain(snapshot.table.warnings.iter().cloned())
        .collect();
    Ok(Offline { snapshot, warnings })
}

pub(super) fn inputs(draft: &mut Draft, reports: &Reports, purpose: Purpose) -> anyhow::Result<()> {
    if purpose.is_strict() {
        for check in [
            dns::check_secrets,
            http::check,
            peering::check,
            monitor::check,
            ri::check,
        ] {
            check(&draft.config)?;
        }
    }
    if matches!(purpose, Purpose::Start | Purpose::Reload) {
        // First, as a fleet's secret replaces the node's own.
        dns::load_secrets(draft)?;
    }
    transfers::load(draft, reports, purpose)?;
    dnssec::load(draft, reports, purpose);
    sources::load(draft, reports, purpose)?;
    downstream::load(draft, reports, purpose)?;
    ri::load(draft, reports, purpose);
    Ok(())
}

/// `read` was made from `before`, and `draft` is what has become of `before` since. Drains, health and
/// capacity stay as they are now, and so does whatever a running source has delivered.
pub(super) fn merge(draft: &mut Draft, before: &Draft, read: &Draft) {
    let Draft {
        config,
        zones,
        inputs,
        cookie_secrets,
    } = read;
    // A transfer may have come meanwhile. If it does not fit, its follower finds the zone behind.
    let current = zones.with_transfers(config, draft.zones.transfers());
    draft.zones = current.unwrap_or_else(|_| Arc::clone(zones));
    draft.config = Arc::clone(config);
    if *cookie_secrets != before.cookie_secrets {
        draft.cookie_secrets = *cookie_secrets;
    }
    // Their followers start afresh after a reload.
    draft.inputs.ucdn_hosts.clone_from(&inputs.ucdn_hosts);
    sources::merge(draft, before, read);
}

/// An advertisement that reads well but cannot be compiled must not keep the router from starting.
pub(super) fn first_snapshot(
    mut draft: Draft,
    reports: &Reports,
    purpose: Purpose,
) -> anyhow::Result<Snapshot> {
    let store = (purpose != Purpose::Check).then(|| purpose.store(&draft.config));
    let compile = |draft: &Draft| {
        let mut draft = draft.clone();
        monitor::prime(&mut draft, store.as_ref(), reports);
        Snapshot::first(draft)
    };
    match compile(&draft) {
        Err(_) if !purpose.is_strict() => {
            sources::screen(&mut draft, reports, purpose, |draft| {
                compile(draft).map(drop)
            })?;
            compile(&draft)
        }
        compiled => compiled,
    }
}
