//! The addresses that a peer's target may make us probe.

use std::net::IpAddr;

use redirector_cdni::base::prefix::{Prefix, to_bits};

const fn ipv6(top: u64, length: u8) -> Prefix {
    Prefix::new((top as u128) << 64, length)
}

/// What leads to this host or its own networks, or to no single host (RFC 6890).
const INTERNAL: [Prefix; 15] = [
    Prefix::ipv4([0, 0, 0, 0], 8),
    Prefix::ipv4([10, 0, 0, 0], 8),
    Prefix::ipv4([100, 64, 0, 0], 10),
    Prefix::ipv4([127, 0, 0, 0], 8),
    Prefix::ipv4([169, 254, 0, 0], 16),
    Prefix::ipv4([172, 16, 0, 0], 12),
    Prefix::ipv4([192, 0, 0, 0], 24),
    Prefix::ipv4([192, 168, 0, 0], 16),
    Prefix::ipv4([224, 0, 0, 0], 3),
    ipv6(0, 96),
    ipv6(0x0064_ff9b_0001_0000, 48),
    ipv6(0xfc00 << 48, 7),
    ipv6(0xfe80 << 48, 10),
    ipv6(0xfec0 << 48, 10),
    ipv6(0xff00 << 48, 8),
];

/// NAT64 (RFC 6052) and 6to4 (RFC 3056), each with the shift to the IPv4 address that it leads to.
const EMBEDDING: [(Prefix, u32); 2] = [
    (ipv6(0x0064_ff9b << 32, 96), 0),
    (ipv6(0x2002 << 48, 16), 80),
];

pub fn may_probe(address: IpAddr, allowed: &[Prefix]) -> bool {
    let address = to_bits(address);
    let embedding = EMBEDDING.iter().find(|(block, _)| block.contains(address));
    let behind = embedding.map_or(address, |&(_, shift)| {
        Prefix::ipv4(((address >> shift) as u32).to_be_bytes(), 32).first()
    });
    let same_family = |block: &&Prefix| block.is_ipv4() == Prefix::IPV4.contains(address);
    allowed
        .iter()
        .filter(same_family)
        .any(|block| block.contains(address))
        || !INTERNAL.iter().any(|block| block.contains(behind))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn internal_addresses_need_permission() {
        let may = |address: &str, allowed: &[Prefix]| may_probe(address.parse().unwrap(), allowed);
        let internal = "0.0.0.0 127.0.0.2 10.1.2.3 169.254.1.1 192.168.0.1 255.255.255.255 :: ::1 \
                        ::ffff:127.0.0.1 fd00::1 fe80::1 ff02::1 64:ff9b::10.0.0.1 2002:7f00:1::1";
        for address in internal.split(' ') {
            assert!(!may(address, &[]), "{address}");
            assert!(may(address, &[address.parse().unwrap()]), "{address}");
        }
        for address in [
            "192.0.2.1",
            "172.32.0.1",
            "2001:db8::1",
            "64:ff9b::192.0.2.1",
        ] {
            assert!(may(address, &[]), "{address}");
        }
        assert!(!may(
            "127.0.0.1",
            &[Prefix::ALL, "10.0.0.0/8".parse().unwrap()]
        ));
    }
}
