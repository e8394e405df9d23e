//! A steered answer with its signatures, the same for XDP and for userspace.

use redirector_cdni::base::{endpoint::Host, name::Pattern};

use super::records;
use crate::{
    dnssec::SignedZone,
    zone::{
        Signature,
        answer::{Denial, Prepared, Wire},
    },
};

/// `signed_for` is the signatures' owner. Under a wildcard, the name must be shown not to exist.
pub fn prepare<'a>(
    zone: &'a SignedZone,
    signed_for: &Pattern,
    (targets, ttl): (&[Host], u32),
    signatures: &[Signature],
) -> Prepared<'a> {
    let zone = zone.served();
    let chain = zone.chain.as_ref().filter(|_| signed_for.wildcard);
    let denial = chain.map(|chain| Denial {
        chain,
        encloser: signed_for.name.wire().len(),
        included: None,
    });
    let wire = Wire {
        bytes: records::all(targets, ttl, signatures),
        counts: [(targets.len() + signatures.len()) as u16, 0, 0],
        pointers: Vec::new(),
    };
    Prepared::steered(zone, wire, denial)
}
