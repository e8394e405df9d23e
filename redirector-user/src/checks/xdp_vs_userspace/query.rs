//! Well-formed queries for steered names, in every shape that XDP must answer.

use std::net::IpAddr;

use fastrand::Rng;
use redirector_cdni::base::{
    name::Name,
    prefix::{Prefix, from_bits, to_bits},
};
use redirector_common::cookie::Cookie;
use redirector_routing::compiler::testing::names;

use super::{
    SECRETS,
    frame::{Datagram, wrap},
    now,
};

/// `options` are codes with their data; `None` means no EDNS.
pub fn message(name: &[u8], qtype: u16, options: Option<&[(u16, Vec<u8>)]>) -> Vec<u8> {
    let header = [
        0x12,
        0x34,
        0,
        0,
        0,
        1,
        0,
        0,
        0,
        0,
        0,
        options.is_some().into(),
    ];
    let mut message = [&header[..], name, &qtype.to_be_bytes(), &[0, 1]].concat();
    if let Some(options) = options {
        let option = |(code, data): &(u16, Vec<u8>)| {
            [
                &code.to_be_bytes()[..],
                &(data.len() as u16).to_be_bytes(),
                data,
            ]
            .concat()
        };
        let data: Vec<u8> = options.iter().flat_map(option).collect();
        message.extend([0, 0, 41, 4, 0xd0, 0, 0, 0, 0]);
        message.extend((data.len() as u16).to_be_bytes());
        message.extend(data);
    }
    message
}

/// With `mapped`, an IPv4 subnet is sent as IPv6.
pub fn ecs(subnet: Prefix, mapped: bool) -> (u16, Vec<u8>) {
    let (family, length, skip) = if subnet.is_ipv4() && !mapped {
        (1, subnet.family_length(), 12)
    } else {
        (2, subnet.length(), 0)
    };
    (
        8,
        [
            &[0, family, length, 0],
            &subnet.first().to_be_bytes()[skip..][..length.div_ceil(8).into()],
        ]
        .concat(),
    )
}

/// As most resolvers send it.
pub fn usual_subnet(address: u128) -> Prefix {
    Prefix::new(
        address,
        if Prefix::IPV4.contains(address) {
            96 + 24
        } else {
            56
        },
    )
}

pub fn wire(name: &str) -> Vec<u8> {
    name.parse::<Name>().unwrap().wire().to_vec()
}

pub fn random(rng: &mut Rng, edges: &[u128]) -> Datagram {
    let (name, qtype) = (name(rng), [1, 1, 28, 5, 16, 65, 255, 1000][rng.usize(..8)]);
    asking(rng, edges, name, qtype)
}

/// This question in any letter case, with any flags, options and tags.
pub fn asking(rng: &mut Rng, edges: &[u128], mut name: Vec<u8>, qtype: u16) -> Datagram {
    name.iter_mut()
        .filter(|_| rng.bool())
        .for_each(u8::make_ascii_uppercase);
    let edge = |rng: &mut Rng| edges[rng.usize(..edges.len())];
    let source = std::iter::repeat_with(|| from_bits(edge(rng)))
        .find(is_unicast)
        .unwrap();
    let mut options = Vec::new();
    if rng.u8(..4) > 0 {
        let address = edge(rng);
        let shortest = if Prefix::IPV4.contains(address) {
            96
        } else {
            0
        };
        let usual = usual_subnet(address).length();
        let length = [shortest, usual, 128, rng.u8(shortest..=128)][rng.usize(..4)];
        options.push(ecs(Prefix::new(address, length), rng.u8(..8) == 0));
    }
    for _ in 0..rng.usize(..4) {
        options.push(match rng.u8(..4) {
            0 => (3, Vec::new()),
            1 | 2 => (10, cookie(rng, source)),
            _ => (rng.u16(11..), vec![rng.u8(..); rng.usize(..60)]),
        });
    }
    rng.shuffle(&mut options);

    let has_edns = rng.u8(..5) > 0;
    let mut message = message(&name, qtype, has_edns.then_some(&options));
    // Any ID, and any flags but QR and the opcode.
    message[..4].copy_from_slice(&(rng.u32(..) & 0xffff_07ff).to_be_bytes());
    if has_edns {
        let opt = &mut message[16 + name.len()..];
        opt[3..5].copy_from_slice(&[0, 512, 560, 1232, u16::MAX][rng.usize(..5)].to_be_bytes());
        rng.fill(&mut opt[7..9]);
    }
    let mut datagram = wrap(source, &message);
    datagram.source.set_port(rng.u16(1024..));
    datagram.link.extend(
        [
            &[][..],
            &[],
            &[0x81, 0, 0x20, 7],
            &[0x88, 0xa8, 0, 1, 0x81, 0, 0, 2],
        ][rng.usize(..4)],
    );
    datagram
}

/// Leaves out what may be this machine's own, or the listener's.
fn is_unicast(address: &IpAddr) -> bool {
    match address {
        IpAddr::V4(address) => matches!(address.octets()[0], 11 | 198),
        IpAddr::V6(address) => address.segments()[0] == 0x2001 && address.segments()[7] != 0x53,
    }
}

pub fn name(rng: &mut Rng) -> Vec<u8> {
    let names = names();
    match names.get(rng.usize(..names.len() + 3)) {
        Some(name) => wire(name),
        // Any length under the wildcard, and any bytes but zero.
        None => {
            let mut name = wire("live.cdn.example");
            let longest = [1, 9, 63][rng.usize(..3)];
            for _ in 0..rng.usize(1..130) {
                let length = rng
                    .usize(1..=longest)
                    .min(254usize.saturating_sub(name.len()));
                if length > 0 {
                    name.splice(
                        ..0,
                        [length as u8]
                            .into_iter()
                            .chain((0..length).map(|_| rng.u8(1..))),
                    );
                }
            }
            name
        }
    }
}

/// Bare, foreign, or one of ours of some age.
fn cookie(rng: &mut Rng, source: IpAddr) -> Vec<u8> {
    if rng.bool() {
        return vec![rng.u8(..); [8, 8, 16, 24, 40][rng.usize(..5)]];
    }
    let mut secrets = SECRETS;
    if rng.bool() {
        secrets.signing = secrets.also_accepted;
    }
    let mut cookie = Cookie {
        client: rng.u64(..),
        header: 0,
        hash: 0,
    };
    cookie.renew(
        &secrets,
        to_bits(source).into(),
        now() - [0, 900, 2700, 4000][rng.usize(..4)],
    );
    bytemuck::bytes_of(&cookie).to_vec()
}
