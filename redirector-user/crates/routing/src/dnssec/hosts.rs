//! A steered name's signatures: one set for each target that it could be given.

use std::{slice, sync::Arc};

use anyhow::{Context, Result};
use domain::base::iana::Rtype;
use redirector_cdni::base::{
    endpoint::Host,
    name::{Name, Pattern},
};

use super::signer::{Signer, Unsigned, Validity};
use crate::zone::{Signature, alias_name, owner_of};

/// All that a steered name's signatures depend on, besides the keys.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Steered {
    /// Sorted. Health, drains and weights make no difference to them.
    pub targets: Arc<[Host]>,
    pub ttl: u32,
    /// Its addresses are given as CNAMEs to their aliases, so that one list of types holds for all clients.
    pub by_alias: bool,
}

#[derive(Debug)]
pub struct SignedHost {
    pub steered: Steered,
    /// By target: what is given for it, and the signatures of that.
    answers: Vec<(Host, Box<[Signature]>)>,
    pub(super) validity: Validity,
}

impl Steered {
    /// The one type of all its answers.
    pub fn rtype(&self) -> Rtype {
        match self.targets.first() {
            Some(target) if !self.by_alias => rtype(target),
            _ => Rtype::CNAME,
        }
    }
}

impl SignedHost {
    pub(super) fn new(pattern: &Pattern, steered: Steered, signer: &mut Signer) -> Result<Self> {
        let (owner, mut answers) = (owner_of(pattern), Vec::with_capacity(steered.targets.len()));
        for target in steered.targets.iter() {
            let given = match target {
                Host::Address(address) if steered.by_alias => Host::Name(
                    alias_name(*address, signer.apex)
                        .with_context(|| format!("the zone's name is too long for an alias of {address}; give {pattern} names as targets"))?,
                ),
                _ => target.clone(),
            };
            let signatures = signer.sign(rrset(&owner, slice::from_ref(&given), steered.ttl))?;
            answers.push((given, signatures));
        }
        Ok(Self {
            validity: Validity::of(answers.iter().flat_map(|(_, signatures)| signatures)),
            steered,
            answers,
        })
    }

    /// What is given for a target, with its signatures.
    pub fn answer(&self, target: &Host) -> Option<(&Host, &[Signature])> {
        let (given, signatures) = &self.answers[self.steered.targets.binary_search(target).ok()?];
        Some((given, signatures))
    }

    pub(super) fn signatures(&self) -> impl Iterator<Item = &Signature> {
        self.answers.iter().flat_map(|(_, signatures)| signatures)
    }
}

/// The targets are all of one type.
pub(super) fn rrset<'a>(owner: &'a Name, targets: &[Host], ttl: u32) -> Unsigned<'a> {
    let data = |target: &Host| match target {
        Host::Name(name) => name.wire().to_vec(),
        Host::Address(std::net::IpAddr::V4(address)) => address.octets().to_vec(),
        Host::Address(std::net::IpAddr::V6(address)) => address.octets().to_vec(),
    };
    Unsigned {
        owner: owner.wire(),
        rtype: targets.first().map_or(Rtype::CNAME, rtype),
        ttl,
        data: targets.iter().map(data).collect(),
    }
}

fn rtype(target: &Host) -> Rtype {
    match target.is_ipv4() {
        None => Rtype::CNAME,
        Some(true) => Rtype::A,
        Some(false) => Rtype::AAAA,
    }
}
