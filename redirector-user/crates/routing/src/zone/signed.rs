//! What the signer needs of the zones.

use std::sync::Arc;

use domain::base::iana::Rtype;
use redirector_cdni::base::name::{Name, suffixes};

use super::{
    model::{Rrset, Zone, Zones},
    signature::Signature,
};

impl Zones {
    pub fn at(&self, apex: &Name) -> Option<&Arc<Zone>> {
        self.by_apex.get(apex)
    }

    /// The names that a zone has for the sake of hosts and of inner zones, the latter with their NS records.
    pub fn implied_in<'a>(
        &'a self,
        zone: &'a Zone,
    ) -> impl Iterator<Item = (&'a Name, Option<&'a Rrset>)> {
        let branches = self.branches.iter().map(|name| (name, None));
        let inner =
            (self.by_apex.iter()).map(|(apex, it)| (apex, it.rrset(apex.wire(), Rtype::NS)));
        (inner.chain(branches)).filter(|(name, _)| self.is_parent_of(zone, name))
    }

    /// The names that a zone speaks for, its cuts among them.
    pub fn names_of<'a>(&'a self, zone: &'a Zone) -> impl Iterator<Item = &'a Name> {
        let is_own = |name: &&Name| **name == zone.apex || self.is_parent_of(zone, name);
        (zone.nodes.keys().filter(is_own)).filter(|name| !zone.hides(name))
    }

    /// These zones with some in another form. That is `before` if it has the very same.
    pub fn replacing<'a>(
        &self,
        forms: impl Iterator<Item = &'a Arc<Zone>>,
        before: Option<&Arc<Self>>,
    ) -> Arc<Self> {
        let mut by_apex = self.by_apex.clone();
        by_apex.extend(forms.map(|zone| (zone.apex.clone(), Arc::clone(zone))));
        let is_same = |old: &&Arc<Self>| {
            let has = |(apex, zone)| old.at(apex).is_some_and(|it| Arc::ptr_eq(it, zone));
            old.by_apex.len() == by_apex.len() && by_apex.iter().all(has)
        };
        match before.filter(is_same) {
            Some(before) => Arc::clone(before),
            None => Arc::new(Self {
                by_apex,
                branches: self.branches.clone(),
                ..Self::default()
            }),
        }
    }

    fn is_parent_of(&self, zone: &Zone, name: &Name) -> bool {
        let holder = suffixes(name.wire()).nth(1).and_then(|it| self.holding(it));
        holder.is_some_and(|holder| holder.apex == zone.apex)
    }
}

impl Zone {
    pub fn signatures(&self) -> impl Iterator<Item = &Signature> {
        let rrsets = self.nodes.values().flat_map(|node| &node.rrsets);
        rrsets.flat_map(|rrset| &rrset.signatures)
    }
}
