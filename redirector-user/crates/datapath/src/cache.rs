//! Recursive answers, installed in the kernel with their expiry.

use std::time::Duration;

use anyhow::ensure;
use bytemuck::Zeroable;
use redirector_cdni::base::{endpoint::Host, name::Name, prefix::Prefix};
use redirector_common::{
    image::MAX_ANSWER,
    maps::{CacheKey, CacheValue},
};
use redirector_routing::{dnssec::SignedZone, table::Offer, zone::Signature};

use crate::{image, kernel};

/// Names a cached answer. Among those of an offer, name and type, the longest prefix wins, also if it
/// has expired.
pub struct CacheEntry<'a> {
    pub offer: &'a Offer,
    pub name: &'a Name,
    /// The type that the dCDN was asked for: AAAA for queries of that type, and A for all others.
    pub asked: u16,
    pub scope: Prefix,
    /// It is for the queries with DO in a signed zone.
    pub is_signed: bool,
}

/// What a dCDN said.
pub struct Said<'a> {
    pub targets: &'a [Host],
    pub ttl: u32,
    pub lifetime: Duration,
    /// With their zone.
    pub signatures: Option<(&'a SignedZone, &'a [Signature])>,
}

impl CacheEntry<'_> {
    pub(crate) fn value(&self, said: &Said) -> anyhow::Result<CacheValue> {
        let (zone, signatures) = said.signatures.unzip();
        let (answer, records) =
            image::answer_for(said.targets, said.ttl, signatures.unwrap_or_default());
        ensure!(
            records.len() <= MAX_ANSWER,
            "the answer is longer than {MAX_ANSWER} bytes"
        );
        let mut value = CacheValue {
            expires: kernel::monotonic_now()
                .saturating_add(said.lifetime.as_nanos().try_into().unwrap_or(u64::MAX)),
            scope: self.scope.length().into(),
            asked: self.asked.into(),
            signers: zone.map_or(0, image::signers_id),
            ..Zeroable::zeroed()
        };
        value
            .name
            .iter_mut()
            .zip(image::words(self.name))
            .for_each(|(to, word)| *to = word);
        value.records.answer = answer;
        value.records.bytes[..records.len()].copy_from_slice(&records);
        Ok(value)
    }

    pub(crate) fn key(&self) -> CacheKey {
        let question =
            image::hash_name(self.name, CacheKey::seed(self.asked.into(), self.is_signed));
        CacheKey::new(
            image::cache_id(self.offer),
            question,
            self.scope.first().into(),
            self.scope.length(),
        )
    }
}
