//! Recursive answers, installed in the kernel with their expiry.

use std::time::Duration;

use anyhow::ensure;
use bytemuck::Zeroable;
use redirector_cdni::base::{endpoint::Host, name::Name, prefix::Prefix};
use redirector_common::{
    image::MAX_ANSWER,
    maps::{CacheKey, CacheValue},
};
use redirector_routing::table::Offer;

use crate::{image, kernel};

/// Names a cached answer. Among those of an offer, name and type, the longest prefix wins, also if it
/// has expired.
pub struct CacheEntry<'a> {
    pub offer: &'a Offer,
    pub name: &'a Name,
    /// The type that the dCDN was asked for: AAAA for queries of that type, and A for all others.
    pub asked: u16,
    pub scope: Prefix,
}

impl CacheEntry<'_> {
    pub(crate) fn value(
        &self,
        targets: &[Host],
        ttl: u32,
        lifetime: Duration,
    ) -> anyhow::Result<CacheValue> {
        let (answer, records) = image::answer_for(targets, ttl);
        ensure!(
            records.len() <= MAX_ANSWER,
            "the answer is longer than {MAX_ANSWER} bytes"
        );
        let mut value = CacheValue {
            expires: kernel::monotonic_now()
                .saturating_add(lifetime.as_nanos().try_into().unwrap_or(u64::MAX)),
            scope: self.scope.length().into(),
            asked: self.asked.into(),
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
        let question = image::hash_name(self.name, self.asked.into());
        CacheKey::new(
            image::cache_id(self.offer),
            question,
            self.scope.first().into(),
            self.scope.length(),
        )
    }
}
