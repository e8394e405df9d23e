//! The zones' blocks: each name that exists, with every reply that it or a missing name below it gets.

use std::sync::Arc;

use bytemuck::{Zeroable, bytes_of, cast_slice};
use domain::base::iana::Rtype;
use foldhash::HashMap;
use redirector_cdni::base::name::Name;
use redirector_common::{
    name::mix,
    zone::{Case, MAX_CASES, NAME_PROBES, NAME_SEED, Names},
};
use redirector_routing::{
    config::Config,
    zone::{
        Zone, Zones,
        answer::{ABSENT, Prepared, prepare},
    },
};

use super::{
    encode::{hash_name, words},
    hash_table,
    heap::Heap,
    prepared::Head,
};
use crate::plan::Plan;

/// An edit rewrites one page and the list of pages, so both are kept short.
const NAMES_PER_PAGE: usize = 256;

/// What the zones were laid out as. It holds for as long as the configuration and the zones do.
#[derive(Clone)]
pub struct Layout {
    pub names: Names,
    config: Arc<Config>,
    zones: Arc<Zones>,
    /// Each block's offset and length.
    blocks: Arc<[(u32, u32)]>,
}

pub fn build(
    heap: &mut Heap,
    plan: &Plan,
    before: Option<&Layout>,
) -> anyhow::Result<Option<Layout>> {
    if plan.config.dns.backend.is_some() {
        return Ok(None);
    }
    let holds =
        |it: &&Layout| Arc::ptr_eq(&it.zones, &plan.zones) && Arc::ptr_eq(&it.config, &plan.config);
    if let Some(before) = before.filter(holds) {
        for &(offset, length) in before.blocks.iter() {
            heap.keep(offset, length as usize);
        }
        return Ok(Some(before.clone()));
    }
    let (names, blocks) = heap.recording(|heap| {
        let missing = HashMap::default();
        Builder {
            heap,
            plan,
            missing,
        }
        .names()
    });
    Ok(Some(Layout {
        names: names?,
        config: Arc::clone(&plan.config),
        zones: Arc::clone(&plan.zones),
        blocks: blocks.into(),
    }))
}

struct Builder<'a> {
    heap: &'a mut Heap,
    plan: &'a Plan,
    /// The cases of a name that does not exist, by its zone's apex.
    missing: HashMap<&'a Name, u32>,
}

impl<'a> Builder<'a> {
    fn names(mut self) -> anyhow::Result<Names> {
        let (plan, mut names, mut nodes) = (self.plan, Names::zeroed(), Vec::new());
        for (zone, name) in plan.zones.names() {
            names.lengths |= 1 << (name.wire().len() % 64);
            nodes.push((hash_name(name, NAME_SEED), self.node(zone, name)));
        }
        let mut pages = vec![Vec::new(); (nodes.len() / NAMES_PER_PAGE).next_power_of_two()];
        names.page_mask = pages.len() as u32 - 1;
        for node in nodes {
            pages[names.page(node.0) as usize].push(node);
        }
        let mut offsets = Vec::new();
        for page in pages {
            let table =
                hash_table::build(self.heap, &page, NAME_PROBES, |&hash, seed| mix(hash, seed))?;
            offsets.push(self.heap.store(bytes_of(&table)));
        }
        names.pages = self.heap.store(cast_slice(&offsets));
        let outside = self.cases(&[0], true);
        names.outside = self.heap.store(cast_slice(&outside));
        Ok(names)
    }

    fn node(&mut self, zone: &'a Zone, name: &Name) -> u32 {
        let header = [name.wire().len() as u32, self.below(zone, name)];
        let mut bytes = bytes_of(&header).to_vec();
        bytes.extend(words(name).flat_map(u64::to_le_bytes));
        bytes.extend_from_slice(cast_slice(&self.cases(name.wire(), true)));
        self.heap.store(&bytes)
    }

    /// Asks for one name below, which stands for all that do not exist.
    fn below(&mut self, zone: &'a Zone, name: &Name) -> u32 {
        // In a signed zone, the proof differs with the encloser.
        let is_missing = !zone.answers_below(name.wire()) && zone.chain.is_none();
        if let Some(&cases) = self.missing.get(&zone.apex).filter(|_| is_missing) {
            return cases;
        }
        let mut children =
            (0..=u8::MAX).map(|byte| Name::from_wire(&[&[1, byte], name.wire()].concat()));
        let Some(child) = children.find(|child| !self.plan.zones.exists(zone, child.wire())) else {
            return self.heap.store(bytes_of(&Case::zeroed()));
        };
        let cases = self.cases(child.wire(), false);
        let cases = self.heap.store(cast_slice(&cases));
        if is_missing {
            self.missing.insert(&zone.apex, cases);
        }
        cases
    }

    fn cases(&mut self, name: &[u8], is_exact: bool) -> Vec<Case> {
        let plan = self.plan;
        let ask = |qtype| ask(plan, (name, qtype), false);
        let (absent, mut cases) = (ask(ABSENT), Vec::new());
        let types = absent.own_types.iter().chain(&absent.further_types);
        if absent.is_for_one_name && !is_exact || types.clone().count() >= MAX_CASES as usize {
            return vec![Case::zeroed()];
        }
        for &qtype in types {
            cases.push(Case {
                qtype: qtype.to_int(),
                for_any: (cases.is_empty() && !absent.own_types.is_empty()).into(),
                reply: self.reply(&ask(qtype), (name, qtype)),
            });
        }
        let reply = self.reply(&absent, (name, ABSENT));
        cases.push(Case {
            reply,
            ..Case::zeroed()
        });
        cases
    }

    fn reply(&mut self, prepared: &Prepared, question: (&[u8], Rtype)) -> u32 {
        let mut head = Head::of(prepared);
        let signed = &self.plan.table.signed;
        if let Some(zone) = prepared.zone.and_then(|it| signed.position(&it.apex)) {
            let signed = ask(self.plan, question, true);
            head.signed =
                Head::of_signed(self.heap, &signed, zone, question.0).store(self.heap, &signed);
            if head.signed == 0 {
                return 0;
            }
        }
        head.store(self.heap, prepared)
    }
}

pub fn ask<'a>(plan: &'a Plan, question: (&[u8], Rtype), dnssec_ok: bool) -> Prepared<'a> {
    let is_steered = |name: &[u8]| plan.table.is_steered(name);
    prepare(&plan.zones, &is_steered, question, dnssec_ok)
}
