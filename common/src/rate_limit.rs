//! Response rate limiting by source network, in a table of fixed size.
//!
//! A bucket is one word: a tag that tells networks apart, and the time until which that network has
//! spent its allowance (the generic cell rate algorithm). A network may use either bucket of a pair.
//! A newcomer evicts the one that owes less, so a flood of forged sources cannot push a heavy
//! sender out.
//!
//! XDP charges a query that it passes up, and leaves a *receipt* for userspace, which would else
//! charge it again. Receipts are counted by source address and port. One that another displaces
//! makes its query count twice.

use bytemuck::{Pod, Zeroable};

use crate::{address::Address, name::mix};

/// 4 MiB of buckets.
pub const PAIRS: usize = 1 << 18;

/// 1 MiB more: of each pair, one counts admitted queries and the other slipped ones.
pub const RECEIPTS: usize = 1 << 16;

pub type Buckets<B> = [[B; 2]; PAIRS + RECEIPTS];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Admission {
    Admitted,
    /// Over the limit, and XDP has drawn it to get a truncated reply.
    Slipped,
    OverLimit,
}

impl From<bool> for Admission {
    fn from(admitted: bool) -> Self {
        if admitted {
            Self::Admitted
        } else {
            Self::OverLimit
        }
    }
}

/// A word that CPUs share. BPF has no atomic loads before Linux 6.15, so it has its own kind.
pub trait Bucket {
    fn get(&self) -> u64;
    fn set(&self, value: u64);
}

#[cfg(not(target_arch = "bpf"))]
impl Bucket for core::sync::atomic::AtomicU64 {
    fn get(&self) -> u64 {
        self.load(core::sync::atomic::Ordering::Relaxed)
    }

    fn set(&self, value: u64) {
        self.store(value, core::sync::atomic::Ordering::Relaxed);
    }
}

const COUNT_MASK: u64 = 0xffff;
const TIME_BITS: u32 = 48;
const TIME_MASK: u64 = (1 << TIME_BITS) - 1;
/// How far the clocks that two CPUs read may differ.
const CLOCK_SLACK: u64 = 1_000_000_000;

#[repr(C)]
#[derive(Clone, Copy, Debug, PartialEq, Eq, Pod, Zeroable)]
pub struct RateLimit {
    /// Nanoseconds of allowance that a reply costs; 0 switches limiting off.
    pub interval: u64,
    /// Nanoseconds of allowance that a network may owe.
    pub tolerance: u64,
    /// Random, so that a sender cannot aim at another network's buckets.
    pub seed: u64,
    /// One limited query in this many gets a truncated reply; 0 means none.
    pub slip: u64,
}

impl RateLimit {
    /// Charges a reply to the source's /24 or /56, unless it is over the limit. `now` is monotonic,
    /// in nanoseconds. CPUs that race for a bucket may each let one reply through.
    #[inline(always)]
    pub fn admit(&self, pairs: &Buckets<impl Bucket>, source: Address, now: u64) -> bool {
        let network = if source.is_ipv4() {
            source.low | 0xff
        } else {
            source.high & !0xff
        };
        let hash = mix(mix(self.seed, network), self.seed);
        let tag = hash & !TIME_MASK;
        let [first, second] = &pairs[hash as usize % PAIRS];
        let (one, other) = (first.get(), second.get());

        let (bucket, debt) = if one & !TIME_MASK == tag {
            (first, self.debt(one, now))
        } else if other & !TIME_MASK == tag {
            (second, self.debt(other, now))
        } else if self.debt(one, now) <= self.debt(other, now) {
            (first, 0)
        } else {
            (second, 0)
        };
        if debt > self.tolerance {
            return false;
        }
        bucket.set(tag | now.wrapping_add(debt + self.interval) & TIME_MASK);
        true
    }

    /// Notes that XDP has charged a query which userspace is to answer.
    #[inline(always)]
    pub fn leave_receipt(&self, pairs: &Buckets<impl Bucket>, from: (Address, u16), slipped: bool) {
        let (pair, tag) = self.receipts(pairs, from);
        let word = &pair[usize::from(slipped)];
        let old = word.get();
        let count = if old & !COUNT_MASK == tag {
            old & COUNT_MASK
        } else {
            0
        };
        word.set(tag | (count + 1).min(COUNT_MASK));
    }

