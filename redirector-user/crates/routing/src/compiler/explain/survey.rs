//! Counts the addresses that each dCDN offers to take, and those that it wins.
//!
//! The routing rules run once more on a table's atoms, so this costs one pass over the ranges.

use std::{cell::OnceCell, collections::BTreeMap};

use redirector_cdni::base::prefix::Range;

use crate::{
    compiler::{
        atoms::Atom,
        choose::Situation,
        groups::{self, Group},
        hosts::Profile,
        inputs::Inputs,
        model::{CompileCache, Model},
        overlay::Overlay,
    },
    config::Config,
    reach::{Addresses, ByHost, Counts, Offered, Reach, Tally},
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

/// Where the answer to some questions is yes.
struct Findings {
    /// By question and part.
    tallies: Vec<Vec<Tally>>,
    /// For the first question, by profile.
    counts: Vec<Counts>,
}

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
        let findings = self.find(1, |situation, found| {
            if situation.profile.dcdns.contains(&dcdn) && situation.is_offered(dcdn) {
                found.push(0);
            }
        });
        let patterns = hosts.entries.iter().map(|entry| entry.pattern.clone());
        Some(Offered {
            total: self.count(&findings.tallies[0]),
            by_host: ByHost::new(
                patterns.zip(hosts.profile_of.iter().copied()),
                findings.counts,
            ),
        })
    }

    /// By the dCDN's name.
    pub fn reach(&self) -> BTreeMap<String, Reach> {
        let (candidates, mut picks) = (&self.model.candidates, Vec::new());
        let findings = self.find(2 * candidates.dcdns.len(), |situation, found| {
            let offered = (situation.profile.dcdns.iter()).filter(|&&it| situation.is_offered(it));
            found.extend(offered.map(|&dcdn| 2 * usize::from(dcdn)));
            situation.choose(&mut picks);
            let won = picks.iter().filter(|it| !it.stands_by);
            found.extend(won.map(|it| 2 * candidates.offers[it.offer as usize].0 + 1));
        });
        let reach = findings.tallies.chunks(2).map(|pair| Reach {
            offered: self.count(&pair[0]),
            won: self.count(&pair[1]),
        });
        let names = candidates.dcdns.iter().map(|it| it.config.name.clone());
        names.zip(reach).collect()
    }

    /// `ask` lists the numbers of the questions to which the answer is yes in a situation.
    fn find(
        &self,
        questions: usize,
        mut ask: impl FnMut(Situation<'_, 'a>, &mut Vec<usize>),
    ) -> Findings {
        let model = &self.model;
        let none = self
            .parts
            .iter()
            .map(|it| Tally::new(it.overlay.atoms.len()));
        let mut findings = Findings {
            tallies: vec![none.collect(); questions],
            counts: vec![Counts::default(); model.hosts.profiles.len()],
        };
        let mut ask =
            |profile: &Profile<'a>, service, (atom, own): (&Atom, &Atom), found: &mut Vec<_>| {
                found.clear();
                ask(
                    Situation {
                        model,
                        profile,
                        atom,
                        own,
                        service,
                    },
                    found,
                );
            };
        let (mut before, mut after) = (Vec::new(), Vec::new());
        let bases = (self.parts.iter().enumerate())
            .flat_map(|(at, part)| part.group.profiles.iter().map(move |&id| (at, part, id)));
        for (at, part, id) in bases {
            let (base, users) = (
                &model.patches.bases[id as usize],
                &model.patches.users[id as usize],
            );
            let services = || Service::ALL.into_iter().filter(|&it| base.steers(it));
            let (atoms, mut counts) = (&part.overlay.atoms, Counts::default());
            for service in services() {
                for (position, atom) in atoms.iter().enumerate() {
                    ask(base, service, (atom, atom), &mut before);
                    for &question in &before {
                        findings.tallies[question][at].votes[position] += users.len();
                    }
                    if before.contains(&0) {
                        counts[service as usize] += part.sizes()[position];
                    }
                }
            }
            for &id in users {
                let profile = &model.hosts.profiles[id as usize];
                findings.counts[id as usize] = counts;
                // It was cut without fault for the table.
                let cut =
                    (model.patches).cut((&model.hosts, &model.coverages), profile, part.overlay);
                let cut = cut.unwrap_or_default();
                for service in services() {
                    for &(range, pair) in &cut.pieces {
                        let (shared, own) = cut.pairs[pair as usize];
                        let (atom, own) = (&atoms[shared as usize], &cut.atoms[own as usize]);
                        ask(base, service, (atom, atom), &mut before);
                        ask(profile, service, (atom, own), &mut after);
                        findings.patch((at, id, service), (shared, range), &before, &after);
                    }
                }
            }
        }
        findings
    }

    /// `tallies` are by part.
    fn count(&self, tallies: &[Tally]) -> Addresses {
        let has_any = |it: &Tally| !it.added.is_empty() || it.votes.iter().any(|&votes| votes > 0);
        let parts = self.parts.iter().zip(tallies);
        let parts: Vec<_> = parts.filter(|(_, tally)| has_any(tally)).collect();
        if let [(part, tally)] = parts[..]
            && tally.added.is_empty()
            && tally.holes().is_empty()
        {
            let sizes = part.sizes().iter().zip(&tally.votes);
            return sizes
                .filter(|(_, votes)| **votes > 0)
                .map(|(&size, _)| size)
                .sum();
        }
        Addresses::in_any(
            (parts.into_iter()).flat_map(|(part, tally)| tally.ranges(&part.overlay.map)),
        )
    }
}

impl Findings {
    /// Notes where a profile's answers in a piece differ from its base's.
    fn patch(
        &mut self,
        (part, profile, service): (usize, u32, Service),
        (atom, range): (u32, Range),
        before: &[usize],
        after: &[usize],
    ) {
        for &question in before.iter().filter(|it| !after.contains(it)) {
            self.tallies[question][part].withdrawn.push((atom, range));
        }
        for &question in after.iter().filter(|it| !before.contains(it)) {
            self.tallies[question][part].added.push(range);
        }
        let count = &mut self.counts[profile as usize][service as usize];
        match (before.contains(&0), after.contains(&0)) {
            (true, false) => *count -= Addresses::from(range),
            (false, true) => *count += Addresses::from(range),
            _ => {}
        }
    }
}

impl Part<'_> {
    fn sizes(&self) -> &[Addresses] {
        let Overlay { map, atoms, .. } = self.overlay;
        (self.sizes).get_or_init(|| Addresses::by_value(map, atoms.len()))
    }
}
