//! Interoperable server cookies (RFC 9018).
//!
//! SipHash is spelled out for the two input lengths that occur, as the general implementations
//! have byte loops and panic paths that the verifier refuses.

use bytemuck::{Pod, Zeroable};

use crate::address::Address;

/// A cookie option's 24 bytes as wire words. Where the query has no server cookie of that size,
/// `header` and `hash` are zero.
#[repr(C)]
#[derive(Clone, Copy, Debug, PartialEq, Eq, Pod, Zeroable)]
pub struct Cookie {
    pub client: u64,
    /// Version, three reserved bytes, and the timestamp.
    pub header: u64,
    pub hash: u64,
}

/// A server secret as wire words.
pub type Secret = [u64; 2];

/// The two secrets of a rotation (§5). Outside one, they are equal.
#[repr(C)]
#[derive(Clone, Copy, PartialEq, Eq, Pod, Zeroable)]
pub struct Secrets {
    pub signing: Secret,
    pub also_accepted: Secret,
}

const VERSION: u8 = 1;
// §4.3, in seconds.
const MAX_AGE: i32 = 3600;
const MAX_AHEAD: i32 = 300;
const RENEW_AFTER: i32 = 1800;

impl Cookie {
    /// Turns a query's cookie into the reply's, and tells whether the query's was valid.
    /// `now` is in seconds since 1970.
    #[inline(always)]
    pub fn renew(&mut self, secrets: &Secrets, client: Address, now: u32) -> bool {
        let age = now.wrapping_sub(((self.header >> 32) as u32).swap_bytes()) as i32;
        let mut valid = false;
        if self.header as u8 == VERSION && (-MAX_AHEAD..=MAX_AGE).contains(&age) {
            valid = self.sign(&secrets.signing, client) == self.hash;
            if valid && age <= RENEW_AFTER {
                return true;
            }
            valid = valid || self.sign(&secrets.also_accepted, client) == self.hash;
        }
        self.header = u64::from(now.swap_bytes()) << 32 | u64::from(VERSION);
        self.hash = self.sign(&secrets.signing, client);
        valid
    }

    /// SipHash-2-4 of client cookie, header and client address (§4.4).
    #[inline(always)]
    fn sign(&self, secret: &Secret, client: Address) -> u64 {
        let mut state = SipHash::new(secret);
        state.absorb(self.client);
        state.absorb(self.header);
        // The last block carries the input's length in its top byte.
        let last = if client.is_ipv4() {
            20 << 56 | u64::from((client.low as u32).swap_bytes())
        } else {
            state.absorb(client.high.swap_bytes());
            state.absorb(client.low.swap_bytes());
            32 << 56
        };
        state.absorb(last);
        state.finish()
    }
}

struct SipHash(u64, u64, u64, u64);

impl SipHash {
    #[inline(always)]
    fn new(key: &Secret) -> Self {
        Self(
            key[0] ^ u64::from_be_bytes(*b"somepseu"),
            key[1] ^ u64::from_be_bytes(*b"dorandom"),
            key[0] ^ u64::from_be_bytes(*b"lygenera"),
            key[1] ^ u64::from_be_bytes(*b"tedbytes"),
        )
    }

    #[inline(always)]
    fn absorb(&mut self, block: u64) {
        self.3 ^= block;
        self.round();
        self.round();
        self.0 ^= block;
    }

    #[inline(always)]
    fn finish(mut self) -> u64 {
        self.2 ^= 0xff;
        for _ in 0..4 {
            self.round();
        }
        self.0 ^ self.1 ^ self.2 ^ self.3
    }

    #[inline(always)]
    fn round(&mut self) {
        self.0 = self.0.wrapping_add(self.1);
        self.2 = self.2.wrapping_add(self.3);
        self.1 = self.1.rotate_left(13) ^ self.0;
        self.3 = self.3.rotate_left(16) ^ self.2;
        self.0 = self.0.rotate_left(32).wrapping_add(self.3);
        self.2 = self.2.wrapping_add(self.1);
        self.1 = self.1.rotate_left(17) ^ self.2;
        self.3 = self.3.rotate_left(21) ^ self.0;
        self.2 = self.2.rotate_left(32);
    }
}