    /// Takes XDP's word for a query from this address and port, or else charges it.
    pub fn admit_once(
        &self,
        pairs: &Buckets<impl Bucket>,
        from: (Address, u16),
        now: u64,
    ) -> Admission {
        let (pair, tag) = self.receipts(pairs, from);
        for (word, admission) in pair.iter().zip([Admission::Admitted, Admission::Slipped]) {
            let old = word.get();
            if old & !COUNT_MASK == tag && old != tag {
                word.set(old - 1);
                return admission;
            }
        }
        self.admit(pairs, from.0, now).into()
    }

    #[inline(always)]
    fn receipts<'a, B>(
        &self,
        pairs: &'a Buckets<B>,
        (source, port): (Address, u16),
    ) -> (&'a [B; 2], u64) {
        let hash = mix(mix(mix(self.seed, source.high), source.low), port.into());
        (&pairs[PAIRS + hash as usize % RECEIPTS], hash & !COUNT_MASK)
    }

    /// Whether a limited query gets a truncated reply, given a random number.
    #[inline(always)]
    pub fn slips(&self, random: u32) -> bool {
        u64::from(random).checked_rem(self.slip) == Some(0)
    }

    /// Times wrap, so one in the past reads as a debt larger than any that can be run up.
    #[inline(always)]
    fn debt(&self, bucket: u64, now: u64) -> u64 {
        let debt = bucket.wrapping_sub(now) & TIME_MASK;
        if bucket == 0 || debt > self.tolerance + self.interval + CLOCK_SLACK {
            0
        } else {
            debt
        }
    }
}

#[cfg(test)]
mod tests {
    extern crate std;

    use std::{boxed::Box, sync::atomic::AtomicU64, vec::Vec};

    use super::*;

    const LIMIT: RateLimit = RateLimit {
        interval: 1_000_000,
        tolerance: 99_000_000,
        seed: 7,
        slip: 2,
    };

    fn pairs() -> Box<Buckets<AtomicU64>> {
        (0..PAIRS + RECEIPTS)
            .map(|_| Default::default())
            .collect::<Vec<_>>()
            .try_into()
            .unwrap()
    }

    #[test]
    fn a_network_shares_one_burst() {
        let v6 = |high| Address { high, low: 1 };
        for (one, same, other) in [
            [0xc000_0201, 0xc000_02fe, 0xc000_0301]
                .map(Address::from_ipv4)
                .into(),
            (
                v6(0x2001_0db8_0000_0100),
                v6(0x2001_0db8_0000_01ff),
                v6(0x2001_0db8_0000_0200),
            ),
        ] {
            let pairs = pairs();
            let admitted = (0..500)
                .filter(|_| LIMIT.admit(&pairs, one, 1 << 40))
                .count();
            assert_eq!(admitted, 100);
            assert!(!LIMIT.admit(&pairs, same, 1 << 40));
            assert!(LIMIT.admit(&pairs, other, 1 << 40));
        }
    }

    #[test]
    fn a_query_with_a_receipt_is_not_charged_again() {
        let (pairs, source) = (pairs(), Address::from_ipv4(0xc000_0201));
        while LIMIT.admit(&pairs, source, 1 << 40) {}
        for slipped in [false, true, false] {
            LIMIT.leave_receipt(&pairs, (source, 7), slipped);
        }
        use Admission::*;
        let admit = |port| LIMIT.admit_once(&pairs, (source, port), 1 << 40);
        assert_eq!(
            [8, 7, 7, 7, 7].map(admit),
            [OverLimit, Admitted, Admitted, Slipped, OverLimit]
        );
    }

    #[test]
    fn a_heavy_sender_stays_limited_in_a_flood_of_sources_while_the_clock_wraps() {
        let pairs = pairs();
        let mut admitted = 0;
        for microsecond in 0..2_000_000u32 {
            let now = TIME_MASK - 1_000_000_000 + u64::from(microsecond) * 1000;
            assert!(LIMIT.admit(&pairs, Address::from_ipv4(microsecond << 8), now));
            admitted += u32::from(LIMIT.admit(&pairs, Address::from_ipv4(0xc000_0201), now));
        }
        assert!((2090..=2110).contains(&admitted), "{admitted}");
    }
}
