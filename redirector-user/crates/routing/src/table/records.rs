//! Answer records in wire form, the same for XDP and for userspace.

use std::net::IpAddr;

use domain::base::iana::Rtype;
use redirector_cdni::base::endpoint::Host;

use crate::zone::{Signature, write_after_owner};

/// A pointer to the question's name.
const QUESTION: [u8; 2] = [0xc0, 12];

pub const A: u16 = 1;
pub const CNAME: u16 = 5;
pub const AAAA: u16 = 28;
pub const ANY: u16 = 255;

/// The one query type that a target answers besides ANY, or `None` if it answers all.
pub fn only_type(target: &Host) -> Option<u16> {
    match target {
        Host::Name(_) => None,
        Host::Address(IpAddr::V4(_)) => Some(A),
        Host::Address(IpAddr::V6(_)) => Some(AAAA),
    }
}

pub fn answers(target: &Host, qtype: u16) -> bool {
    only_type(target).is_none_or(|only| qtype == only || qtype == ANY)
}

/// The targets' records, and then their signatures.
pub fn all(targets: &[Host], ttl: u32, signatures: &[Signature]) -> Vec<u8> {
    let mut bytes = Vec::new();
    (targets.iter()).for_each(|target| write(&mut bytes, target, ttl));
    for signature in signatures {
        bytes.extend(QUESTION);
        signature.write(ttl, &mut bytes);
    }
    bytes
}

/// Appends a target's record, whose owner points at the question's name.
pub fn write(out: &mut Vec<u8>, target: &Host, ttl: u32) {
    let mut record = |data: &[u8]| {
        out.extend(QUESTION);
        let rtype = Rtype::from_int(only_type(target).unwrap_or(CNAME));
        write_after_owner(rtype, ttl, data, out);
    };
    match target {
        Host::Name(name) => record(name.wire()),
        Host::Address(IpAddr::V4(address)) => record(&address.octets()),
        Host::Address(IpAddr::V6(address)) => record(&address.octets()),
    }
}
