use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use fastrand::Rng;
use redirector_cdni::base::prefix::Prefix;
use redirector_common::outcome::Outcome;
use redirector_datapath::devices::{Device, Protocol};
use redirector_routing::{
    compiler::{Inputs, testing::World},
    config::Config,
    table::records::A,
};

use super::{
    Bench, SETTINGS, XDP_TX, compile,
    frame::{Datagram, mend_ipv4_checksum, wrap},
    query::{self, message, wire},
};

pub fn assert_answers(bench: &Bench, rng: &mut Rng, queries: usize) {
    for _ in 0..queries {
        let mut frame = query::random(rng, &bench.edges).to_frame();
        // Ethernet padding.
        frame.extend(vec![0xaa; rng.usize(..30).saturating_sub(20)]);
        let outcome = bench.check(&frame);
        assert!(
            outcome.is_some_and(|it| !it.is_passed_up()),
            "{outcome:?} for {}",
            hex::encode(frame)
        );
    }
}

fn plain(source: &str) -> Datagram {
    wrap(
        source.parse().unwrap(),
        &message(&wire("v.cdn.example"), A, None),
    )
}

#[test]
fn xdp_answers_every_plain_query_as_userspace_does_while_tables_change() {
    for seed in 0..8 {
        let (mut bench, mut rng) = (Bench::random(seed), Rng::with_seed(seed));
        let epoch = bench.fast_path.cache_epoch();
        for version in 1..6 {
            assert_answers(&bench, &mut rng, 150);
            bench.fast_path.settle();
            assert_answers(&bench, &mut rng, 100);
            bench
                .change(Bench::world(
                    seed + version / 4,
                    version,
                    SETTINGS[seed as usize % SETTINGS.len()],
                ))
                .unwrap();
        }
        // Each of these snapshots has a rate-limit seed of its own, which takes a new program.
        assert!(
            bench.snapshot.rate_limit.is_some() || bench.fast_path.cache_epoch() == epoch,
            "the maps were not changed in place"
        );
    }
}

#[test]
fn what_only_looks_like_a_last_subnet_steers_nothing() {
    const PADDING: u16 = 12;
    let (bench, mut rng) = (Bench::random(0), Rng::with_seed(0));
    let source = "198.18.0.1".parse().unwrap();
    for _ in 0..300 {
        let name = query::name(&mut rng);
        let [first, last] = [(); 2].map(|()| {
            let edge = bench.edges[rng.usize(..bench.edges.len())];
            query::ecs(query::usual_subnet(edge), false)
        });
        let decoy = (
            PADDING,
            [&[0, 8, 0, last.1.len() as u8][..], &last.1].concat(),
        );
        let check = |options: &[_]| {
            let frame = wrap(source, &message(&name, A, Some(options))).to_frame();
            bench.check(&frame).unwrap()
        };
        // The first may find the partition of the host before, and the rest this one's.
        for options in [
            vec![last.clone()],
            vec![last.clone()],
            vec![decoy.clone()],
            vec![first.clone(), decoy.clone()],
            vec![decoy, first.clone()],
        ] {
            assert!(!check(&options).is_passed_up(), "{options:?}");
        }
        assert_eq!(check(&[first, last]), Outcome::Malformed);
    }
}

#[test]
fn damaged_frames_are_answered_as_userspace_does_or_passed_up_unchanged() {
    for seed in 20..24 {
        let (bench, mut rng) = (Bench::random(seed), Rng::with_seed(seed));
        let mut seen = Vec::new();
        for _ in 0..5000 {
            let mut datagram = query::random(&mut rng, &bench.edges);
            let in_message = rng.u8(..4) > 0;
            let mut bytes = if in_message {
                datagram.message.clone()
            } else {
                datagram.to_frame()
            };
            for _ in 0..rng.usize(1..3) {
                // Headers and options are near the ends.
                let near = rng.usize(..bytes.len().min(64));
                let at = if rng.bool() {
                    near
                } else {
                    bytes.len() - 1 - near
                };
                match rng.u8(..6) {
                    0 => bytes.truncate(at + 1),
                    1 => bytes.insert(at, rng.u8(..)),
                    2 => bytes[at] = [0, 1, 8, 0x40, 0xc0, 0xff][rng.usize(..6)],
                    _ => bytes[at] ^= 1 << rng.u8(..8),
                }
            }
            if in_message {
                datagram.message = bytes;
                bytes = datagram.to_frame();
            }
            seen.extend(bench.check(&bytes));
        }
        use Outcome::*;
        for outcome in [
            Answered,
            IpHeader,
            BadSource,
            NotQuery,
            Malformed,
            Refused,
            Unsupported,
        ] {
            assert!(
                seen.contains(&outcome),
                "seed {seed} never gave {outcome:?}"
            );
        }
    }
}

