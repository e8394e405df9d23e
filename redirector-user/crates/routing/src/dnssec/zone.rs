//! One signed zone, which takes over from the last table's all that is unchanged and current.

use std::sync::{Arc, Mutex};

use anyhow::{Context, Result};
use foldhash::HashMap;
use redirector_cdni::base::{
    endpoint::Host,
    lock,
    name::{Name, Pattern},
};

use super::{
    hosts::{self, SignedHost, Steered},
    signer::{self, Signer, Validity},
    statics::{Owners, Statics},
    stored::{self, Stored},
};
use crate::{
    keys::Roles,
    zone::{Digest, Signature, Zone, Zones},
};

/// Signatures of recursive answers that a zone keeps.
const MAX_RECURSIVE: usize = 65_536;

/// What the hosts need of a zone.
#[derive(Default)]
pub struct Wanted {
    pub hosts: Vec<(Pattern, Steered)>,
    pub owners: Owners,
}

#[derive(Debug)]
pub struct SignedZone {
    pub apex: Name,
    pub roles: Roles,
    /// When the first signature does.
    pub expires: u64,
    pub signatures: usize,
    /// How many signatures have been computed for it since the start, bar those of recursive answers.
    pub made: u64,
    validity: Validity,
    statics: Arc<SignedStatics>,
    hosts: HashMap<Pattern, Arc<SignedHost>>,
    recursive: Arc<Mutex<HashMap<Digest, Signature>>>,
}

#[derive(Debug)]
struct SignedStatics {
    source: Arc<Zone>,
    owners: Owners,
    zone: Arc<Zone>,
    signatures: usize,
    validity: Validity,
}

/// A zone whose signatures can be counted before any is made.
pub struct Draft<'a> {
    source: &'a Arc<Zone>,
    wanted: Wanted,
    roles: Roles,
    before: Option<&'a SignedZone>,
    statics: Part,
    now: u64,
}

enum Part {
    Kept(Arc<SignedStatics>),
    New(Box<Statics>),
}

impl<'a> Draft<'a> {
    pub fn new(
        zones: &'a Zones,
        apex: &Name,
        wanted: Wanted,
        roles: Roles,
        before: Option<&'a SignedZone>,
        now: u64,
    ) -> Result<Self> {
        let source = (zones.at(apex)).with_context(|| format!("the zone {apex} is not loaded"))?;
        let kept = before.filter(|it| it.roles == roles).map(|it| &it.statics);
        let kept = kept.filter(|it| {
            Arc::ptr_eq(&it.source, source)
                && it.validity.is_current(now)
                && it.owners == wanted.owners
        });
        let statics = match kept {
            Some(kept) => Part::Kept(Arc::clone(kept)),
            None => Part::New(Statics::new(zones, source, &wanted.owners, &roles)?.into()),
        };
        Ok(Self {
            source,
            wanted,
            roles,
            before,
            statics,
            now,
        })
    }

    pub fn signatures(&self) -> usize {
        let targets = self.wanted.hosts.iter().map(|(_, it)| it.targets.len());
        targets.sum::<usize>() * self.roles.zone_signers.len() + self.static_signatures()
    }

    fn static_signatures(&self) -> usize {
        match &self.statics {
            Part::Kept(kept) => kept.signatures,
            Part::New(new) => new.signatures(&self.roles),
        }
    }

    pub fn sign(self, stored: &Stored) -> Result<SignedZone> {
        let (signatures, of_statics) = (self.signatures(), self.static_signatures());
        let (apex, before, now) = (&self.source.apex, self.before, self.now);
        let earlier = signer::index(before.into_iter().flat_map(SignedZone::all_signatures));
        let mut signer = Signer {
            apex,
            roles: &self.roles,
            now,
            known: &|digest| earlier(digest).or_else(|| stored.get(digest)),
            made: before.map_or(0, |it| it.made),
        };
        let statics = match self.statics {
            Part::Kept(kept) => kept,
            Part::New(new) => {
                let zone = new.sign(&mut signer)?;
                Arc::new(SignedStatics {
                    source: Arc::clone(self.source),
                    owners: self.wanted.owners,
                    signatures: of_statics,
                    validity: Validity::of(zone.signatures()),
                    zone,
                })
            }
        };
        let same_keys = before.filter(|it| it.roles.zone_signers == self.roles.zone_signers);
        let (mut hosts, mut validity) = (HashMap::default(), statics.validity);
        for (pattern, steered) in self.wanted.hosts {
            let kept = same_keys.and_then(|it| it.hosts.get(&pattern));
            let host = match kept.filter(|it| it.validity.is_current(now) && it.steered == steered)
            {
                Some(kept) => Arc::clone(kept),
                None => Arc::new(SignedHost::new(&pattern, steered, &mut signer)?),
            };
            validity = validity.and(host.validity);
            hosts.insert(pattern, host);
        }
        Ok(SignedZone {
            apex: apex.clone(),
            expires: validity.expiration,
            signatures,
            made: signer.made,
            roles: self.roles,
            validity,
            statics,
            hosts,
            recursive: before.map_or_else(Arc::default, |it| Arc::clone(&it.recursive)),
        })
    }
}

impl SignedZone {
    /// For [`Stored::import`].
    pub fn export(&self) -> Vec<u8> {
        stored::export(self.all_signatures())
    }

    /// The signatures of what a dCDN said when asked. They are for the very name, also under a
    /// wildcard host, as the dCDN spoke of no other.
    pub fn sign_recursive(
        &self,
        name: &Name,
        (targets, ttl): (&[Host], u32),
        now: u64,
    ) -> Result<Box<[Signature]>> {
        if targets.is_empty() {
            return Ok(Box::default());
        }
        let mut signer = Signer {
            apex: &self.apex,
            roles: &self.roles,
            now,
            known: &|digest| lock(&self.recursive).get(digest).cloned(),
            made: 0,
        };
        let signatures = signer.sign(hosts::rrset(name, targets, ttl))?;
        if signer.made > 0 {
            let mut known = lock(&self.recursive);
            if known.len() >= MAX_RECURSIVE {
                known.clear();
            }
            known.extend(signatures.iter().map(|it| (it.digest(), it.clone())));
        }
        Ok(signatures)
    }

    pub fn served(&self) -> &Arc<Zone> {
        &self.statics.zone
    }

    pub(super) fn host(&self, pattern: &Pattern) -> Option<&SignedHost> {
        self.hosts.get(pattern).map(Arc::as_ref)
    }

    pub(super) fn due(&self) -> u64 {
        (self.validity.renewal).min(self.roles.until.unwrap_or(u64::MAX))
    }

    pub(super) fn is_current(&self, now: u64) -> bool {
        self.validity.is_current(now) && now < self.due()
    }

    fn all_signatures(&self) -> impl Iterator<Item = &Signature> {
        let of_hosts = self.hosts.values().flat_map(|host| host.signatures());
        self.statics.zone.signatures().chain(of_hosts)
    }
}
