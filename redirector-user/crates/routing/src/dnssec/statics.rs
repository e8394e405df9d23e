//! A zone's signed form: its own records and its keys with their signatures, and the NSEC chain.

use std::{collections::BTreeMap, sync::Arc};

use anyhow::Result;
use bytes::Bytes;
use domain::base::iana::Rtype;
use redirector_cdni::base::name::Name;

use super::{
    canonical,
    signer::{DAY, Signer, Unsigned},
};
use crate::{
    keys::Roles,
    zone::{
        Chain, Data, Link, Node, Rrset, Signature, Zone, Zones, canonical_key, file::from_wire,
        write_after_owner,
    },
};

/// No cache may keep a record past the end of its signature (RFC 6781 §4.4.1).
const MAX_TTL: u32 = 4 * DAY as u32;
const KEY_TTL: u32 = 3600;

/// The names that exist for the hosts' sake, each with its type if it is steered.
pub type Owners = BTreeMap<Name, Option<Rtype>>;

/// A zone with all its names and keys, but nothing signed.
pub struct Statics {
    zone: Zone,
    /// The chain's owners in order, each with its steered type.
    links: Vec<(Name, Option<Rtype>)>,
}

impl Statics {
    pub fn new(zones: &Zones, source: &Zone, owners: &Owners, roles: &Roles) -> Result<Self> {
        let mut zone = source.clone();
        for (name, rtype) in owners {
            let node = zone.add_name(name);
            // A uCDN's host can stand over a record of the zone.
            if rtype.is_some() {
                node.rrsets.clear();
            }
        }
        for (name, nameservers) in zones.implied_in(source) {
            let node = zone.add_name(name);
            // A validator must be shown the cut above an inner zone, even if the file has none.
            if node.rrset(Rtype::NS).is_none() {
                node.rrsets.extend(nameservers.cloned());
            }
        }
        publish(zone.add_name(&source.apex), roles)?;

        let mut names: Vec<_> = zones.names_of(&zone).cloned().collect();
        names.sort_by_cached_key(|name| {
            let labels = canonical_key(name.wire()).into_iter();
            labels.map(<[u8]>::to_vec).collect::<Vec<_>>()
        });
        // An empty non-terminal has no NSEC (RFC 4035 §2.3).
        let mut links = Vec::new();
        for (position, name) in names.iter().enumerate() {
            let steered = owners.get(name).copied().flatten();
            let has_child = names.get(position + 1).is_some_and(|it| it.is_within(name));
            if steered.is_some() || !zone.add_name(name).rrsets.is_empty() || !has_child {
                links.push((name.clone(), steered));
            }
        }
        Ok(Self { zone, links })
    }

    pub fn signatures(&self, roles: &Roles) -> usize {
        let of_owner = |(owner, _): &(Name, _)| {
            let is_apex = *owner == self.zone.apex;
            let node = self.zone.node(owner.wire());
            let types = node.into_iter().flat_map(|it| signed_types(it, is_apex));
            let keys = types.map(|rtype| roles.signers(rtype, is_apex).len());
            keys.sum::<usize>() + roles.zone_signers.len()
        };
        self.links.iter().map(of_owner).sum()
    }

    pub fn sign(self, signer: &mut Signer) -> Result<Arc<Zone>> {
        let Self { mut zone, links } = self;
        // RFC 9077 §3.1. Before its first transfer, nothing about a zone's names may be remembered.
        let nsec_ttl = zone.soa().map_or(0, |(ttl, _)| ttl.min(MAX_TTL));
        let mut chain = Vec::with_capacity(links.len());
        for (position, (owner, steered)) in links.iter().enumerate() {
            let (node, is_apex) = (zone.add_name(owner), position == 0);
            let signed: Vec<_> = signed_types(node, is_apex).collect();
            let delegation = node.rrset(Rtype::NS).map(|it| it.rtype);
            let types = (signed.iter().copied().chain(delegation).chain(*steered))
                .chain([Rtype::RRSIG, Rtype::NSEC]);
            let next = &links[(position + 1) % links.len()].0;
            let nsec = [next.wire(), &canonical::type_bitmap(types)].concat();
            let data = vec![from_wire(Rtype::NSEC, &Bytes::copy_from_slice(&nsec))?];
            node.rrsets.push(Rrset::new(Rtype::NSEC, nsec_ttl, data));

            let is_signed = |it: &&mut Rrset| it.rtype == Rtype::NSEC || signed.contains(&it.rtype);
            for rrset in node.rrsets.iter_mut().filter(is_signed) {
                rrset.ttl = rrset.ttl.min(MAX_TTL);
                rrset.signatures = signer.sign(Unsigned {
                    owner: owner.wire(),
                    rtype: rrset.rtype,
                    ttl: rrset.ttl,
                    data: rrset.data.iter().map(canonical::data).collect(),
                })?;
            }
            let signatures = node.rrsets.last().map_or(&[][..], |it| &it.signatures);
            chain.push(link(owner, nsec_ttl, &nsec, signatures));
        }
        zone.chain = Some(Chain(chain));
        Ok(Arc::new(zone))
    }
}

/// At a cut, only DS is the parent's own (RFC 4035 §2.2).
fn signed_types(node: &Node, is_apex: bool) -> impl Iterator<Item = Rtype> {
    let is_cut = !is_apex && node.rrset(Rtype::NS).is_some();
    let types = node.rrsets.iter().map(|rrset| rrset.rtype);
    types.filter(move |&rtype| !is_cut || rtype == Rtype::DS)
}

/// Another signer's keys stay beside ours (RFC 8901 §2), but its CDS and CDNSKEY would contradict ours.
fn publish(apex: &mut Node, roles: &Roles) -> Result<()> {
    let others = apex.rrset(Rtype::DNSKEY).map(|it| it.data.clone());
    apex.rrsets.retain(|it| it.rtype != Rtype::NSEC3PARAM);
    for (rtype, ours, others) in [
        (Rtype::DNSKEY, &roles.dnskey, others.unwrap_or_default()),
        (Rtype::CDS, &roles.cds, Vec::new()),
        (Rtype::CDNSKEY, &roles.cdnskey, Vec::new()),
    ] {
        if ours.is_empty() {
            continue;
        }
        let parse = |data: &Vec<u8>| from_wire(rtype, &Bytes::copy_from_slice(data));
        let mut data = ours.iter().map(parse).collect::<Result<Vec<Data>>>()?;
        data.extend((others.into_iter()).filter(|it| !ours.contains(&canonical::data(it))));
        apex.rrsets.retain(|it| it.rtype != rtype);
        apex.rrsets.push(Rrset::new(rtype, KEY_TTL, data));
    }
    Ok(())
}

fn link(owner: &Name, ttl: u32, nsec: &[u8], signatures: &[Signature]) -> Link {
    let mut bytes = owner.wire().to_vec();
    write_after_owner(Rtype::NSEC, ttl, nsec, &mut bytes);
    for signature in signatures {
        bytes.extend_from_slice(owner.wire());
        signature.write(ttl, &mut bytes);
    }
    Link {
        owner: owner.clone(),
        bytes: bytes.into(),
        records: 1 + signatures.len() as u16,
    }
}
