//! Names that are not steered.

use std::fs;

use fastrand::Rng;
use redirector_cdni::base::prefix::to_bits;
use redirector_common::outcome::Outcome;
use redirector_routing::{
    compiler::{Inputs, testing::World},
    config::Config,
    keys::NewKey,
};

use super::{
    Bench, SETTINGS,
    frame::wrap,
    now,
    query::{asking, message, wire},
};

const HEAD: &str = "$TTL 300\n@ SOA ns.odd hostmaster 1 2 3 4 60\n@ NS ns.odd\n";
const RECORDS: &str = "
@ MX 1 Mail
@ TXT apex
ns.odd A 192.0.2.53
mail A 192.0.2.25
mail AAAA 2001:db8::25
a.b.c TXT deep
www CNAME v
one CNAME two
two CNAME mail
lost CNAME nowhere
away CNAME www.example.net.
loop CNAME loop
to-cut CNAME cut
under-cut CNAME x.cut
*.wild A 192.0.2.1
*.wild MX 5 x.wild
own.wild TXT own
*.alias CNAME one
*.round CNAME x.round
cut NS ns.cut
cut NS y.wild
cut DS 1 13 2 00112233445566778899aabbccddeeff00112233445566778899aabbccddeeff
ns.cut A 192.0.2.2
inner NS ns.odd
inner DS 2 13 2 00112233445566778899aabbccddeeff00112233445566778899aabbccddeeff
static.w TXT reserved
a.b.w TXT deep
cut.w NS ns.cut
_sip._udp SRV 1 1 5060 mail
";
const TYPES: [u16; 12] = [0, 1, 2, 5, 6, 15, 16, 28, 33, 43, 255, 1000];

/// The zone files last as long as `work`.
fn with_world<T>(settings: &str, records: &str, work: impl FnOnce(World) -> T) -> T {
    with_zone(settings, false, records, work)
}

pub fn with_zone<T>(
    settings: &str,
    is_signed: bool,
    records: &str,
    work: impl FnOnce(World) -> T,
) -> T {
    let folder = tempfile::tempdir().unwrap();
    let dir = folder.path();
    let dnssec = if is_signed { ", dnssec.keys = '.'" } else { "" };
    let key = NewKey::generate(&"cdn.example".parse().unwrap(), 0).unwrap();
    for (extension, text) in [("key", &key.public), ("private", &key.private)] {
        fs::write(dir.join(format!("{}.{extension}", key.stem)), text).unwrap();
    }
    fs::write(dir.join("outer"), format!("{HEAD}{records}")).unwrap();
    fs::write(dir.join("inner"), format!("{HEAD}* TXT inner")).unwrap();
    let text = format!(
        "dns.listen = ['192.0.2.53:53', '[2001:db8::53]:53']
         xdp.interfaces = ['absent0']\nxdp.pin-dir = 'no-pins'\n{settings}
         zone = [{{ name = 'cdn.example', file = 'outer'{dnssec} }}, {{ name = 'inner.cdn.example', file = 'inner' }}]
         host = [{{ name = 'v.cdn.example', dns-default = 'd.example' }},
                 {{ name = '*.w.cdn.example', dns-default = 'd.example' }},
                 {{ name = 'four.cdn.example', dns-default = '192.0.2.4' }},
                 {{ name = '*.six.cdn.example', dns-default = '2001:db8::6' }},
                 {{ name = 'v.only.hosts.cdn.example', dns-default = 'd.example' }}]"
    );
    work(World {
        config: Config::parse(&text, &dir.join("r.toml")).unwrap(),
        inputs: Inputs {
            now: now().into(),
            ..Inputs::default()
        },
        prefixes: Vec::new(),
    })
}

#[test]
fn xdp_answers_every_name_and_type_of_a_zone_as_userspace_does() {
    let mut records = RECORDS.to_owned();
    for n in 0..40 {
        records += &format!("many MX {n} mx{n}.mail.provider.example.net.\n");
        records += &format!("*.huge TXT {n:040}\n");
    }
    for n in 0..14 {
        records += &format!("near MX 1 m{n}\nm{n} AAAA 2001:db8::{n}\nwide NS m{n}\n");
    }
    let owners = records.lines().filter_map(|line| line.split(' ').next());
    let mut names: Vec<_> = owners
        .chain([
            "v",
            "b.c",
            "b.w",
            "w",
            "only.hosts",
            "hosts",
            "wild",
            "alias",
            "huge",
            "missing",
            "four",
            "six",
            "target-20010db8000000000000000000000006",
        ])
        .filter(|owner| !owner.contains("round") && !["", "@"].contains(owner))
        .map(|owner| wire(&format!("{}.cdn.example", owner.replace('*', "x"))))
        .chain([
            wire("cdn.example"),
            wire("example"),
            wire("example.net"),
            vec![0],
        ])
        .collect();
    names.sort();
    names.dedup();
    let sources = ["198.18.0.1", "2001:db8:1::1"].map(|it| to_bits(it.parse().unwrap()));

    let (mut rng, mut seen) = (Rng::with_seed(1), Vec::new());
    for (settings, is_signed) in [(0, false), (3, false), (0, true), (3, true)] {
        let bench = with_zone(SETTINGS[settings], is_signed, &records, Bench::new);
        for (name, qtype) in names.iter().flat_map(|name| TYPES.map(|it| (name, it))) {
            for labels in 0..3 {
                let mut name = name.clone();
                for _ in 0..labels {
                    let length = rng.u8(1..=63);
                    name.splice(
                        ..0,
                        [length].into_iter().chain((0..length).map(|_| rng.u8(1..))),
                    );
                }
                let frame = asking(&mut rng, &sources, name, qtype).to_frame();
                let outcome = bench.check(&frame).unwrap();
                assert!(outcome.is_reply(), "{outcome:?} for {}", hex::encode(frame));
                seen.push(outcome);
            }
        }
        // Its records depend on which name is asked.
        let round = message(&wire("y.round.cdn.example"), 1, None);
        let frame = wrap([198, 18, 0, 1].into(), &round).to_frame();
        assert_eq!(bench.check(&frame), Some(Outcome::NotSteered));
    }
    use Outcome::*;
    for outcome in [Answered, Truncated, Static, NxDomain, Refused] {
        assert!(seen.contains(&outcome), "never {outcome:?}");
    }
}

#[test]
fn the_verifier_takes_the_largest_image() {
    redirector_datapath::load_with_image(redirector_common::image::MAX_SIZE).unwrap();
}

#[test]
fn an_edit_writes_little_of_a_large_zone() {
    let zone = |last: &str| {
        let records = (0..20_000).map(|n| format!("h{n} TXT {n}\n"));
        records.chain([last.to_owned()]).collect::<String>()
    };
    let mut bench = with_world("", &zone(""), Bench::new);
    let whole = bench.fast_path.report().last_sync.image_bytes;
    let query = message(&wire("new.cdn.example"), 1, None);
    let frame = wrap([198, 18, 0, 1].into(), &query).to_frame();
    assert_eq!(bench.check(&frame), Some(Outcome::NxDomain));

    with_world("", &zone("new A 192.0.2.1"), |world| bench.change(world)).unwrap();
    let written = bench.fast_path.report().last_sync.image_bytes;
    assert!(written * 100 < whole, "{written} of {whole}");
    // The zone's blocks stay through tables that do not lay it out again.
    for _ in 0..2 {
        bench.fast_path.settle();
        bench.fast_path.apply(bench.snapshot.plan()).unwrap();
        assert_eq!(bench.check(&frame), Some(Outcome::Static));
    }
}