#[test]
fn other_traffic_is_passed_up_unchanged() {
    let bench = Bench::random(0);
    let changed = |source, change: &dyn Fn(&mut Datagram)| {
        let mut datagram = plain(source);
        change(&mut datagram);
        datagram.to_frame()
    };
    let patched = |source, at: usize, bytes: &[u8]| {
        let mut frame = plain(source).to_frame();
        frame[at..at + bytes.len()].copy_from_slice(bytes);
        if frame[12] == 8 {
            mend_ipv4_checksum(&mut frame[14..34]);
        }
        frame
    };
    let (ipv4, ipv6) = ("198.18.0.1", "2001:db8:1::1");
    let mut with_options = patched(ipv4, 14, &[0x46, 0, 0, 63]);
    with_options.splice(34..34, [1, 1, 1, 0]);
    mend_ipv4_checksum(&mut with_options[14..38]);
    let bad_source = Some(Outcome::BadSource);
    for (what, frame, expected) in [
        (
            "the plain query",
            plain(ipv4).to_frame(),
            Some(Outcome::Answered),
        ),
        (
            "the plain IPv6 query",
            plain(ipv6).to_frame(),
            Some(Outcome::Answered),
        ),
        (
            "another address",
            changed(ipv4, &|it| {
                it.destination = "192.0.2.54:53".parse().unwrap()
            }),
            None,
        ),
        (
            "another IPv6 address",
            changed(ipv6, &|it| {
                it.destination = "[2001:db8::54]:53".parse().unwrap()
            }),
            None,
        ),
        (
            "a mapped address",
            changed(ipv6, &|it| {
                it.destination = "[::ffff:192.0.2.53]:53".parse().unwrap()
            }),
            None,
        ),
        (
            "another port",
            changed(ipv4, &|it| it.destination.set_port(5353)),
            None,
        ),
        (
            "port 0",
            changed(ipv4, &|it| it.destination.set_port(0)),
            None,
        ),
        (
            "three tags",
            changed(ipv4, &|it| it.link.extend([0x81, 0, 0, 1].repeat(3))),
            None,
        ),
        (
            "another MAC",
            patched(ipv4, 5, &[0x54]),
            Some(Outcome::OtherLink),
        ),
        (
            "another VLAN",
            changed(ipv4, &|it| it.link.extend([0x81, 0, 0, 8])),
            Some(Outcome::OtherLink),
        ),
        (
            "our VLAN's id in another kind of tag",
            changed(ipv4, &|it| it.link.extend([0x88, 0xa8, 0, 7])),
            Some(Outcome::OtherLink),
        ),
        (
            "a tag that only gives a priority",
            changed(ipv4, &|it| it.link.extend([0x81, 0, 0xa0, 0])),
            Some(Outcome::Answered),
        ),
        ("ARP", patched(ipv4, 12, &[0x08, 0x06]), None),
        ("TCP", patched(ipv4, 23, &[6]), None),
        ("an extension header", patched(ipv6, 20, &[60]), None),
        ("a later fragment", patched(ipv4, 20, &[0, 1]), None),
        (
            "a first fragment",
            patched(ipv4, 20, &[0x20, 0]),
            Some(Outcome::IpHeader),
        ),
        ("IP options", with_options, Some(Outcome::IpHeader)),
        (
            "a reply",
            changed(ipv4, &|it| it.message[2] = 0x84),
            Some(Outcome::NotQuery),
        ),
        (
            "from our own address",
            plain("192.0.2.53").to_frame(),
            bad_source,
        ),
        (
            "from our own IPv6 address",
            plain("2001:db8::53").to_frame(),
            bad_source,
        ),
        (
            "from broadcast",
            plain("255.255.255.255").to_frame(),
            bad_source,
        ),
        ("from multicast", plain("224.0.0.1").to_frame(), bad_source),
        (
            "from IPv6 multicast",
            plain("ff02::1").to_frame(),
            bad_source,
        ),
        ("from loopback", plain("127.0.0.9").to_frame(), bad_source),
        (
            "from a mapped address",
            plain("::ffff:198.18.0.1").to_frame(),
            bad_source,
        ),
        (
            "from port 0",
            changed(ipv4, &|it| it.source.set_port(0)),
            bad_source,
        ),
        (
            "to a broadcast MAC",
            patched(ipv4, 0, &[0xff; 6]),
            bad_source,
        ),
    ] {
        assert_eq!(bench.check(&frame), expected, "{what}");
    }
}

