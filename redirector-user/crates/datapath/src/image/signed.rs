//! What a host in a signed zone gives to queries with DO.

use std::{
    hash::{BuildHasher, Hash, Hasher},
    slice,
};

use redirector_cdni::base::{endpoint::Host, name::Pattern};
use redirector_routing::{
    dnssec::{SignedHost, SignedZone},
    table::signed,
    zone::{answer::ABSENT, owner_of},
};

use super::{heap::Heap, prepared::Head, zones};
use crate::plan::Plan;

/// A signature holds for one owner, so no two of these are alike.
#[derive(Clone, Copy)]
pub struct Signing<'a> {
    pattern: &'a Pattern,
    pub zone: &'a SignedZone,
    pub host: &'a SignedHost,
    position: usize,
    /// It is the same for all targets.
    head: Head,
}

impl<'a> Signing<'a> {
    pub fn new(heap: &mut Heap, plan: &'a Plan, pattern: &'a Pattern) -> Option<Self> {
        let (zone, host) = plan.table.signed.host(pattern)?;
        let position = plan.table.signed.position(&zone.apex)?;
        let empty = signed::prepare(zone, pattern, (&[], 0), &[]);
        let head = Head::of_signed(heap, &empty, position, owner_of(pattern).wire());
        Some(Self {
            pattern,
            zone,
            host,
            position,
            head: head.steered(),
        })
    }

    /// Gives what stands for the target, and the block of that with its signatures.
    pub fn answer(&self, heap: &mut Heap, target: &Host) -> Option<(&'a Host, u32)> {
        let (given, signatures) = self.host.answer(target)?;
        let records = (slice::from_ref(given), self.host.steered.ttl);
        let prepared = signed::prepare(self.zone, self.pattern, records, signatures);
        Some((given, self.head.store(heap, &prepared)))
    }

    pub fn nodata(&self, heap: &mut Heap, plan: &Plan) -> u32 {
        let name = self.pattern.name.wire();
        let prepared = zones::ask(plan, (name, ABSENT), true);
        let head = Head::of_signed(heap, &prepared, self.position, name);
        head.steered().store(heap, &prepared)
    }
}

/// Changes with the keys that sign a zone's answers, and is never 0.
pub fn signers_id(zone: &SignedZone) -> u32 {
    let keys: Vec<_> = (zone.roles.zone_signers.iter().map(|key| key.dnskey())).collect();
    foldhash::fast::FixedState::default().hash_one((&zone.apex, keys)) as u32 | 1
}

impl PartialEq for Signing<'_> {
    fn eq(&self, other: &Self) -> bool {
        self.pattern == other.pattern
    }
}

impl Eq for Signing<'_> {}

impl Hash for Signing<'_> {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.pattern.hash(state);
    }
}
