//! Addresses and prefixes in one 128-bit space, where IPv4 is `::ffff:0:0/96`.
//!
//! [`IpNet`] reads, masks and prints them. [`Prefix`] is their form in tables, where both families
//! share one order.

use std::{
    fmt,
    net::{IpAddr, Ipv6Addr},
    str::FromStr,
};

use ipnet::IpNet;
use redirector_common::address::MAPPED_LENGTH;

use super::text::{excerpt, serde_as_text};

/// An address as a number. An IPv4 address and its mapped form give the same one.
pub fn to_bits(address: IpAddr) -> u128 {
    match address {
        IpAddr::V4(address) => address.to_ipv6_mapped().to_bits(),
        IpAddr::V6(address) => address.to_bits(),
    }
}

pub fn from_bits(bits: u128) -> IpAddr {
    Ipv6Addr::from_bits(bits).to_canonical()
}

/// A prefix without host bits. The order puts a prefix before those inside it.
// Packed, because tables hold millions and alignment would nearly double their size.
#[repr(Rust, packed)]
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Prefix {
    first: u128,
    length: u8,
}

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0:?} is not an address or prefix; write it as 192.0.2.0/24 or 2001:db8::/32")]
pub struct PrefixError(String);

impl Prefix {
    pub const ALL: Self = Self::new(0, 0);
    pub const IPV4: Self = Self::ipv4([0; 4], 0);

    /// The prefix of that length, in the 128-bit space, around an address.
    pub const fn new(address: u128, length: u8) -> Self {
        let length = if length > 128 { 128 } else { length };
        Self {
            first: address & !host_mask(length),
            length,
        }
    }

    pub const fn ipv4(octets: [u8; 4], length: u8) -> Self {
        Self::new(
            0xffff << 32 | u32::from_be_bytes(octets) as u128,
            MAPPED_LENGTH + length,
        )
    }

    /// The prefix around an address, with a length counted in the address's own family.
    pub fn around(address: IpAddr, length: u8) -> Self {
        let offset = if address.is_ipv4() { MAPPED_LENGTH } else { 0 };
        Self::new(to_bits(address), length.saturating_add(offset))
    }

    /// Reads a prefix or a bare address, and tells whether host bits had to be cleared.
    pub fn parse_masking(text: &str) -> Result<(Self, bool), PrefixError> {
        // `IpNet` takes no spaces and no bare address.
        let loosely = || match text.split_once('/') {
            Some((address, length)) => {
                IpNet::new(address.trim().parse().ok()?, length.trim().parse().ok()?).ok()
            }
            None => text.trim().parse::<IpAddr>().ok().map(IpNet::from),
        };
        let net = (text.parse().ok().or_else(loosely)).ok_or_else(|| PrefixError(excerpt(text)))?;
        Ok((net.into(), net != net.trunc()))
    }

    pub const fn first(self) -> u128 {
        self.first
    }

    pub const fn last(self) -> u128 {
        self.first | host_mask(self.length)
    }

    /// The length in the 128-bit space.
    pub const fn length(self) -> u8 {
        self.length
    }

    /// The length as the prefix's own family counts it.
    pub const fn family_length(self) -> u8 {
        if self.is_ipv4() {
            self.length - MAPPED_LENGTH
        } else {
            self.length
        }
    }

    pub const fn is_ipv4(self) -> bool {
        Self::IPV4.covers(self)
    }

    pub const fn contains(self, address: u128) -> bool {
        address & !host_mask(self.length) == self.first
    }

    pub const fn covers(self, other: Self) -> bool {
        self.length <= other.length && self.contains(other.first)
    }
}

const fn host_mask(length: u8) -> u128 {
    match u128::MAX.checked_shr(length as u32) {
        Some(mask) => mask,
        None => 0,
    }
}

/// The addresses from `first` to `last`, both included.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Range {
    pub first: u128,
    pub last: u128,
}

impl Range {
    /// The fewest prefixes that make up the range, in order.
    pub fn prefixes(self) -> impl Iterator<Item = Prefix> {
        std::iter::successors(Some(self.widest_around(self.first)), move |previous| {
            (previous.last() < self.last).then(|| self.widest_around(previous.last() + 1))
        })
    }

