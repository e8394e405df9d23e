//! Records in the form that is signed (RFC 4034 §6), and NSEC's list of types.

use domain::base::{
    iana::Rtype,
    rdata::{ComposeRecordData, RecordData},
};
use redirector_cdni::base::name::suffixes;

use crate::zone::Data;

pub fn data(data: &Data) -> Vec<u8> {
    let mut bytes = Vec::new();
    let Ok(()) = data.compose_canonical_rdata(&mut bytes);
    // Of the types whose names are lowered (RFC 4034 §6.2), `domain` keeps these in wire form.
    let (mut start, names) = match data.rtype() {
        Rtype::AFSDB | Rtype::RT | Rtype::KX => (2, 1),
        Rtype::PX => (2, 2),
        Rtype::SIG => (18, 1),
        Rtype::NXT => (0, 1),
        Rtype::A6 => {
            let prefix = bytes.first().copied().unwrap_or(0);
            (1 + usize::from(128u8.saturating_sub(prefix).div_ceil(8)), 1)
        }
        _ => (0, 0),
    };
    for _ in 0..names {
        let rest = bytes.get_mut(start..).unwrap_or_default();
        let after = suffixes(rest)
            .last()
            .map_or(0, |it| it.len().saturating_sub(1));
        let length = rest.len() - after;
        rest[..length].make_ascii_lowercase();
        start += length;
    }
    bytes
}

/// RFC 4034 §4.1.2.
pub fn type_bitmap(types: impl IntoIterator<Item = Rtype>) -> Vec<u8> {
    let mut types: Vec<_> = (types.into_iter().map(|it| it.to_int().to_be_bytes())).collect();
    types.sort_unstable();
    let mut bytes = Vec::new();
    for window in types.chunk_by(|one, other| one[0] == other[0]) {
        let mut bits = vec![0; usize::from(window[window.len() - 1][1] / 8) + 1];
        for [_, low] in window {
            bits[usize::from(low / 8)] |= 0x80 >> (low % 8);
        }
        bytes.extend([window[0][0], bits.len() as u8]);
        bytes.extend(bits);
    }
    bytes
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::zone::file::from_wire;

    #[test]
    fn only_the_names_of_the_listed_types_are_lowered() {
        for (rtype, given, wanted) in [
            (Rtype::MX, &b"AB\x01C\0"[..], &b"AB\x01c\0"[..]),
            (Rtype::KX, b"AB\x01C\0", b"AB\x01c\0"),
            (Rtype::PX, b"AB\x01C\0\x01D\0", b"AB\x01c\0\x01d\0"),
            (Rtype::NXT, b"\x01C\0AB", b"\x01c\0AB"),
            (Rtype::HTTPS, b"AB\x01C\0", b"AB\x01C\0"),
            (Rtype::KX, b"A", b"A"),
        ] {
            let parsed = from_wire(rtype, &bytes::Bytes::from_static(given)).unwrap();
            assert_eq!(data(&parsed), wanted, "{rtype}");
        }
    }

    #[test]
    fn a_bitmap_has_a_window_for_each_high_byte() {
        let types = [Rtype::CAA, Rtype::NSEC, Rtype::A, Rtype::RRSIG];
        assert_eq!(type_bitmap(types), [0, 6, 0x40, 0, 0, 0, 0, 3, 1, 1, 0x40]);
    }
}