#[test]
fn checksums_are_fresh_and_a_sum_of_zero_is_sent_as_all_ones() {
    let bench = Bench::new(fixed(ONE_HOST));
    for (source, at) in [("198.18.0.1", 40), ("2001:db8:1::1", 60)] {
        let mut datagram = plain(source);
        datagram.message[..2].fill(0);
        // With the reply's checksum as its ID, the reply sums to zero.
        let checksum = bench.run(&datagram.to_frame()).1[at..at + 2].to_vec();
        datagram.message[..2].copy_from_slice(&checksum);
        let mut frame = datagram.to_frame();
        // As offload leaves it.
        frame[at..at + 2].copy_from_slice(&[0x12, 0x34]);
        assert_eq!(bench.check(&frame), Some(Outcome::Answered));
        assert_eq!(bench.run(&frame).1[at..at + 2], [0xff, 0xff]);
    }
}

const ONE_HOST: &str = "[[host]]\nname = 'v.cdn.example'\ndns-default = 'd.example'";

#[test]
fn a_reply_that_the_link_would_lose_is_left_to_userspace() {
    let frame = plain("198.18.0.1").to_frame();
    let outcome = |change: &dyn Fn(&mut Device)| Bench::on(fixed(ONE_HOST), change).check(&frame);
    // 20 and 8 bytes of headers, 31 of the query, and 23 of the CNAME.
    assert_eq!(outcome(&|nic| nic.mtu = 82), Some(Outcome::Answered));
    assert_eq!(outcome(&|nic| nic.mtu = 81), Some(Outcome::OverMtu));
    assert_eq!(
        outcome(&|nic| nic.strips = vec![Protocol::Customer]),
        Some(Outcome::HiddenTag)
    );
}

#[test]
fn in_generic_mode_a_checksum_that_is_left_to_offload_stays_so() {
    let in_mode = |generic| {
        Bench::on(fixed(ONE_HOST), |nic| {
            (nic.has_native_xdp_program, nic.has_generic_xdp_program) = (false, generic);
        })
    };
    let (generic, unknown) = (in_mode(true), in_mode(false));
    for source in ["198.18.0.1", "2001:db8:1::1"] {
        let mut query = plain(source);
        let (_, finished, _) = generic.run(&query.to_frame());
        assert_eq!(generic.check(&query.to_frame()), Some(Outcome::Answered));
        let reply = Datagram::parse(&finished).unwrap();
        assert_eq!(
            generic.run(&query.to_unfinished_frame()).1,
            reply.to_unfinished_frame()
        );
        assert_eq!(unknown.check(&query.to_frame()), Some(Outcome::Answered));
        assert_eq!(
            unknown.check(&query.to_unfinished_frame()),
            Some(Outcome::ChecksumOffload)
        );

        let is_both = |id: &u16| {
            query.message[..2].copy_from_slice(&id.to_be_bytes());
            query.to_frame() == query.to_unfinished_frame()
        };
        (0..=u16::MAX).find(is_both).unwrap();
        assert_eq!(
            generic.check(&query.to_frame()),
            Some(Outcome::ChecksumOffload)
        );
    }
}

#[test]
fn at_a_jumbo_mtu_headers_in_a_fragment_are_pulled_in() {
    let bench = Bench::on(fixed(ONE_HOST), |nic| nic.mtu = 9000);
    let frame = plain("198.18.0.1").to_frame();
    let (verdict, reply, _) = bench.run(&frame);
    assert_eq!(verdict, XDP_TX);
    // The kernels that can pull are those that can split a frame for a trial.
    match bench.fast_path.test_run_split(&frame, 14) {
        Ok(outcome) => assert_eq!(outcome, (XDP_TX, reply)),
        Err(cause) => assert_eq!(cause.raw_os_error(), Some(libc::EINVAL)),
    }
}

