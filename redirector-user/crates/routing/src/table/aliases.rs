//! Names of our own for address targets.
//!
//! A resolver may cache a negative answer for everyone, whatever its scope (RFC 7871 §7.4). So where
//! a host's targets differ in type, a query for a type that the chosen address lacks gets a CNAME to
//! one of these names, whose NODATA is the same for all.

use std::{collections::BTreeMap, net::IpAddr};

use redirector_cdni::base::name::Name;

#[derive(Debug, Default)]
pub struct Aliases(BTreeMap<Name, Alias>);

#[derive(Clone, Copy, Debug)]
pub struct Alias {
    pub address: IpAddr,
    pub ttl: u32,
    /// Where its answers are counted.
    pub slot: u16,
}

impl Aliases {
    /// An alias that hosts share has the shortest of their TTLs.
    pub fn add(&mut self, name: Name, alias: Alias) {
        let known = self.0.entry(name).or_insert(alias);
        known.ttl = known.ttl.min(alias.ttl);
    }

    pub fn address_of(&self, name: &[u8]) -> Option<&Alias> {
        self.0.get(name)
    }

    pub fn iter(&self) -> impl Iterator<Item = (&Name, &Alias)> {
        self.0.iter()
    }
}