    /// The widest prefix around an address that stays inside the range: one bit longer than what
    /// the address shares with the nearest address outside.
    pub fn widest_around(self, address: u128) -> Prefix {
        let excluding = |outside: Option<u128>| {
            outside.map_or(0, |outside| (address ^ outside).leading_zeros() as u8 + 1)
        };
        let length = excluding(self.first.checked_sub(1)).max(excluding(self.last.checked_add(1)));
        Prefix::new(address, length)
    }
}

impl From<Prefix> for Range {
    fn from(prefix: Prefix) -> Self {
        Self {
            first: prefix.first(),
            last: prefix.last(),
        }
    }
}

impl From<IpNet> for Prefix {
    fn from(net: IpNet) -> Self {
        Self::around(net.addr(), net.prefix_len())
    }
}

impl From<Prefix> for IpNet {
    fn from(prefix: Prefix) -> Self {
        // The first address is mapped only if the prefix is IPv4, so the length fits.
        Self::new_assert(from_bits(prefix.first()), prefix.family_length())
    }
}

impl FromStr for Prefix {
    type Err = PrefixError;

    fn from_str(text: &str) -> Result<Self, PrefixError> {
        Self::parse_masking(text).map(|(prefix, _)| prefix)
    }
}

impl fmt::Display for Prefix {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(&IpNet::from(*self), f)
    }
}

impl fmt::Debug for Prefix {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

serde_as_text!(Prefix);

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn prefixes_are_read_as_people_write_them() {
        for (text, meant, masked) in [
            ("192.0.2.0/24", "192.0.2.0/24", false),
            (" 192.0.2.7 / 24 ", "192.0.2.0/24", true),
            ("192.0.2.7", "192.0.2.7/32", false),
            ("0.0.0.0/0", "0.0.0.0/0", false),
            ("::/0", "::/0", false),
            ("2001:DB8::1/32", "2001:db8::/32", true),
            ("::ffff:192.0.2.0/120", "192.0.2.0/24", false),
            ("::ffff:192.0.2.0/95", "::fffe:0:0/95", true),
            ("192.0.2.0/024", "192.0.2.0/24", false),
        ] {
            let (prefix, was_masked) = Prefix::parse_masking(text).unwrap();
            assert_eq!((prefix.to_string().as_str(), was_masked), (meant, masked));
        }
        for text in [
            "",
            "/",
            "192.0.2.0/33",
            "::/129",
            "192.0.2/24",
            "192.0.2.0/",
            "a/8",
            "010.0.0.0/8",
            "::ffff:010.0.0.0/104",
            "1:2:3:4::5:6:7:8/128",
        ] {
            assert!(text.parse::<Prefix>().is_err(), "{text}");
        }
    }

    #[test]
    fn the_compact_form_agrees_with_ipnet() {
        let mut rng = fastrand::Rng::with_seed(1);
        for _ in 0..2000 {
            let bits = rng.u128(..);
            let address = from_bits(if rng.bool() {
                bits
            } else {
                0xffff << 32 | bits >> 96
            });
            let longest = IpNet::from(address).prefix_len();
            let net = IpNet::new(address, rng.u8(..=longest)).unwrap();
            let prefix = Prefix::from(net);
            assert_eq!(IpNet::from(prefix), net.trunc());
            assert_eq!(prefix.last(), to_bits(net.broadcast()));
        }
    }

    #[test]
    fn a_range_splits_into_the_fewest_prefixes() {
        let first = Prefix::ipv4([1, 2, 4, 0], 22).first();
        let range = Range {
            first,
            last: Prefix::ipv4([1, 2, 0, 0], 20).last(),
        };
        assert_eq!(
            format!("{:?}", range.prefixes().collect::<Vec<_>>()),
            "[1.2.4.0/22, 1.2.8.0/21]"
        );
        assert!(Range::from(Prefix::ALL).prefixes().eq([Prefix::ALL]));
        assert_eq!(
            Range {
                first: 1,
                last: u128::MAX - 1
            }
            .prefixes()
            .count(),
            254
        );
    }
}