#[test]
fn each_reply_is_wholly_of_one_table_while_they_flip() {
    for settings in ["", "xdp.lookup = 'trie'"] {
        let worlds = || [3, 6].map(|seed| Bench::world(seed, 0, settings));
        let [first, second] = worlds().map(Bench::new);
        let flipping = Bench::new(Bench::world(3, 0, settings));
        let edges = [&first.edges[..], &second.edges].concat();
        let done = AtomicBool::new(false);
        std::thread::scope(|scope| {
            scope.spawn(|| {
                let plans = worlds().map(|world| compile(world).plan());
                plans
                    .iter()
                    .cycle()
                    .take(40)
                    .for_each(|plan| flipping.fast_path.apply(plan.clone()).unwrap());
                done.store(true, Relaxed);
            });
            let mut rng = Rng::with_seed(1);
            while !done.load(Relaxed) {
                let query = query::random(&mut rng, &edges);
                let (verdict, reply) = flipping.fast_path.test_run(&query.to_frame());
                let started = super::now();
                let mut right = [&first, &second]
                    .into_iter()
                    .flat_map(|bench| bench.userspace_replies(&query, started - 1));
                assert!(
                    verdict == XDP_TX
                        && right.any(|message| query.reply(&message).to_frame() == reply)
                );
            }
        });
    }
}

#[test]
fn a_full_trie_refuses_the_change_and_the_last_table_answers() {
    let mut rng = Rng::with_seed(1);
    let entries = Bench::new(Bench::world(3, 0, ""))
        .fast_path
        .report()
        .trie_entries;
    let settings = format!("xdp.lookup = 'trie'\nxdp.trie-entries = {}", entries + 20);
    let mut bench = Bench::new(Bench::world(3, 0, &settings));
    let error = bench.change(Bench::world(6, 0, &settings)).unwrap_err();
    assert!(
        format!("{error:#}").contains("the route trie is full; raise [xdp] trie-entries"),
        "{error:#}"
    );
    bench.fast_path.settle();
    assert_answers(&bench, &mut rng, 500);
    bench.change(Bench::world(3, 0, &settings)).unwrap();
    assert_answers(&bench, &mut rng, 500);
}

#[test]
fn a_change_of_one_prefix_or_one_target_costs_few_writes() {
    let world = |moved: usize, target: &str| {
        let mut world = fixed(
            "[[host]]\nname = 'v.cdn.example'\ndns-default = 'd.example'\n[[dcdn]]\nname = 'a'\nfci.file = 'f'",
        );
        let prefixes: Vec<_> = (0..9000u32)
            .map(|n| Prefix::ipv4(((20 << 24) + n * 768).to_be_bytes(), 24).to_string())
            .collect();
        let capability = |host, prefixes| {
            serde_json::json!({
                "capability-type": "FCI.RedirectTarget",
                "capability-value": { "dns-target": { "host": host } },
                "footprints": [{ "footprint-type": "ipv4cidr", "footprint-value": prefixes }],
            })
        };
        let capabilities = [
            capability("one.example", &prefixes[..3000]),
            capability(target, &prefixes[3000..]),
            capability(target, &prefixes[..moved]),
        ];
        let advertisement =
            redirector_cdni::fci::from_value(&serde_json::json!({ "capabilities": capabilities }))
                .unwrap();
        world.inputs.dcdn("a").advertisement = Some(advertisement.into());
        world
    };
    let mut bench = Bench::new(world(0, "two.example"));
    for (next, trie_writes) in [(world(1, "two.example"), 1), (world(1, "other.example"), 0)] {
        bench.change(next).unwrap();
        let cost = bench.fast_path.report().last_sync;
        assert!(
            cost.trie_writes == trie_writes && cost.image_bytes < 4096,
            "{cost:?}"
        );
    }
}

pub fn fixed(configuration: &str) -> World {
    let config = Config::example(&format!(
        "xdp.interfaces = ['absent0']\nxdp.pin-dir = 'no-pins'\n{configuration}"
    ));
    World {
        config: config.unwrap(),
        inputs: Inputs::default(),
        prefixes: Vec::new(),
    }
}
