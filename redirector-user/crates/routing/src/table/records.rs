//! Answer records in wire form, the same for XDP and for userspace.

use std::net::IpAddr;

use redirector_cdni::base::endpoint::Host;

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

/// Appends a target's record, whose owner points at the question's name.
pub fn write(out: &mut Vec<u8>, target: &Host, ttl: u32) {
    let mut record = |data: &[u8]| {
        out.extend([0xc0, 12]);
        out.extend(only_type(target).unwrap_or(CNAME).to_be_bytes());
        out.extend(1u16.to_be_bytes());
        out.extend(ttl.to_be_bytes());
        out.extend((data.len() as u16).to_be_bytes());
        out.extend(data);
    };
    match target {
        Host::Name(name) => record(name.wire()),
        Host::Address(IpAddr::V4(address)) => record(&address.octets()),
        Host::Address(IpAddr::V6(address)) => record(&address.octets()),
    }
}
