//! The responder, against a compiled table.

use std::net::Ipv4Addr;

use redirector_common::cookie::Secrets;

use super::{
    message::Opt,
    query::{HEADER, flag, word},
    *,
};
use crate::live::{Draft, Snapshot};

/// RFC 9018 A.1.
const SECRET: &str = "e5e973e5a6b2a43f48e7dc849e37bfcf";
const SOURCE: Ipv4Addr = Ipv4Addr::new(198, 51, 100, 100);
const NOW: u32 = 1_559_731_985;

/// `V.cdn.example` A with RD and DO, and the options ECS, COOKIE and NSID.
const QUERY: &str = "1234 0100 0001 0000 0000 0001  0156 0363646e 076578616d706c65 00 0001 0001
    00 0029 1000 00008000 001b  0008 0007 00011800 c61201  000a 0008 2464c4abcf10c957  0003 0000";
const OPT: &str = "00 0029 04d0 00008000 002c  0003 0001 6e
    000a 0018 2464c4abcf10c957 010000005cf79f11 1f8130c3eee29480  0008 0007 00011800 c61201";

fn bytes(text: &str) -> Vec<u8> {
    hex::decode(text.split_whitespace().collect::<String>()).unwrap()
}

fn snapshot() -> Snapshot {
    let config = Config::example(
        "dns.nsid = 'n'\ndns.rate-limit = { per-second = 1 }\n\
         host = [{ name = 'v.cdn.example', dns-default = 'd.example' }]",
    );
    let mut draft = Draft::new(config.unwrap()).unwrap();
    let signing = bytemuck::pod_read_unaligned(&bytes(SECRET));
    draft.cookie_secrets = Some(Secrets {
        signing,
        also_accepted: signing,
    });
    Snapshot::first(draft).unwrap()
}

fn ask(snapshot: &Snapshot, message: &[u8], admitted: bool, random: u32) -> (Outcome, Vec<u8>) {
    let request = Request {
        message,
        source: SOURCE.into(),
        transport: Transport::Udp,
        now: NOW,
        random,
    };
    let mut out = vec![0xff; 3];
    match respond_limited(snapshot, &request, |_, _| admitted.into(), &mut out) {
        Response::Done(verdict) => (verdict.outcome, out),
        other => panic!("{other:?}"),
    }
}

#[test]
fn a_steered_reply_has_this_form() {
    let question = "0156 0363646e 076578616d706c65 00 0001 0001";
    let record = "c00c 0005 0001 00000078 000b 0164 076578616d706c65 00";
    let answered = bytes(&format!(
        "1234 8500 0001 0001 0000 0001 {question} {record} {OPT}"
    ));
    let slipped = bytes(&format!("1234 8700 0001 0000 0000 0001 {question} {OPT}"));
    let (snapshot, query) = (snapshot(), bytes(QUERY));
    assert_eq!(
        ask(&snapshot, &query, true, 0),
        (Outcome::Answered, answered)
    );
    assert_eq!(
        ask(&snapshot, &query, false, 0),
        (Outcome::Slipped, slipped)
    );
    assert_eq!(
        ask(&snapshot, &query, false, 1),
        (Outcome::RateLimited, Vec::new())
    );
}

#[test]
fn a_damaged_query_gets_a_well_formed_reply_or_none() {
    let (snapshot, mut random) = (snapshot(), fastrand::Rng::with_seed(1));
    let mut seen = std::collections::BTreeSet::new();
    for _ in 0..50_000 {
        let mut query = bytes(QUERY);
        for _ in 0..random.usize(1..4) {
            let at = random.usize(..query.len());
            match random.u8(..8) {
                0 => query.truncate(at + 1),
                1 => query.insert(at, random.u8(..)),
                2 => query[at] = random.choice([0, 1, 41, 0xc0, 0xff]).unwrap(),
                _ => query[at] ^= 1 << random.u8(..8),
            }
        }
        let (outcome, reply) = ask(&snapshot, &query, true, 0);
        seen.insert(outcome.label());
        let is_query = query.len() >= HEADER && word(&query, 2) & flag::QR == 0;
        assert_eq!(
            (outcome.is_reply(), !reply.is_empty()),
            (is_query, is_query),
            "{query:02x?}"
        );
        if is_query {
            assert!(
                reply[..2] == query[..2] && reply.len() <= 512 && Opt::find(&reply).is_ok(),
                "{query:02x?}"
            );
        }
    }
    for outcome in [
        "answered",
        "badvers",
        "formerr",
        "malformed",
        "not-query",
        "notimp",
        "nxdomain",
        "refused",
    ] {
        assert!(seen.contains(outcome), "{outcome}");
    }
}

#[test]
fn only_listeners_and_threads_need_a_restart() {
    let keys = |settings: &str| {
        let config = |settings| {
            Config::example(&format!(
                "{settings}\nhost = [{{ name = 'v.cdn.example', dns-default = 'd' }}]"
            ))
            .unwrap()
        };
        let mut new = config(settings);
        new.dns.listen.reverse();
        restart_keys(&config(""), &new)
    };
    assert_eq!(keys("dns.threads = 3"), ["dns.threads"]);
    assert!(keys("dns.nsid = 'n'\ndns.backend = '127.0.0.1:5353'").is_empty());
}
