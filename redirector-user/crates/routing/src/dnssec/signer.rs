//! Makes an RRset's signatures, or finds those that were made for it before.

use std::{cell::LazyCell, sync::Arc};

use anyhow::{Context, Result};
use domain::base::iana::Rtype;
use foldhash::HashMap;
use redirector_cdni::base::name::{Name, suffixes};
use ring::digest::{Context as Hasher, SHA256};

use crate::{
    keys::{Key, Roles},
    zone::{Digest, Signature, write_after_owner},
};

const HOUR: u64 = 3600;
pub const DAY: u64 = 24 * HOUR;
const LIFETIME: u64 = 14 * DAY;
const RENEWAL: u64 = 5 * DAY;
/// Signatures that were made together are renewed in this many batches, an hour apart.
const BATCHES: u8 = 12;
/// For validators whose clocks are behind ours.
const BACKDATING: u64 = HOUR;

/// The times that all of some signatures share.
#[derive(Clone, Copy, Debug)]
pub struct Validity {
    inception: u64,
    pub renewal: u64,
    pub expiration: u64,
}

impl Validity {
    pub const ALWAYS: Self = Self {
        inception: 0,
        renewal: u64::MAX,
        expiration: u64::MAX,
    };

    pub fn of<'a>(signatures: impl IntoIterator<Item = &'a Signature>) -> Self {
        let of_one = |signature: &Signature| {
            let early = RENEWAL + u64::from(signature.digest()[0] % BATCHES) * HOUR;
            Self {
                inception: signature.inception(),
                renewal: signature.expiration().saturating_sub(early) / HOUR * HOUR,
                expiration: signature.expiration(),
            }
        };
        (signatures.into_iter().map(of_one)).fold(Self::ALWAYS, Self::and)
    }

    pub fn and(self, other: Self) -> Self {
        Self {
            inception: self.inception.max(other.inception),
            renewal: self.renewal.min(other.renewal),
            expiration: self.expiration.min(other.expiration),
        }
    }

    pub fn is_current(self, now: u64) -> bool {
        (self.inception..self.renewal).contains(&now)
    }
}

/// An RRset. Its owner may be a wildcard, and its data is in canonical form.
pub struct Unsigned<'a> {
    pub owner: &'a [u8],
    pub rtype: Rtype,
    pub ttl: u32,
    pub data: Vec<Vec<u8>>,
}

pub struct Signer<'a> {
    pub apex: &'a Name,
    pub roles: &'a Roles,
    pub now: u64,
    pub known: &'a dyn Fn(&Digest) -> Option<Signature>,
    /// How many were not known.
    pub made: u64,
}

/// Finds signatures by digest. Most tables sign nothing, so they are listed on first use.
pub fn index<'a>(
    signatures: impl Iterator<Item = &'a Signature>,
) -> impl Fn(&Digest) -> Option<Signature> {
    let index = LazyCell::new(|| HashMap::from_iter(signatures.map(|it| (it.digest(), it))));
    move |digest| index.get(digest).copied().cloned()
}

impl Roles {
    /// A parent checks CDS and CDNSKEY against its DS records, as a validator does DNSKEY (RFC 7344 §4.1).
    pub(super) fn signers(&self, rtype: Rtype, is_apex: bool) -> &[Arc<Key>] {
        match rtype {
            Rtype::DNSKEY | Rtype::CDS | Rtype::CDNSKEY if is_apex => &self.key_signers,
            _ => &self.zone_signers,
        }
    }
}

impl Signer<'_> {
    pub fn sign(&mut self, mut rrset: Unsigned) -> Result<Box<[Signature]>> {
        rrset.data.sort_unstable();
        rrset.data.dedup();
        let mut records = Vec::new();
        for data in &rrset.data {
            records.extend_from_slice(rrset.owner);
            write_after_owner(rrset.rtype, rrset.ttl, data, &mut records);
        }
        let keys = (self.roles).signers(rrset.rtype, rrset.owner == self.apex.wire());
        (keys.iter().map(|key| self.sign_with(key, &rrset, &records))).collect()
    }

    /// RFC 4034 §3.1.8.1.
    fn sign_with(&mut self, key: &Key, rrset: &Unsigned, records: &[u8]) -> Result<Signature> {
        let mut hasher = Hasher::new(&SHA256);
        for part in [key.dnskey(), self.apex.wire(), records] {
            hasher.update(part);
        }
        let digest: Digest = (hasher.finish().as_ref().first_chunk().copied()).unwrap_or_default();
        let is_current = |it: &Signature| Validity::of([it]).is_current(self.now);
        if let Some(known) = (self.known)(&digest).filter(is_current) {
            return Ok(known);
        }
        let is_wildcard = rrset.owner.starts_with(b"\x01*");
        let labels = suffixes(rrset.owner).count() - 1 - usize::from(is_wildcard);
        let times = [self.now + LIFETIME, self.now.saturating_sub(BACKDATING)];
        let mut fields = rrset.rtype.to_int().to_be_bytes().to_vec();
        fields.extend([key.algorithm(), labels as u8]);
        fields.extend(rrset.ttl.to_be_bytes());
        fields.extend(times.iter().flat_map(|&it| (it as u32).to_be_bytes()));
        fields.extend(key.tag().to_be_bytes());
        fields.extend(self.apex.wire());
        let signature = key.sign(&[&fields, records].concat())?;
        self.made += 1;
        Signature::from_bytes(&[&digest[..], &fields, &signature].concat())
            .context("the signature is empty")
    }
}
