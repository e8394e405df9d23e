//! Recursive answers, installed in the kernel with their expiry.

use std::{
    hash::{BuildHasher, Hash},
    sync::atomic::Ordering::Relaxed,
    time::Duration,
};

use anyhow::{Context, ensure};
use bytemuck::Zeroable;
use redirector_cdni::base::{endpoint::Host, name::Name, prefix::Prefix};
use redirector_common::{
    DCDN_SLOTS,
    image::MAX_ANSWER,
    maps::{CacheKey, CacheValue},
};
use redirector_routing::table::Offer;

use super::{FastPath, image, kernel};

/// Names a cached answer. Among those of an offer, name and type, the longest prefix wins, also if it
/// has expired.
pub struct CacheEntry<'a> {
    pub offer: &'a Offer,
    pub name: &'a Name,
    /// The type that the dCDN was asked for: AAAA for queries of that type, and A for all others.
    pub asked: u16,
    pub scope: Prefix,
}

impl FastPath {
    /// Has XDP answer with `targets`, which are one name or addresses of one family, for `lifetime`.
    /// XDP narrows the ECS scope to where the offer is the choice.
    pub fn cache(
        &self,
        entry: &CacheEntry,
        targets: &[Host],
        ttl: u32,
        lifetime: Duration,
    ) -> anyhow::Result<()> {
        let Some(maps) = self.maps.load_full() else {
            return Ok(());
        };
        let (answer, records) = image::answer_for(targets, ttl);
        ensure!(
            records.len() <= MAX_ANSWER,
            "the answer is longer than {MAX_ANSWER} bytes"
        );
        let mut value = CacheValue {
            expires: kernel::monotonic_now()
                .saturating_add(lifetime.as_nanos().try_into().unwrap_or(u64::MAX)),
            scope: entry.scope.length().into(),
            asked: entry.asked.into(),
            ..Zeroable::zeroed()
        };
        value
            .name
            .iter_mut()
            .zip(image::words(entry.name))
            .for_each(|(to, word)| *to = word);
        value.records.answer = answer;
        value.records.bytes[..records.len()].copy_from_slice(&records);
        maps.cache(&entry.key(), &value)
            .context("the kernel's cache of recursive answers refused an entry")
    }

    pub fn uncache(&self, entry: &CacheEntry) {
        if let Some(maps) = &*self.maps.load() {
            maps.uncache(&entry.key());
        }
    }

    /// Changes when the kernel's cache has been emptied, by the loading of another program.
    pub fn cache_epoch(&self) -> u64 {
        self.loads.load(Relaxed)
    }
}

impl CacheEntry<'_> {
    fn key(&self) -> CacheKey {
        let question = image::hash_name(self.name, self.asked.into());
        CacheKey::new(
            id(self.offer),
            question,
            self.scope.first().into(),
            self.scope.length(),
        )
    }
}

/// The slot tells dCDNs apart. The rest keeps a reload from giving one what another server said.
pub fn id(offer: &Offer) -> u32 {
    fn hash(value: impl Hash) -> u32 {
        foldhash::fast::FixedState::default().hash_one(value) as u32
    }
    let identity = hash((&offer.dcdn.name, format!("{:?}", offer.dcdn.ri)));
    (identity | 1).wrapping_mul(DCDN_SLOTS as u32) | u32::from(offer.slot)
}
