//! Tables with the shape of the Internet registries' delegations, at any size.

use std::net::{Ipv4Addr, Ipv6Addr};

use fastrand::Rng;
use ipnet::{IpNet, Ipv4Net, Ipv6Net};

/// Prefix lengths, and how many of 100,000 delegations of the family have them.
#[rustfmt::skip]
const IPV4_LENGTHS: [(u8, u32); 19] = [
    (8, 12), (9, 9), (10, 37), (11, 96), (12, 231), (13, 408), (14, 832), (15, 1478), (16, 3962),
    (17, 1912), (18, 3065), (19, 5695), (20, 6733), (21, 9674), (22, 29_096), (23, 13_953),
    (24, 22_696), (25, 38), (26, 73),
];
#[rustfmt::skip]
const IPV6_LENGTHS: [(u8, u32); 12] = [
    (20, 45), (24, 230), (28, 350), (29, 24_050), (30, 280), (31, 340), (32, 46_730), (36, 2490),
    (40, 2790), (44, 1630), (47, 690), (48, 20_375),
];

/// The /8s that hold a special-purpose block.
const SPECIAL: [u8; 8] = [10, 100, 127, 169, 172, 192, 198, 203];
/// The first 16 bits of each registry's IPv6 space.
const REGISTRIES: [u128; 5] = [0x2400, 0x2600, 0x2800, 0x2a00, 0x2c00];
const LABELS: f64 = 237.0;
const MAX_PREFIXES: usize = 4_000_000;

pub fn routes(rng: &mut Rng, count: usize) -> Vec<(IpNet, String)> {
    assert!(
        count <= MAX_PREFIXES,
        "a table has at most {MAX_PREFIXES} prefixes"
    );
    let ipv6_count = count * 28 / 100;
    let mut prefixes: Vec<_> = ipv4(rng, count - ipv6_count)
        .into_iter()
        .map(IpNet::V4)
        .collect();
    prefixes.extend(ipv6(rng, ipv6_count).into_iter().map(IpNet::V6));
    prefixes.sort();

    // A few countries hold most prefixes, and neighbours often share one.
    let mut label = 0;
    let route = |prefix| {
        if rng.u8(..100) < 85 {
            label = (LABELS + 1.0).powf(rng.f64()) as u8 - 1;
        }
        (
            prefix,
            [b'a' + label / 26, b'a' + label % 26]
                .map(char::from)
                .iter()
                .collect(),
        )
    };
    prefixes.into_iter().map(route).collect()
}

/// IPv4 space is nearly full, and its small prefixes are packed into shared /16s.
fn ipv4(rng: &mut Rng, count: usize) -> Vec<Ipv4Net> {
    let space = (1..224).filter(|first| !SPECIAL.contains(first));
    let space: Vec<_> = space
        .map(|first| Ipv4Net::new_assert([first, 0, 0, 0].into(), 8))
        .collect();
    let size = |length: &u8| 1u64 << (32 - length);

    // A larger table has to cut the same space finer.
    let mut lengths: Vec<_> = (0..count).map(|_| draw(rng, &IPV4_LENGTHS)).collect();
    while lengths.iter().map(size).sum::<u64>() > (space.len() as u64) * size(&8) * 9 / 10 {
        for length in lengths.iter_mut().filter(|length| **length < 24) {
            *length += u8::from(rng.u8(..4) == 0);
        }
    }

    let (mut large, mut small): (Vec<_>, Vec<_>) =
        lengths.iter().partition(|&&length| length <= 16);
    // Sorted roughly, so that a /16 holds prefixes of similar sizes.
    small.sort_by_cached_key(|length| length + rng.u8(..4));
    let (mut groups, mut room) = (Vec::<Vec<u8>>::new(), 0);
    for length in small {
        if room < size(&length) {
            groups.push(Vec::new());
            room = size(&16);
        }
        room -= size(&length);
        groups.last_mut().expect("one was just added").push(length);
    }

    let whole = large.len();
    large.resize(whole + groups.len(), 16);
    let mut prefixes = scatter(rng, space, large);
    for (block, group) in prefixes.split_off(whole).into_iter().zip(groups) {
        prefixes.extend(scatter(rng, vec![block], group));
    }
    prefixes
}

/// Places prefixes at random in free blocks, largest first, and returns them in that order.
fn scatter(rng: &mut Rng, mut free: Vec<Ipv4Net>, mut lengths: Vec<u8>) -> Vec<Ipv4Net> {
    lengths.sort_unstable();
    let place = |length| {
        let mut block = free.swap_remove(rng.usize(..free.len()));
        while block.prefix_len() < length {
            let (bits, half) = (block.addr().to_bits(), block.prefix_len() + 1);
            let mut halves = [bits, bits | 1 << (32 - half)];
            rng.shuffle(&mut halves);
            let [taken, left] =
                halves.map(|bits| Ipv4Net::new_assert(Ipv4Addr::from_bits(bits), half));
            free.push(left);
            block = taken;
        }
        block
    };
    lengths.into_iter().map(place).collect()
}

/// Registries hand out IPv6 from one pool for each size, leaving each holder room to grow.
fn ipv6(rng: &mut Rng, count: usize) -> Vec<Ipv6Net> {
    // Each pool's distance from the registry's start, in /16s.
    const POOLS: [u128; 5] = [0, 0x80, 0x100, 0x180, 0x1c0];
    let mut cursors = REGISTRIES.map(|registry| POOLS.map(|pool| (registry + pool) << 112));
    let place = |_| {
        let length = draw(rng, &IPV6_LENGTHS);
        let pool = match length {
            32 => 0,
            29..32 => 1,
            ..29 => 2,
            33..44 => 3,
            44.. => 4,
        };
        let cursor = &mut cursors[rng.usize(..REGISTRIES.len())][pool];
        let reserved = 1 << (128 - length + rng.u8(2..=4));
        let start = cursor.next_multiple_of(reserved);
        *cursor = start + reserved;
        Ipv6Net::new_assert(Ipv6Addr::from_bits(start), length)
    };
    (0..count).map(place).collect()
}

fn draw(rng: &mut Rng, weights: &[(u8, u32)]) -> u8 {
    let mut left = rng.u32(..weights.iter().map(|entry| entry.1).sum::<u32>());
    for &(length, weight) in weights {
        if left < weight {
            return length;
        }
        left -= weight;
    }
    unreachable!("the draw is below the sum of the weights")
}
