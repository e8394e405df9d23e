//! DNS queries, a backend's replies, and what the query log makes of both.
//!
//! An input is a byte that picks the setting, then a query. With a backend, its reply follows as a
//! second document, from the flags on and without the question.

use std::{
    net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr},
    sync::{Arc, LazyLock},
    time::UNIX_EPOCH,
};

use domain::{
    base::{Message, ParsedName, Question, iana::Rtype, record::ParsedRecord},
    dep::octseq::Parser,
    rdata::AllRecordData,
};
use redirector_cdni::{base::prefix::Prefix, fci};
use redirector_common::{UDP_PAYLOAD_SIZE, cookie::Secrets};

use super::{
    assert_printable,
    fixture::{self, Scratch},
    pair,
};
use crate::{
    live::{Draft, Snapshot},
    servers::dns::{
        Outcome, Request, Response, TailEntry, Transport, backend,
        log::{Ends, Exchange},
        reply::Reply,
        respond, respond_limited,
    },
};

const HEADER: usize = 12;

const SOURCES: [IpAddr; 4] = [
    IpAddr::V4(Ipv4Addr::new(198, 51, 100, 7)),
    IpAddr::V4(Ipv4Addr::new(192, 0, 2, 7)),
    IpAddr::V6(Ipv6Addr::new(0x2001, 0xdb8, 0, 0, 0, 0, 0, 7)),
    IpAddr::V4(Ipv4Addr::new(203, 0, 113, 7)),
];

static SNAPSHOTS: LazyLock<[Snapshot; 4]> = LazyLock::new(|| {
    let features = "dns.cookies = {}\ndns.nsid = 'node'\ndns.deny = ['203.0.113.0/24']\n\
                    dns.rate-limit = { per-second = 1, slip = 1 }\n";
    let backend = "dns.backend = '127.0.0.1:5353'\n";
    ["", features, backend, &format!("{features}{backend}")].map(snapshot)
});

fn snapshot(settings: &str) -> Snapshot {
    let long = ["a", "b", "c"].map(|it| it.repeat(63)).join(".");
    let mut config = fixture::config(&format!(
        "{settings}dcdn = [{{ name = 'isp', fci = {{ file = 'isp.json' }} }}]
         host = [{{ name = 'video.cdn.example', dns-default = 'edge.example.net' }},
                 {{ name = '*.live.cdn.example', dns-default = '{long}.{}.net' }},
                 {{ name = 'ip.cdn.example', dns-default = '192.0.2.1' }}]",
        "d".repeat(57)
    ));
    let text = format!("\"{}\" ", "x".repeat(250));
    let zone = Scratch::new(
        format!(
            "@ MX 1 mail\nmail A 192.0.2.25\nmail AAAA 2001:db8::25\nwww CNAME mail\n\
             loop CNAME loop\nv CNAME video\n*.any TXT a\nsub NS ns.sub\nns.sub A 192.0.2.2\n\
             big TXT {}\nhuge TXT {}\n",
            text.repeat(2),
            text.repeat(5)
        )
        .as_bytes(),
    );
    config.zones[0].file = Some(zone.0.clone());
    let mut draft = Draft::new(config).unwrap();
    let advertisement = r#"{"capabilities": [{"capability-type": "FCI.RedirectTarget",
        "capability-value": {"dns-target": {"host": "isp.example"}},
        "footprints": [{"footprint-type": "ipv4cidr", "footprint-value": ["198.51.100.0/24"]},
                       {"footprint-type": "ipv6cidr", "footprint-value": ["2001:db8::/48"]}]}]}"#;
    draft.inputs.dcdn("isp").advertisement = Some(Arc::new(fci::parse(advertisement).unwrap()));
    draft.cookie_secrets = draft.config.dns.cookies.as_ref().map(|_| Secrets {
        signing: bytemuck::cast([1u8; 16]),
        also_accepted: bytemuck::cast([2u8; 16]),
    });
    Snapshot::first(draft).unwrap()
}

pub fn run(input: &[u8]) -> Option<()> {
    let (&setting, rest) = input.split_first()?;
    let (query, from_backend) = pair(rest).unwrap_or((rest, &[]));
    let snapshot = &SNAPSHOTS[usize::from(setting & 3)];
    let request = Request {
        source: SOURCES[usize::from(setting >> 2 & 3)],
        ..request(query)
    };
    log(query, &request, Outcome::Denied);

    let mut out = Vec::new();
    match respond_limited(
        snapshot,
        &request,
        |_, _| (setting & 16 == 0).into(),
        &mut out,
    ) {
        Response::Done(verdict) if verdict.outcome.is_reply() => {
            check_reply(&request, &out);
            log(&out, &request, verdict.outcome);
            ask(snapshot, &request).map(drop)
        }
        Response::Done(_) => {
            assert!(out.is_empty());
            None
        }
        Response::Forward(read) => {
            let sent = backend::request(&read, [1, 2]);
            check_records(&sent);
            let (flags, rest) = from_backend.split_at_checked(2)?;
            let (counts, records) = rest.split_at_checked(6)?;
            let reply = [&[1, 2], flags, &[0, 1], counts, read.question(), records].concat();
            crate::transport::dns::answers(&reply, &sent).then_some(())?;
            let query = &*read;
            let outcome = backend::relay(Reply { snapshot, query }, &reply, &mut out)?;
            check_envelope(&request, &out);
            log(&out, &request, outcome);
            Some(())
        }
        Response::Recursive(_) => panic!("no dCDN has a redirection interface"),
    }
}

