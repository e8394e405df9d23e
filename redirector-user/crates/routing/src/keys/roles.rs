//! Which keys a zone publishes and signs with at a given time.

use std::{collections::BTreeSet, ops::Range, sync::Arc};

use anyhow::{Result, anyhow};
use redirector_cdni::base::name::Name;

use super::{fields::show_time, key::Key, timing::Timing};

/// How long before a key stops signing that is a warning.
const NOTICE: u64 = 14 * 86_400;

/// One zone's keys, in the order of their files' names.
#[derive(Debug, PartialEq)]
pub struct Keys {
    pub(super) zone: Name,
    pub(super) all: Vec<Timed>,
}

#[derive(Debug, PartialEq)]
pub(super) struct Timed {
    pub key: Arc<Key>,
    pub timing: Timing,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Roles {
    /// The RDATA to publish, as are the next two.
    pub dnskey: Vec<Vec<u8>>,
    pub cds: Vec<Vec<u8>>,
    pub cdnskey: Vec<Vec<u8>>,
    /// These sign DNSKEY, CDS and CDNSKEY.
    pub key_signers: Vec<Arc<Key>>,
    /// These sign all else. Both lists cover every algorithm.
    pub zone_signers: Vec<Arc<Key>>,
    /// When the roles next change.
    pub until: Option<u64>,
}

impl Keys {
    /// Fails if the zone would lack a signing key, now or at any later time.
    pub fn at(&self, now: u64, cds: bool) -> Result<Roles> {
        let events = self.all.iter().flat_map(|it| it.timing.events());
        let later: BTreeSet<_> = events.filter(|&time| time > now).collect();
        for &time in [&now].into_iter().chain(&later) {
            self.check(time).map_err(|problem| {
                let when = match time == now {
                    true => "now".into(),
                    false => format!("from {}", show_time(time)),
                };
                anyhow!("the keys of {}: {when}, {problem}", self.zone)
            })?;
        }
        let mut synced: Vec<_> = self.those(|it| cds && it.synced.contains(&now)).collect();
        // A parent that followed these would otherwise break the delegation (RFC 7344 §4.1).
        if !synced.iter().any(|it| it.timing.signs_keys.contains(&now)) {
            synced.clear();
        }
        let published = self.those(|it| it.published.contains(&now));
        Ok(Roles {
            dnskey: published.map(|it| it.key.dnskey().to_vec()).collect(),
            cds: synced.iter().map(|it| it.key.ds(&self.zone)).collect(),
            cdnskey: synced.iter().map(|it| it.key.dnskey().to_vec()).collect(),
            key_signers: self.signers(now, |it| it.signs_keys.contains(&now)),
            zone_signers: self.signers(now, |it| it.signs_zone.contains(&now)),
            until: later.first().copied(),
        })
    }

    /// The keys that the parent's DS records may name: those that are published and sign the DNSKEY set.
    pub fn entry_points(&self, now: u64) -> impl Iterator<Item = &Key> {
        self.those(move |it| it.published.contains(&now) && it.signs_keys.contains(&now))
            .map(|it| &*it.key)
    }

    pub fn warnings(&self, now: u64) -> Vec<String> {
        let mut warnings = Vec::new();
        let ends_soon = |span: &Range<u64>| span.contains(&now) && span.end - now <= NOTICE;
        for Timed { key, timing } in &self.all {
            let name = format!("the key {} of {}", key.tag(), self.zone);
            if ends_soon(&timing.signs_keys) {
                warnings.push(format!(
                    "{name} stops signing at {}; a DS record's TTL before then, the parent must have the DS of its successor",
                    show_time(timing.signs_keys.end)
                ));
            } else if ends_soon(&timing.signs_zone) {
                warnings.push(format!(
                    "{name} stops signing at {}; an hour before then, every node must publish its successor",
                    show_time(timing.signs_zone.end)
                ));
            }
            if timing.is_frozen {
                warnings.push(format!(
                    "{name} follows the states in its .state file, which only BIND moves on; remove that file to go by the key's times"
                ));
            }
        }
        warnings
    }

    fn those(&self, is_wanted: impl Fn(&Timing) -> bool) -> impl Iterator<Item = &Timed> {
        self.all.iter().filter(move |it| is_wanted(&it.timing))
    }

    fn check(&self, time: u64) -> Result<(), String> {
        if self.entry_points(time).next().is_none() {
            return Err("no key with the SEP flag (257) is both published and active; \
                        add one with `redirector dnssec keygen`, or change the times with dnssec-settime"
                .into());
        }
        // RFC 6840 §5.11
        let published = || self.those(|it| it.published.contains(&time));
        for algorithm in published().map(|it| it.key.algorithm()) {
            if !published().any(|it| it.key.algorithm() == algorithm && it.signs(time)) {
                return Err(format!(
                    "algorithm {algorithm} has a published key but no active one; change the times with dnssec-settime"
                ));
            }
        }
        Ok(())
    }

    /// The keys that have a role. Where an algorithm has no published one, its other keys stand in.
    fn signers(&self, now: u64, has_role: impl Fn(&Timing) -> bool) -> Vec<Arc<Key>> {
        let is_covered = |algorithm| {
            self.those(|it| has_role(it) && it.published.contains(&now))
                .any(|it| it.key.algorithm() == algorithm)
        };
        let active = self.all.iter().filter(|it| it.signs(now));
        active
            .filter(|it| has_role(&it.timing) || !is_covered(it.key.algorithm()))
            .map(|it| Arc::clone(&it.key))
            .collect()
    }
}

impl Timed {
    fn signs(&self, time: u64) -> bool {
        self.timing.signs_keys.contains(&time) || self.timing.signs_zone.contains(&time)
    }
}
