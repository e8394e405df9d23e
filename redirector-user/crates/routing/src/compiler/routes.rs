//! Makes the table's routes, and merges atoms that every route treats alike into regions.

use std::sync::Arc;

use anyhow::ensure;
use foldhash::HashMap;
use redirector_cdni::base::range_map::RangeMap;
use redirector_common::image::MAX_REGIONS;

use super::{
    atoms::Atom,
    choose::{Pick, Situation},
    groups::Group,
    hosts::Profile,
    inputs::Slots,
    intern::Interner,
    model::Model,
    overlay::Overlay,
    patches::Cut,
    policies::Policies,
};
use crate::table::{
    Cell, Lineup, Offer, Partition, Patch, Policy, Route, Row, Service, Split, Target,
};

/// Bounds the work and memory that differently steered hosts times regions take.
const MAX_CELLS: usize = 32_000_000;

type RowAndPatch = (usize, Option<usize>);

pub struct Routes<'m, 'a> {
    model: &'m Model<'a>,
    rows: Interner<Row>,
    partitions: Interner<Arc<Partition>>,
    patches: Interner<Patch>,
    lineups: Interner<Vec<Pick>>,
    /// By profile and service.
    of_profile: Vec<[Option<RowAndPatch>; 3]>,
    cells_made: usize,
    picks: Vec<Pick>,
}

/// The parts of a table of the same names.
pub struct Parts {
    /// Positions in `routes`, by entry and service.
    pub of_entry: Vec<[Option<usize>; 3]>,
    pub routes: Vec<Route>,
    pub rows: Vec<Row>,
    pub partitions: Vec<Arc<Partition>>,
    pub patches: Vec<Patch>,
    pub lineups: Vec<Lineup>,
    pub policies: Vec<Policy>,
    pub splits: Vec<Split>,
}

/// A base's cell for each atom, for one service.
struct Draft {
    service: Service,
    cells: Vec<Cell>,
    is_uniform: bool,
    /// Its position among the rows that need a partition.
    number: Option<u32>,
}

impl<'m, 'a> Routes<'m, 'a> {
    pub fn new(model: &'m Model<'a>) -> Self {
        Self {
            model,
            rows: Interner::default(),
            partitions: Interner::default(),
            patches: Interner::default(),
            lineups: Interner::default(),
            of_profile: vec![[None; 3]; model.hosts.profiles.len()],
            cells_made: 0,
            picks: Vec::new(),
        }
    }

    pub fn add(&mut self, group: &Group, overlay: &Overlay) -> anyhow::Result<()> {
        let (model, atoms) = (self.model, &overlay.atoms);
        self.spend(atoms.len() * group.profiles.len())?;
        ensure!(
            atoms.len() <= MAX_REGIONS as usize,
            "the footprints make more than {MAX_REGIONS} regions; let capabilities share footprints"
        );
        // HTTP has its own partition, so that it cannot narrow the scopes of DNS.
        let side = |service| usize::from(service != Service::Dns);
        let (mut rows, mut users) = (<[Interner<Vec<Cell>>; 2]>::default(), Vec::new());
        for &id in &group.profiles {
            let base = &model.patches.bases[id as usize];
            let services = Service::ALL.into_iter().filter(|&it| base.steers(it));
            let mut drafts: Vec<_> = services.map(|it| self.draft(base, it, atoms)).collect();
            for &id in &model.patches.users[id as usize] {
                let profile = &model.hosts.profiles[id as usize];
                let cut =
                    (model.patches).cut((&model.hosts, &model.coverages), profile, overlay)?;
                self.spend(cut.pieces.len())?;
                for draft in &mut drafts {
                    let patch = self.patch(profile, draft, atoms, &cut);
                    let (first, mut own) = (draft.cells[0], patch.values().iter().flatten());
                    if draft.is_uniform && own.all(|cell| cell.lineup == first.lineup) {
                        let row = self.uniform_row(first);
                        self.of_profile[id as usize][draft.service as usize] = Some((row, None));
                        continue;
                    }
                    let patch = (patch.values() != [None]).then(|| self.patches.id(patch) as usize);
                    let number = || rows[side(draft.service)].id_of(&draft.cells[..]);
                    let number = *draft.number.get_or_insert_with(number);
                    users.push((id, draft.service, number, patch));
                }
            }
        }
        let rows = rows.map(|rows| self.add_rows(&overlay.map, rows.into_values()));
        for (id, service, number, patch) in users {
            let row = rows[side(service)][number as usize];
            self.of_profile[id as usize][service as usize] = Some((row, patch));
        }
        Ok(())
    }

