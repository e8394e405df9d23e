//! Makes the table's routes, and merges atoms that every route treats alike into regions.

use std::sync::Arc;

use anyhow::ensure;
use foldhash::HashMap;
use redirector_cdni::base::range_map::RangeMap;
use redirector_common::image::MAX_REGIONS;

use super::{
    atoms::Atom, candidates::OfferId, choose::Situation, groups::Group, inputs::Slots,
    intern::Interner, model::Model, overlay::Overlay,
};
use crate::table::{Cell, Choice, Offer, Partition, Route, Service, Share, Target};

/// Bounds the work and memory that differently steered hosts times regions take.
const MAX_CELLS: usize = 32_000_000;

pub struct Routes<'m, 'a> {
    model: &'m Model<'a>,
    routes: Interner<Route>,
    partitions: Interner<Arc<Partition>>,
    choices: Interner<Vec<(OfferId, u32)>>,
    of_profile: HashMap<(u32, Service), usize>,
    cells_made: usize,
}

impl<'m, 'a> Routes<'m, 'a> {
    pub fn new(model: &'m Model<'a>) -> Self {
        Self {
            model,
            routes: Interner::default(),
            partitions: Interner::default(),
            choices: Interner::default(),
            of_profile: HashMap::default(),
            cells_made: 0,
        }
    }

    pub fn add(&mut self, group: &Group, overlay: &Overlay) -> anyhow::Result<()> {
        let Overlay { map, atoms, .. } = overlay;
        self.cells_made += atoms.len() * group.profiles.len();
        ensure!(
            self.cells_made <= MAX_CELLS && atoms.len() <= MAX_REGIONS as usize,
            "differently steered hosts times regions come to more than {MAX_CELLS}; let hosts share capabilities or footprints"
        );
        // HTTP has its own partition, so that it cannot narrow the scopes of DNS.
        for services in [&[Service::Dns][..], &[Service::Http, Service::Https]] {
            let mut rows = Interner::<Vec<Cell>>::default();
            let mut users = Vec::new();
            for &profile in &group.profiles {
                for &service in services {
                    match self.row(profile, service, atoms) {
                        Some(row) if self.is_uniform(&row) => {
                            let cells = vec![Cell {
                                by_source: false,
                                ..row[0]
                            }];
                            let route = self.routes.id(Route {
                                partition: None,
                                cells,
                            });
                            self.of_profile.insert((profile, service), route as usize);
                        }
                        Some(row) => users.push(((profile, service), rows.id(row))),
                        None => {}
                    }
                }
            }
            let routes = self.add_rows(map, rows.into_values());
            self.of_profile.extend(
                users
                    .into_iter()
                    .map(|(user, row)| (user, routes[row as usize])),
            );
        }
        Ok(())
    }

    pub fn of(&self, profile: u32, service: Service) -> Option<usize> {
        self.of_profile.get(&(profile, service)).copied()
    }

    pub fn finish(self, slots: &Slots) -> (Vec<Route>, Vec<Arc<Partition>>, Vec<Choice>) {
        let candidates = &self.model.candidates;
        let offer = |(dcdn, target): &(usize, Target)| {
            let dcdn = Arc::clone(candidates.dcdns[*dcdn].config);
            Arc::new(Offer {
                slot: slots.get(&dcdn.name).copied().unwrap_or(0),
                dcdn,
                target: target.clone(),
            })
        };
        let offers: Vec<_> = candidates.offers.iter().map(offer).collect();
        let share = |&(offer, amount): &(OfferId, u32)| Share {
            offer: Arc::clone(&offers[offer as usize]),
            amount,
        };
        let choices = self.choices.iter().map(|shares| Choice {
            shares: shares.iter().map(share).collect(),
        });
        (
            self.routes.into_values(),
            self.partitions.into_values(),
            choices.collect(),
        )
    }

    /// A cell for each atom, if the profile is steered for the service.
    fn row(&mut self, profile: u32, service: Service, atoms: &[Atom]) -> Option<Vec<Cell>> {
        let (model, mut shares) = (self.model, Vec::new());
        let profile = &model.hosts.profiles[profile as usize];
        let cell = |atom| {
            let situation = Situation {
                model,
                profile,
                atom,
                service,
            };
            situation.choose(&mut shares);
            Cell {
                choice: self.choices.id_of(&shares[..]),
                by_source: situation.steers_by_source(),
            }
        };
        profile
            .steers(service)
            .then(|| atoms.iter().map(cell).collect())
    }

    /// Whether nothing depends on the client. What a dCDN says when asked does.
    fn is_uniform(&self, row: &[Cell]) -> bool {
        let is_recursive = |&(offer, _): &(OfferId, u32)| {
            self.model.candidates.offers[offer as usize].1 == Target::Recursive
        };
        row.iter().all(|cell| cell.choice == row[0].choice)
            && !self.choices[row[0].choice as usize]
                .iter()
                .any(is_recursive)
    }

    /// Makes one partition for the rows, and gives each row's route.
    fn add_rows(&mut self, atoms: &Arc<RangeMap<u32>>, rows: Vec<Vec<Cell>>) -> Vec<usize> {
        let Some(first) = rows.first() else {
            return Vec::new();
        };
        let mut region_of = vec![0; first.len()];
        let mut regions = HashMap::default();
        for row in &rows {
            regions.clear();
            for (region, &cell) in region_of.iter_mut().zip(row) {
                let next = regions.len() as u32;
                *region = *regions.entry((*region, cell)).or_insert(next);
            }
        }
        // Both are numbered as they first appear, so with no atoms merged the maps are equal.
        let partition = match regions.len() == region_of.len() {
            true => Arc::clone(atoms),
            false => Arc::new(atoms.map(|atom| region_of[atom as usize])),
        };
        let partition = Some(self.partitions.id(partition) as usize);
        let route = |row: Vec<Cell>| {
            let mut cells = vec![row[0]; regions.len()];
            region_of
                .iter()
                .zip(row)
                .for_each(|(&region, cell)| cells[region as usize] = cell);
            self.routes.id(Route { partition, cells }) as usize
        };
        rows.into_iter().map(route).collect()
    }
}
