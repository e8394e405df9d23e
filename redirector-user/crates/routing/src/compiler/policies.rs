//! Applies each host's weights, last of all, so that hosts which differ only in them share their rows.

use anyhow::ensure;
use redirector_common::sticky::{self, Lot};

use super::{candidates::Candidates, choose::Pick, intern::Interner};
use crate::{
    config::host::Host,
    table::{Policy, Split},
};

/// Bounds the work and memory that differently weighted hosts times shapes take.
const MAX_SPLITS: usize = 8_000_000;

/// A pick without its target.
#[derive(PartialEq, Eq, Hash)]
struct Seat {
    dcdn: usize,
    tier: u8,
    keep: u8,
}

#[derive(PartialEq, Eq, Hash)]
struct Key {
    /// By dCDN.
    weights: Vec<u32>,
    sticky: bool,
    ecs: bool,
}

pub struct Policies<'m, 'a> {
    candidates: &'m Candidates<'a>,
    shapes: Interner<Vec<Seat>>,
    keys: Interner<Key>,
    /// By key.
    policies: Vec<Policy>,
    splits: Interner<Vec<Lot>>,
    made: usize,
}

impl<'m, 'a> Policies<'m, 'a> {
    pub fn new(candidates: &'m Candidates<'a>) -> Self {
        Self {
            candidates,
            shapes: Interner::default(),
            keys: Interner::default(),
            policies: Vec::new(),
            splits: Interner::default(),
            made: 0,
        }
    }

    /// Numbers alike the lineups that any weights divide alike.
    pub fn shape(&mut self, picks: &[Pick]) -> u32 {
        let seat = |pick: &Pick| Seat {
            dcdn: self.candidates.offers[pick.offer as usize].0,
            tier: pick.tier,
            keep: pick.keep,
        };
        self.shapes.id(picks.iter().map(seat).collect())
    }

    pub fn of(&mut self, host: &Host) -> usize {
        let dcdns = self.candidates.dcdns.iter();
        let id = self.keys.id(Key {
            weights: (dcdns.map(|it| it.state.weights.of(it.config, host))).collect(),
            sticky: host.sticky,
            ecs: host.ecs,
        });
        self.policies.resize_with(self.keys.len(), || Policy {
            splits: Vec::new(),
            sticky: host.sticky,
            ecs: host.ecs,
        });
        id as usize
    }

    /// Gives a policy a split for a shape.
    pub fn provide(&mut self, policy: usize, shape: u32) -> anyhow::Result<()> {
        let (splits, shape) = (&mut self.policies[policy].splits, shape as usize);
        if shape >= splits.len() {
            self.made += shape + 1 - splits.len();
            ensure!(
                self.made <= MAX_SPLITS,
                "differently weighted hosts times sets of dCDNs that share clients come to more than {MAX_SPLITS}; let hosts share their weights"
            );
            splits.resize(shape + 1, None);
        }
        if splits[shape].is_some() {
            return Ok(());
        }
        let mut lots = Vec::new();
        for tier in self.shapes[shape].chunk_by(|a, b| a.tier == b.tier) {
            lots.extend(tier.iter().map(|seat| Lot {
                weight: u64::from(seat.keep) * u64::from(self.keys[policy].weights[seat.dcdn]),
                seed: sticky::seed(&self.candidates.dcdns[seat.dcdn].config.name),
                tier: seat.tier.into(),
                keep: 0,
            }));
            if let Some((last, most)) = lots.last_mut().zip(tier.iter().map(|it| it.keep).max()) {
                last.keep = most.into();
            }
        }
        splits[shape] = Some(self.splits.id(lots));
        Ok(())
    }

    pub fn finish(self) -> (Vec<Policy>, Vec<Split>) {
        let splits = self.splits.into_values().into_iter().map(Split::new);
        (self.policies, splits.collect())
    }
}