    pub fn finish(self, slots: &Slots) -> anyhow::Result<Parts> {
        let (candidates, hosts) = (&self.model.candidates, &self.model.hosts);
        let offer = |(dcdn, target): &(usize, Target)| {
            let dcdn = Arc::clone(candidates.dcdns[*dcdn].config);
            Arc::new(Offer {
                slot: slots.get(&dcdn.name).copied().unwrap_or(0),
                dcdn,
                target: target.clone(),
            })
        };
        let offers: Vec<_> = candidates.offers.iter().map(offer).collect();
        let mut policies = Policies::new(candidates);
        let lineup = |picks: &Vec<Pick>| Lineup {
            offers: (picks
                .iter()
                .map(|it| Arc::clone(&offers[it.offer as usize])))
            .collect(),
            shape: policies.shape(picks),
        };
        let lineups: Vec<_> = self.lineups.iter().map(lineup).collect();

        let mut routes = Interner::default();
        let of_entry = hosts.entries.iter().zip(&hosts.profile_of);
        let of_entry = of_entry.map(|(entry, &profile)| {
            let policy = policies.of(entry.config);
            let route = |(row, patch)| Route { row, patch, policy };
            self.of_profile[profile as usize].map(|it| Some(routes.id(route(it?)) as usize))
        });
        let of_entry = of_entry.collect();

        let shape = |cell: &Cell| lineups[cell.lineup as usize].shape;
        let shapes_of = |row: &Row| {
            let mut shapes: Vec<_> = row.cells.iter().map(shape).collect();
            shapes.sort_unstable();
            shapes.dedup();
            shapes
        };
        let shapes: Vec<_> = self.rows.iter().map(shapes_of).collect();
        for route in routes.iter() {
            let own = route.patch.iter().flat_map(|&at| self.patches[at].values());
            for shape in own
                .flatten()
                .map(shape)
                .chain(shapes[route.row].iter().copied())
            {
                policies.provide(route.policy, shape)?;
            }
        }
        let (policies, splits) = policies.finish();
        Ok(Parts {
            of_entry,
            routes: routes.into_values(),
            rows: self.rows.into_values(),
            partitions: self.partitions.into_values(),
            patches: self.patches.into_values(),
            lineups,
            policies,
            splits,
        })
    }

    fn spend(&mut self, cells: usize) -> anyhow::Result<()> {
        self.cells_made += cells;
        ensure!(
            self.cells_made <= MAX_CELLS,
            "differently steered hosts times regions come to more than {MAX_CELLS}; let hosts share capabilities or footprints"
        );
        Ok(())
    }

    fn draft(&mut self, base: &Profile<'a>, service: Service, atoms: &[Atom]) -> Draft {
        let cell = |atom| self.cell(base, service, (atom, atom));
        let cells: Vec<_> = atoms.iter().map(cell).collect();
        Draft {
            service,
            is_uniform: cells.iter().all(|cell| cell.lineup == cells[0].lineup)
                && !self.depends_on_client(base, cells[0]),
            cells,
            number: None,
        }
    }

    /// The cells in which a profile differs from its base.
    fn patch(&mut self, profile: &Profile<'a>, base: &Draft, atoms: &[Atom], cut: &Cut) -> Patch {
        let cell = |&(shared, own): &(u32, u32)| {
            let atoms = (&atoms[shared as usize], &cut.atoms[own as usize]);
            Some(self.cell(profile, base.service, atoms))
                .filter(|&cell| cell != base.cells[shared as usize])
        };
        let cells: Vec<_> = cut.pairs.iter().map(cell).collect();
        let mut patch = Patch::with_capacity(None, 2 * cut.pieces.len());
        for &(range, pair) in &cut.pieces {
            patch.set_from(range.first, cells[pair as usize]);
            if let Some(after) = range.last.checked_add(1) {
                patch.set_from(after, None);
            }
        }
        patch.shrunk()
    }

    fn cell(
        &mut self,
        profile: &Profile<'a>,
        service: Service,
        (atom, own): (&Atom, &Atom),
    ) -> Cell {
        let situation = Situation {
            model: self.model,
            profile,
            atom,
            own,
            service,
        };
        situation.choose(&mut self.picks);
        Cell {
            lineup: self.lineups.id_of(&self.picks[..]),
            by_source: situation.steers_by_source(),
        }
    }

    /// What a dCDN says when asked does, and so does a sticky draw.
    fn depends_on_client(&self, profile: &Profile, cell: Cell) -> bool {
        let (picks, offers) = (
            &self.lineups[cell.lineup as usize],
            &self.model.candidates.offers,
        );
        (picks.iter()).any(|it| offers[it.offer as usize].1 == Target::Recursive)
            || profile.sticky && (picks.len() > 1 || picks.iter().any(|it| it.keep < 100))
    }

    fn uniform_row(&mut self, cell: Cell) -> usize {
        let by_source = false;
        self.rows.id(Row {
            partition: None,
            cells: vec![Cell { by_source, ..cell }],
        }) as usize
    }

    /// Makes one partition for the rows, and gives each one's position.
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
        let by_region = |row: Vec<Cell>| {
            let mut cells = vec![row[0]; regions.len()];
            region_of
                .iter()
                .zip(row)
                .for_each(|(&region, cell)| cells[region as usize] = cell);
            self.rows.id(Row { partition, cells }) as usize
        };
        rows.into_iter().map(by_region).collect()
    }
}
