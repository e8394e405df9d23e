//! A recursive answer, in the forms that the kernel holds it in.

use std::time::Duration;

use bytemuck::{Zeroable, bytes_of, bytes_of_mut};
use redirector_cdni::base::{endpoint::Host, name::Name, prefix::Prefix};
use redirector_common::{
    cache::{Kind, TrieKey, TrieValue},
    image::MAX_ANSWER,
};
use redirector_routing::{dnssec::SignedZone, table::Offer, zone::Signature};

use crate::image;

/// Names a cached answer. Those of an offer, name and type must not overlap for longer than it takes
/// to replace one.
pub struct CacheEntry<'a> {
    pub offer: &'a Offer,
    pub name: &'a Name,
    /// The type that the dCDN was asked for: AAAA for queries of that type, and A for all others.
    pub asked: u16,
    pub scope: Prefix,
    /// It is for the queries with DO in a signed zone.
    pub is_signed: bool,
}

/// What a dCDN said: one name, or addresses of one family.
pub struct Said<'a> {
    pub targets: &'a [Host],
    pub ttl: u32,
    pub lifetime: Duration,
    /// With their zone.
    pub signatures: Option<(&'a SignedZone, &'a [Signature])>,
}

#[derive(Clone, PartialEq, Eq, Hash)]
pub struct Question {
    pub kind: Kind,
    pub name: Name,
}

#[derive(Clone, PartialEq, Eq, Hash)]
pub struct Reply {
    /// An `Answer` and its records.
    pub block: Box<[u8]>,
    pub signers: u32,
}

impl CacheEntry<'_> {
    pub(super) fn question(&self) -> Question {
        Question {
            kind: Kind::new(
                image::cache_id(self.offer),
                self.asked.into(),
                self.is_signed,
            ),
            name: self.name.clone(),
        }
    }
}

impl Said<'_> {
    /// `None` if it is too long.
    pub(super) fn reply(&self) -> Option<Reply> {
        let (zone, signatures) = self.signatures.unzip();
        let (answer, records) =
            image::answer_for(self.targets, self.ttl, signatures.unwrap_or_default());
        (records.len() <= MAX_ANSWER).then(|| Reply {
            block: [bytes_of(&answer), &records].concat().into(),
            signers: zone.map_or(0, image::signers_id),
        })
    }
}

impl Question {
    pub fn hash(&self) -> u64 {
        image::hash_name(&self.name, self.kind.0)
    }

    pub fn key(&self, scope: Prefix) -> TrieKey {
        TrieKey::new(self.hash(), scope.first().into(), scope.length())
    }

    pub fn value(&self, scope: Prefix, reply: &Reply, expires: u64) -> TrieValue {
        let mut value = TrieValue {
            expires,
            signers: reply.signers,
            scope: scope.length().into(),
            kind: self.kind,
            ..Zeroable::zeroed()
        };
        (value.name.iter_mut().zip(image::words(&self.name))).for_each(|(to, word)| *to = word);
        bytes_of_mut(&mut value.records)[..reply.block.len()].copy_from_slice(&reply.block);
        value
    }
}
