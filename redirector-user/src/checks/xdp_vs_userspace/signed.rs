//! What only a signed zone has.

use fastrand::Rng;
use redirector_common::outcome::Outcome;

use super::{
    Bench,
    frame::wrap,
    query::{message, wire},
    zones::with_zone,
};

fn with_do(name: &[u8], qtype: u16) -> Vec<u8> {
    let mut query = message(name, qtype, Some(&[]));
    query[16 + name.len() + 7] = 0x80;
    wrap([198, 18, 0, 1].into(), &query).to_frame()
}

#[test]
fn xdp_finds_the_nsec_that_covers_any_label() {
    let mut rng = Rng::with_seed(2);
    // Labels that share long beginnings, with bytes from both ends of the order.
    let label = |rng: &mut Rng, lowest| {
        let mut label = vec![b'm'; [0, 0, 7, 8, 15, 59][rng.usize(..6)]];
        let ends = [0, 1, b'*', b'a', b'm', 0x80, 0xff];
        label.extend((0..rng.usize(1..=4)).map(|_| ends[rng.usize(lowest..7)]));
        label
    };
    let mut records = String::new();
    for parent in ["", ".w", ".empty"].iter().cycle().take(450) {
        let label = label(&mut rng, 0);
        let text: String = label.iter().map(|byte| format!("\\{byte:03}")).collect();
        if label != b"*" {
            records += &format!("{}{text}{parent} TXT x\n", ["", "below."][rng.usize(..2)]);
        }
    }
    let bench = with_zone("", true, &records, Bench::new);
    let mut seen = Vec::new();
    for parent in ["", "w.", "empty."].iter().cycle().take(3000) {
        let label = label(&mut rng, 1);
        let above = [&b""[..], b"\x01x\x02yz"][rng.usize(..2)];
        let parent = wire(&format!("{parent}cdn.example"));
        let name = [above, &[label.len() as u8], &label, &parent].concat();
        seen.push(bench.check(&with_do(&name, 1)).unwrap());
    }
    assert!(seen.iter().all(|it| it.is_reply()));
    assert!(seen.contains(&Outcome::Answered) && seen.contains(&Outcome::NxDomain));
}

#[test]
fn xdp_leaves_an_expired_zone_and_dnssec_types_to_userspace() {
    let outcomes = |age_in_days: u64, qtype| {
        let bench = with_zone("", true, "", |mut world| {
            world.inputs.now -= age_in_days * 86_400;
            Bench::new(world)
        });
        ["v", "missing", "x.inner"].map(|name| {
            bench
                .check(&with_do(&wire(&format!("{name}.cdn.example")), qtype))
                .unwrap()
        })
    };
    use Outcome::*;
    assert_eq!(outcomes(13, 1), [Answered, NxDomain, Static]);
    assert_eq!(outcomes(15, 1), [Expired, Expired, Static]);
    assert_eq!(outcomes(0, 46), [Unsupported, Unsupported, Static]);
    assert_eq!(outcomes(0, 47), [Unsupported, Unsupported, Static]);
}
