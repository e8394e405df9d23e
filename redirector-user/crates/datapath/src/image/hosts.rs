//! The hosts' blocks, with their rows and answers.

use std::hash::{BuildHasher, Hash};

use bytemuck::Zeroable;
use domain::base::iana::Rtype;
use foldhash::HashMap;
use redirector_cdni::base::{
    endpoint,
    name::{Name, Pattern},
};
use redirector_common::{
    DCDN_SLOTS,
    image::{self, Answer, HOST_PROBES, HashTable, MAX_ANSWER, UNIFORM_PARTITION, WILDCARD, cell},
};
use redirector_routing::{
    table::{Alias, Cell, Host, Offer, Route, Service, Target, records},
    zone::{Signature, alias_name},
};

use super::{
    encode::{describe, hash_name, words},
    hash_table,
    heap::Heap,
    policies,
    signed::{Signing, signers_id},
};
use crate::{numbering::Numbering, plan::Plan};

/// Gives the table of hosts, and the lengths of the wildcards among them.
pub fn build(
    heap: &mut Heap,
    plan: &Plan,
    numbering: &Numbering,
) -> anyhow::Result<(HashTable, u64)> {
    let aliases = &plan.table.aliases;
    let alias_hosts = aliases
        .iter()
        .map(|(name, alias)| (Pattern::exact(name.clone()), alias));
    let alias_hosts: Vec<_> = alias_hosts.collect();
    let mut builder = Builder {
        heap,
        plan,
        numbering,
        rows: HashMap::default(),
        cells: HashMap::default(),
        patches: HashMap::default(),
        policies: HashMap::default(),
    };
    let hosts = &plan.table.hosts;
    builder.lay_patches(hosts);
    let is_hidden = |it: &Pattern| !it.wildcard && aliases.address_of(it.name.wire()).is_some();
    let mut blocks: Vec<_> = (hosts.iter().filter(|host| !is_hidden(&host.pattern)))
        .map(|host| (host.pattern.clone(), builder.host(host)))
        .collect();
    for (pattern, alias) in &alias_hosts {
        blocks.push((pattern.clone(), builder.alias(pattern, alias)));
    }
    let wildcards = hosts.iter().filter(|host| host.pattern.wildcard);
    let lengths = wildcards.fold(0, |lengths, host| {
        lengths | 1 << (host.pattern.name.wire().len() % 64)
    });
    let table = hash_table::build(heap, &blocks, HOST_PROBES, |pattern, seed| {
        hash_name(&pattern.name, if pattern.wildcard { !seed } else { seed })
    })?;
    Ok((table, lengths))
}

/// The records for one name, or for addresses of one family, with their header.
pub fn answer_for(
    targets: &[endpoint::Host],
    ttl: u32,
    signatures: &[Signature],
) -> (Answer, Vec<u8>) {
    let bytes = records::all(targets, ttl, signatures);
    // Without a target, ANY is the only type that matches, and every other gets NODATA.
    let qtype = targets.first().map_or(records::ANY, |target| {
        records::only_type(target).unwrap_or(0)
    });
    (
        Answer {
            qtype,
            ..describe(&bytes, [(targets.len() + signatures.len()) as u16, 0])
        },
        bytes,
    )
}

