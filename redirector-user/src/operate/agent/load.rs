//! Reads all that a table is made from, in the same way for every command.

use std::path::Path;

use redirector_routing::config::Config;

use crate::{
    inputs::{
        monitor,
        sources::{self, Purpose},
    },
    live::{Board, Draft, Snapshot},
    peers::{downstream, ri},
    servers::{dns, http, peering},
};

/// A table made without a running agent, without privileges, and without writing anything.
pub struct Offline {
    pub snapshot: Snapshot,
    pub warnings: Vec<String>,
}

pub fn offline(path: &Path, purpose: Purpose) -> anyhow::Result<Offline> {
    let (board, mut draft) = (Board::default(), Draft::new(Config::load(path)?)?);
    inputs(&mut draft, &board, purpose)?;
    let snapshot = first_snapshot(draft, &board, purpose)?;
    let warnings = board
        .warnings()
        .into_iter()
        .chain(snapshot.table.warnings.iter().cloned())
        .collect();
    Ok(Offline { snapshot, warnings })
}

pub(super) fn inputs(draft: &mut Draft, board: &Board, purpose: Purpose) -> anyhow::Result<()> {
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
    sources::load(draft, board, purpose)?;
    downstream::load(draft, board, purpose)?;
    ri::load(draft, board, purpose);
    Ok(())
}

/// An advertisement that reads well but cannot be compiled must not keep the router from starting.
pub(super) fn first_snapshot(
    mut draft: Draft,
    board: &Board,
    purpose: Purpose,
) -> anyhow::Result<Snapshot> {
    let compile = |draft: &Draft| {
        let mut draft = draft.clone();
        monitor::prime(&mut draft);
        Snapshot::first(draft)
    };
    match compile(&draft) {
        Err(_) if !purpose.is_strict() => {
            sources::screen(&mut draft, board, purpose, |draft| compile(draft).map(drop))?;
            compile(&draft)
        }
        compiled => compiled,
    }
}
