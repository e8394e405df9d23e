//! Counts the addresses that each dCDN offers to take, and those that it wins.
//!
//! The routing rules run once more on a table's atoms, so this costs one pass over the ranges.

use std::{cell::OnceCell, collections::BTreeMap};

use crate::{
    compiler::{
        choose::Situation,
        groups::{self, Group},
        inputs::Inputs,
        model::{CompileCache, Model},
        overlay::Overlay,
    },
    config::Config,
    reach::{Addresses, ByHost, Counts, Offered, Reach},
    table::Service,
    zone::Zones,
};

pub struct Survey<'a> {
    model: Model<'a>,
    parts: Vec<Part<'a>>,
}

struct Part<'a> {
    group: Group,
    overlay: &'a Overlay,
    /// By atom.
    sizes: OnceCell<Vec<Addresses>>,
}

/// Some atoms of each part.
type Marks = Vec<Vec<bool>>;

impl CompileCache {
    /// The inputs must be those that this was compiled from.
    pub fn survey<'a>(
        &'a self,
        config: &'a Config,
        zones: &Zones,
        inputs: &'a Inputs,
    ) -> anyhow::Result<Survey<'a>> {
        let model = Model::new(config, zones, inputs, self)?;
        let parts = groups::group(&model).into_iter().zip(&self.overlays);
        let parts = parts.map(|(group, overlay)| Part {
            group,
            overlay,
            sizes: OnceCell::new(),
        });
        let parts = parts.collect();
        Ok(Survey { model, parts })
    }
}

impl<'a> Survey<'a> {
    pub fn offered(&self, name: &str) -> Option<Offered> {
        let Model {
            candidates, hosts, ..
        } = &self.model;
        let dcdn = (candidates.dcdns.iter()).position(|it| it.config.name == name)? as u16;
        let (mut counts, mut marks) = (vec![Counts::default(); hosts.profiles.len()], self.marks());
        self.visit(|situation, part, profile, atom| {
            if situation.profile.dcdns.contains(&dcdn) && situation.is_offered(dcdn) {
                counts[profile][situation.service as usize] += self.parts[part].sizes()[atom];
                marks[part][atom] = true;
            }
        });
        let patterns = hosts.entries.iter().map(|entry| entry.pattern.clone());
        Some(Offered {
            by_host: ByHost::new(patterns.zip(hosts.profile_of.iter().copied()), counts),
            total: self.count(&marks),
        })
    }

    /// By the dCDN's name.
    pub fn reach(&self) -> BTreeMap<String, Reach> {
        let candidates = &self.model.candidates;
        let mut offered = vec![self.marks(); candidates.dcdns.len()];
        let (mut won, mut shares) = (offered.clone(), Vec::new());
        self.visit(|situation, part, _, atom| {
            for &dcdn in &situation.profile.dcdns {
                let mark = &mut offered[usize::from(dcdn)][part][atom];
                *mark = *mark || situation.is_offered(dcdn);
            }
            situation.choose(&mut shares);
            for &(offer, _) in shares.iter().filter(|&&(_, amount)| amount > 0) {
                won[candidates.offers[offer as usize].0][part][atom] = true;
            }
        });
        let marks = offered.iter().zip(&won);
        let reach = marks.map(|(offered, won)| Reach {
            offered: self.count(offered),
            won: self.count(won),
        });
        let names = candidates.dcdns.iter().map(|it| it.config.name.clone());
        names.zip(reach).collect()
    }

    /// Gives each situation with the positions of its part, profile and atom.
    fn visit(&self, mut visit: impl FnMut(Situation<'_, 'a>, usize, usize, usize)) {
        let model = &self.model;
        for (part, Part { group, overlay, .. }) in self.parts.iter().enumerate() {
            for &id in &group.profiles {
                let profile = &model.hosts.profiles[id as usize];
                for service in Service::ALL.into_iter().filter(|&it| profile.steers(it)) {
                    for (at, atom) in overlay.atoms.iter().enumerate() {
                        let situation = Situation {
                            model,
                            profile,
                            atom,
                            service,
                        };
                        visit(situation, part, id as usize, at);
                    }
                }
            }
        }
    }

    fn marks(&self) -> Marks {
        let none = |part: &Part| vec![false; part.overlay.atoms.len()];
        self.parts.iter().map(none).collect()
    }

    fn count(&self, marks: &Marks) -> Addresses {
        let parts = self.parts.iter().zip(marks);
        let parts: Vec<_> = parts.filter(|(_, marks)| marks.contains(&true)).collect();
        if let [(part, marks)] = parts[..] {
            let sizes = part.sizes().iter().zip(marks);
            return sizes.filter(|(_, is)| **is).map(|(&size, _)| size).sum();
        }
        Addresses::in_any(parts.into_iter().flat_map(|(part, marks)| {
            let ranges = part.overlay.map.ranges();
            ranges.filter_map(move |(range, atom)| marks[atom as usize].then_some(range))
        }))
    }
}

impl Part<'_> {
    fn sizes(&self) -> &[Addresses] {
        let Overlay { map, atoms, .. } = self.overlay;
        (self.sizes).get_or_init(|| Addresses::by_value(map, atoms.len()))
    }
}