struct Builder<'a> {
    heap: &'a mut Heap,
    plan: &'a Plan,
    numbering: &'a Numbering,
    /// By their positions in the table.
    rows: HashMap<(usize, Style<'a>), u32>,
    patches: HashMap<(usize, Style<'a>), u32>,
    policies: HashMap<usize, u32>,
    /// By lineup.
    cells: HashMap<(u32, Style<'a>), u32>,
}

/// What a host's answers depend on, besides their targets.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
struct Style<'a> {
    ttl: u32,
    alias_parent: Option<&'a Name>,
    signing: Option<Signing<'a>>,
}

impl<'a> Builder<'a> {
    fn style(&mut self, host: &'a Host) -> Style<'a> {
        Style {
            ttl: host.config.ttl,
            alias_parent: host.alias_parent.as_ref(),
            signing: Signing::new(self.heap, self.plan, &host.pattern),
        }
    }

    /// Stores one kind of block after another, so that those which most queries read take few pages.
    fn lay_patches(&mut self, hosts: &'a [Host]) {
        let (table, mut drafts) = (&self.plan.table, Vec::new());
        for host in hosts {
            let route = host.routes[Service::Dns as usize].map(|at| &table.routes[at]);
            let Some((route, at)) = route.and_then(|route| Some((route, route.patch?))) else {
                continue;
            };
            let style = self.style(host);
            if self.patches.insert((at, style), 0).is_none() {
                let steps = policies::steps(&table.patches[at], |it| self.cell(route, it, style));
                drafts.push(((at, style), steps, 0));
            }
        }
        for (_, steps, stored) in &mut drafts {
            *stored = self.heap.store(bytemuck::cast_slice(steps));
        }
        for (key, steps, stored) in drafts {
            let block = policies::patch(self.heap, &table.patches[key.0], &steps, stored);
            self.patches.insert(key, block);
        }
    }

    fn host(&mut self, host: &'a Host) -> u32 {
        let style = self.style(host);
        let mut block = image::Host::zeroed();
        if let (Some(route), Some(default)) =
            (host.routes[Service::Dns as usize], &host.config.dns_default)
        {
            let route = &self.plan.table.routes[route];
            block.row = self.row(route, style);
            block.patch = route.patch.map_or(0, |at| self.patches[&(at, style)]);
            block.policy = *(self.policies.entry(route.policy)).or_insert_with(|| {
                let table = &self.plan.table;
                policies::policy(self.heap, table, &table.policies[route.policy])
            });
            block.partition = self
                .numbering
                .of(&self.plan.table.rows[route.row])
                .map_or(UNIFORM_PARTITION, |(id, _)| id);
            block.default = self.target(default, style, 0);
            let counters = self.plan.host_counters.of(&host.config);
            block.counters = counters.map_or(0, |it| self.heap.store(bytemuck::cast_slice(it)));
        }
        self.named(&host.pattern, block, style)
    }

    /// An alias is a host that gives everyone its default.
    fn alias(&mut self, pattern: &'a Pattern, alias: &Alias) -> u32 {
        let style = Style {
            ttl: alias.ttl,
            alias_parent: None,
            signing: Signing::new(self.heap, self.plan, pattern),
        };
        let block = image::Host {
            row: self.heap.store(&[0; 4]),
            partition: UNIFORM_PARTITION,
            default: self.target(&endpoint::Host::Address(alias.address), style, alias.slot),
            ..Zeroable::zeroed()
        };
        self.named(pattern, block, style)
    }

    fn named(
        &mut self,
        Pattern { name, wildcard }: &Pattern,
        mut block: image::Host,
        style: Style,
    ) -> u32 {
        block.key = name.wire().len() as u32 | if *wildcard { WILDCARD } else { 0 };
        let soa = self.plan.zones.negative_soa(name);
        if style
            .signing
            .is_some_and(|it| it.host.steered.rtype() == Rtype::CNAME)
        {
            // Only what a dCDN says when asked can lack a type, and the NSEC cannot deny it.
            block.nodata = block.default;
        } else if block.row != 0 && (1..=MAX_ANSWER).contains(&soa.len()) {
            let signed = (style.signing).map_or(0, |it| it.nodata(self.heap, self.plan));
            block.nodata = self.store(
                Answer {
                    signed,
                    ..describe(soa, [0, 1])
                },
                soa,
            );
        }
        let mut bytes = bytemuck::bytes_of(&block).to_vec();
        bytes.extend(words(name).flat_map(u64::to_le_bytes));
        self.heap.store(&bytes)
    }

    fn row(&mut self, route: &Route, style: Style<'a>) -> u32 {
        if let Some(&block) = self.rows.get(&(route.row, style)) {
            return block;
        }
        let row = &self.plan.table.rows[route.row];
        let regions = (self.numbering.of(row)).map_or(&[0][..], |(_, regions)| regions);
        let length = regions.iter().max().map_or(0, |&it| it as usize + 1);
        let mut cells = vec![0u32; length];
        for (&region, &cell) in regions.iter().zip(&row.cells) {
            cells[region as usize] = self.cell(route, cell, style);
        }
        let block = self.heap.store(bytemuck::cast_slice(&cells));
        self.rows.insert((route.row, style), block);
        block
    }

    /// The word is the same for every route that has the cell.
    fn cell(&mut self, route: &Route, cell: Cell, style: Style<'a>) -> u32 {
        let flag = if cell.by_source { cell::BY_SOURCE } else { 0 };
        if let Some(&word) = self.cells.get(&(cell.lineup, style)) {
            return word | flag;
        }
        let table = &self.plan.table;
        let lineup = &table.lineups[cell.lineup as usize];
        let mut answers = lineup.offers.iter().map(|offer| self.offer(offer, style));
        let word = if table.choice(route, cell).is_random() {
            let words: Vec<_> = [lineup.shape]
                .into_iter()
                .chain(answers)
                .chain([0])
                .collect();
            self.heap.store(bytemuck::cast_slice(&words)) | cell::WEIGHTED
        } else {
            answers.next().unwrap_or(0)
        };
        self.cells.insert((cell.lineup, style), word);
        word | flag
    }

    fn offer(&mut self, offer: &Offer, style: Style<'a>) -> u32 {
        match &offer.target {
            Target::Dns(target) => self.target(target, style, offer.slot),
            Target::Recursive => self.store(
                Answer {
                    dcdn_slot: offer.slot,
                    cache_id: cache_id(offer),
                    signed: style.signing.map_or(0, |it| signers_id(it.zone)),
                    ..Zeroable::zeroed()
                },
                &[],
            ),
            // Not in a DNS route.
            Target::Http(_) => 0,
        }
    }

    fn target(&mut self, target: &endpoint::Host, style: Style, dcdn_slot: u16) -> u32 {
        let signed = style.signing.and_then(|it| it.answer(self.heap, target));
        let (target, signed) = signed.unwrap_or((target, 0));
        let (answer, bytes) = answer_for(std::slice::from_ref(target), style.ttl, &[]);
        let alias = match (target, style.alias_parent) {
            (endpoint::Host::Address(address), Some(parent)) => alias_name(*address, parent),
            _ => None,
        };
        let otherwise = alias.map_or(0, |it| {
            self.target(&endpoint::Host::Name(it), style, dcdn_slot)
        });
        self.store(
            Answer {
                dcdn_slot,
                otherwise,
                signed,
                ..answer
            },
            &bytes,
        )
    }

    fn store(&mut self, answer: Answer, records: &[u8]) -> u32 {
        self.heap
            .store(&[bytemuck::bytes_of(&answer), records].concat())
    }
}

/// The slot tells dCDNs apart. The rest keeps a reload from giving one what another server said.
pub fn cache_id(offer: &Offer) -> u32 {
    fn hash(value: impl Hash) -> u32 {
        foldhash::fast::FixedState::default().hash_one(value) as u32
    }
    let identity = hash((&offer.dcdn.name, format!("{:?}", offer.dcdn.ri)));
    (identity | 1).wrapping_mul(DCDN_SLOTS as u32) | u32::from(offer.slot)
}
