//! The kernel side.

use std::{sync::Arc, time::Duration};

use redirector_common::{cookie::Secrets, maps::Sample, rate_limit::RateLimit};

use crate::{
    base::{endpoint::Host, name::Name, prefix::Prefix},
    config::{Config, dcdn::Dcdn},
    table::Table,
    zone::Zones,
};

pub struct Plan {
    pub config: Arc<Config>,
    pub zones: Arc<Zones>,
    pub table: Arc<Table>,
    pub rate_limit: Option<RateLimit>,
    pub cookie_secrets: Option<Secrets>,
}

/// Names a cached recursive answer.
pub struct CacheEntry<'a> {
    pub dcdn: &'a Dcdn,
    pub name: &'a Name,
    /// A or AAAA: the type that the dCDN was asked for. Queries of any type but AAAA use the entry for A.
    pub asked: u16,
    pub scope: Prefix,
}

#[derive(Default)]
pub struct FastPath {}

impl FastPath {
    pub fn apply(&self, _plan: Plan) -> anyhow::Result<()> {
        Ok(())
    }
    pub fn settle(&self) {}
    /// Charges a reply to the buckets that XDP uses too; false if the source is over its limit.
    pub fn admit(&self, _limit: &RateLimit, _source: u128) -> bool {
        true
    }
    /// Has XDP sample one reply or drop in `every`; 0 stops it.
    pub fn set_sampling(&self, _every: u32) {}
    /// Waits up to `timeout` for XDP's samples, and hands over those that there are.
    pub fn read_samples(&self, timeout: Duration, _each: impl FnMut(&Sample)) {
        std::thread::sleep(timeout)
    }
    /// Has XDP give `targets` (one name, or addresses) within the entry's scope for `lifetime`.
    /// Within the entries of a dCDN, name and type, the longest prefix wins.
    pub fn cache(
        &self,
        _entry: &CacheEntry,
        _targets: &[Host],
        _ttl: u32,
        _lifetime: Duration,
    ) -> anyhow::Result<()> {
        Ok(())
    }
    pub fn uncache(&self, _entry: &CacheEntry) {}
}