#[cfg(test)]
mod tests {
    use core::net::Ipv6Addr;

    use super::*;

    fn words<const N: usize>(hex: &str) -> [u64; N] {
        core::array::from_fn(|i| match hex.get(i * 16..i * 16 + 16) {
            Some(word) => u64::from_str_radix(word, 16).unwrap().swap_bytes(),
            None => 0,
        })
    }

    fn renew(secrets: [&str; 2], client: &str, now: u32, cookie: &str) -> (Cookie, bool) {
        let secrets = Secrets {
            signing: words(secrets[0]),
            also_accepted: words(secrets[1]),
        };
        let client = client.parse::<Ipv6Addr>().unwrap().to_bits().into();
        let mut cookie = bytemuck::cast::<[u64; 3], Cookie>(words(cookie));
        let valid = cookie.renew(&secrets, client, now);
        (cookie, valid)
    }

    fn cookie(hex: &str) -> Cookie {
        bytemuck::cast::<[u64; 3], _>(words(hex))
    }

    const SECRET: [&str; 2] = ["e5e973e5a6b2a43f48e7dc849e37bfcf"; 2];
    const CLIENT: &str = "::ffff:198.51.100.100";
    const FIRST: &str = "2464c4abcf10c957010000005cf79f111f8130c3eee29480";
    const MADE: u32 = 1_559_731_985;

    #[test]
    fn rfc_9018_a1_learning_a_cookie() {
        assert_eq!(
            renew(SECRET, CLIENT, MADE, &FIRST[..16]),
            (cookie(FIRST), false)
        );
    }

    #[test]
    fn rfc_9018_a2_renewing_a_cookie() {
        let renewed = cookie("2464c4abcf10c957010000005cf7a871d4a564a1442aca77");
        assert_eq!(renew(SECRET, CLIENT, 1_559_734_385, FIRST), (renewed, true));
    }

    #[test]
    fn rfc_9018_a3_reserved_bytes_are_hashed_and_then_cleared() {
        let client = "::ffff:203.0.113.203";
        let old = "fc93fc62807ddb8601abcdef5cf78f71a314227b6679ebf5";
        let renewed = cookie("fc93fc62807ddb86010000005cf7a9acf73a7810aca2381e");
        assert_eq!(renew(SECRET, client, 1_559_734_700, old).0, renewed);
        assert!(renew(SECRET, client, 0x5cf7_8f71, old).1);
    }

    #[test]
    fn rfc_9018_a4_ipv6_with_a_rolled_over_secret() {
        let secrets = [
            "445536bcd2513298075a5d379663c962",
            "dd3bdf9344b678b185a6f5cb60fca715",
        ];
        let old = "22681ab97d52c298010000005cf7c57926556bd0934c72f8";
        let renewed = cookie("22681ab97d52c298010000005cf7c609a6bb79d16625507a");
        let client = "2001:db8:220:1:59de:d0f4:8769:82b8";
        assert_eq!(renew(secrets, client, 1_559_741_961, old), (renewed, true));
    }

    #[test]
    fn a_cookie_holds_for_its_client_from_five_minutes_ahead_to_an_hour_old() {
        let valid = |client, now| renew(SECRET, client, now, FIRST).1;
        assert!(valid(CLIENT, MADE - 300) && valid(CLIENT, MADE + 3600));
        assert!(!valid(CLIENT, MADE - 301) && !valid(CLIENT, MADE + 3601));
        assert!(!valid("::ffff:198.51.100.101", MADE));
        assert_eq!(
            renew(SECRET, CLIENT, MADE + 1800, FIRST),
            (cookie(FIRST), true)
        );
    }
}