pub(super) fn request(message: &[u8]) -> Request<'_> {
    Request {
        message,
        source: SOURCES[0],
        transport: Transport::Udp,
        now: 1_700_000_000,
        random: 0,
    }
}

/// Asks by both transports, which must agree unless UDP lacks room. Gives the reply by TCP.
pub(super) fn ask(snapshot: &Snapshot, request: &Request) -> Option<Message<Vec<u8>>> {
    let [udp, tcp] = [Transport::Udp, Transport::Tcp].map(|transport| {
        let request = Request {
            transport,
            ..*request
        };
        let mut out = Vec::new();
        match respond(snapshot, &request, &mut out) {
            Response::Done(verdict) if verdict.outcome.is_reply() => check_reply(&request, &out),
            _ => return None,
        }
        Message::from_octets(out).ok()
    });
    assert_eq!(udp.is_some(), tcp.is_some());
    let (udp, tcp) = (udp?, tcp?);
    assert_eq!(udp.opt_rcode(), tcp.opt_rcode());
    if tcp.as_slice().len() <= size_limit(request.message) {
        assert_eq!(udp.as_slice(), tcp.as_slice());
    } else if !udp.header().tc() {
        let counts = [&udp, &tcp].map(|it| it.header_counts());
        assert_eq!(counts[0].ancount(), counts[1].ancount());
        assert_eq!(counts[0].nscount(), counts[1].nscount());
    }
    Some(tcp)
}

fn check_reply(request: &Request, reply: &[u8]) {
    check_envelope(request, reply);
    check_records(reply);
    let [query, reply] = [request.message, reply].map(|it| Message::from_slice(it).unwrap());
    if reply.header().rcode().to_int() == 1 || reply.header().tc() || !is_well_formed(query) {
        return;
    }
    // RFC 6891 §7
    if query.header().opcode().to_int() == 0 {
        assert_eq!(opt_class(query).is_some(), opt_class(reply).is_some());
    }
}

/// What holds of a backend's reply too, whose records are not ours to judge.
fn check_envelope(request: &Request, reply: &[u8]) {
    let limit = match request.transport {
        Transport::Udp => size_limit(request.message),
        Transport::Tcp => u16::MAX.into(),
    };
    assert!(reply.len() <= limit, "{} bytes", reply.len());
    let [query, message] = [request.message, reply].map(|it| Message::from_slice(it).unwrap());
    let (asked, told) = (query.header(), message.header());
    assert!(told.qr() && !asked.qr());
    assert_eq!(
        (told.id(), told.opcode(), told.rd(), told.cd()),
        (asked.id(), asked.opcode(), asked.rd(), asked.cd())
    );
    let counts = message.header_counts();
    let mut parser = Parser::from_ref(reply);
    parser.seek(HEADER).unwrap();
    for _ in 0..counts.qdcount() {
        Question::<ParsedName<&[u8]>>::parse(&mut parser).unwrap();
    }
    let question = HEADER..parser.pos();
    assert_eq!(reply[question.clone()], request.message[question]);
    for count in [counts.ancount(), counts.nscount(), counts.arcount()] {
        (0..count).for_each(|_| ParsedRecord::skip(&mut parser).unwrap());
    }
    assert_eq!(parser.remaining(), 0);
}

fn check_records(message: &[u8]) {
    for found in Message::from_slice(message).unwrap().iter() {
        let (record, _) = found.unwrap();
        let data = record.into_any_record::<AllRecordData<&[u8], ParsedName<&[u8]>>>();
        data.unwrap();
    }
}

fn is_well_formed(message: &Message<[u8]>) -> bool {
    message.answer().is_ok() && message.iter().all(|found| found.is_ok())
}

/// The largest payload size of an OPT record before any fault.
fn opt_class(message: &Message<[u8]>) -> Option<u16> {
    let records = message.iter().map_while(Result::ok).map(|(it, _)| it);
    let options = records.filter(|record| record.rtype() == Rtype::OPT);
    options.map(|opt| opt.class().to_int()).max()
}

fn size_limit(query: &[u8]) -> usize {
    let size = opt_class(Message::from_slice(query).unwrap());
    size.unwrap_or(0).clamp(512, UDP_PAYLOAD_SIZE).into()
}

fn log(message: &[u8], request: &Request, outcome: Outcome) {
    let mut exchange = Exchange {
        time: UNIX_EPOCH,
        ends: Ends {
            client: SocketAddr::new(request.source, 5300),
            server: SocketAddr::new(SOURCES[1], 53),
            transport: request.transport,
        },
        by_xdp: false,
        outcome: outcome.label(),
        dcdn_slot: 0,
        message: message.to_vec(),
        every: 1,
    };
    assert_printable(&TailEntry::new(&exchange, &Default::default()).to_string());
    exchange.mask();
    if let Some(subnet) = TailEntry::new(&exchange, &Default::default()).subnet {
        let subnet: Prefix = subnet.parse().unwrap();
        let kept = if subnet.is_ipv4() { 96 + 24 } else { 48 };
        assert_eq!(Prefix::new(subnet.first(), kept).first(), subnet.first());
    }
}
