//! The checked-in object on the oldest supported kernel, whose verifier is the strictest.
//!
//! A feature that is off is removed before the verifier sees it, so each is loaded on its own.

use std::net::IpAddr;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use redirector_lab::dns::{Client, Query, Record, option, rcode, rtype};
use redirector_lab::{Build, fci};
use redirector_routing::keys::NewKey;
use serde_json::Value;

use crate::agent;
use crate::guest::{GUEST, Guest, HOST, Plan, addresses};

const DENIED: &str = "203.0.113.9";
/// The wildcard host's patch, which it shares with a second dCDN if it is sticky.
const OWN: &str = "203.0.114.0/23";
const STATIC_ZONE: &str = "$TTL 60
@ SOA ns.example. hostmaster 1 2h 1h 2w 1m
@ NS ns.example.
www A 192.0.2.80
sub NS ns.sub
ns.sub A 192.0.2.81
";

/// Each feature's section and line in the configuration.
const FEATURES: [(&str, &str); 11] = [
    ("xdp", r#"lookup = "trie""#),
    ("xdp", "route-check = true"),
    ("dns", "rate-limit = { per-second = 100000, slip = 2 }"),
    ("dns", "cookies = {}"),
    ("zone", r#"dnssec = { keys = "." }"#),
    ("dcdn", r#"ri = { url = "https://127.0.0.1:1/" }"#),
    ("host", "sticky = true"),
    ("host", "metrics = true"),
    ("dns", r#"nsid = "guest""#),
    ("dns", r#"deny = ["203.0.113.0/24"]"#),
    (
        "dns",
        r#"query-log = { sample = 2, dnstap-file = "queries.dnstap" }"#,
    ),
];

/// The features that are on.
struct Variant(&'static [(&'static str, &'static str)]);

#[test]
fn verifies_and_answers_on_linux_6_1() -> Result<()> {
    let mut variants = vec![Variant(&[]), Variant(&FEATURES[1..]), Variant(&FEATURES)];
    variants.extend(FEATURES.chunks(1).map(Variant));

    let mut plan = Plan::new(Build::OLDEST_6_1);
    plan.file("advertisement", advertisement());
    let twin = fci::redirect("twin.dcdn.example").cidrs([OWN]);
    plan.file("twin", fci::advertisement([twin]));
    plan.file("cdn.zone", STATIC_ZONE);
    let key = NewKey::generate(&"cdn.example".parse()?, 0)?;
    plan.file(&format!("{}.key", key.stem), key.public);
    plan.file(&format!("{}.private", key.stem), key.private);
    for (number, variant) in variants.iter().enumerate() {
        plan.file(&format!("{number}.toml"), variant.config());
    }
    let mut guest = Guest::boot(&plan)?;
    guest.netns.ip(&format!("address add {DENIED} dev lo"))?;

    for (number, variant) in variants.iter().enumerate() {
        let (start, keys) = (Instant::now(), variant.keys());
        guest
            .with_agent(&format!("{number}.toml"), |guest, status| {
                check_status(&status, variant)?;
                check_effort(guest)?;
                guest.paused(|guest| ask(guest, variant))
            })
            .map_err(|error| error.context(format!("with {keys:?}")))?;
        eprintln!(
            "Linux {} answers from XDP with {keys:?} ({:.1?})",
            guest.release,
            start.elapsed()
        );
    }
    Ok(())
}

/// The verifier gives up at a million. Near that, some other set of features would pass it.
fn check_effort(guest: &mut Guest) -> Result<()> {
    let line = guest.run("grep -h verified_insns /proc/$agent/fdinfo/* 2>/dev/null | head -n 1")?;
    let count: u32 = line.split_whitespace().last().unwrap_or_default().parse()?;
    eprintln!("The verifier walked {count} instructions");
    ensure!(count < 500_000, "the verifier walked {count} instructions");
    Ok(())
}

fn check_status(status: &Value, variant: &Variant) -> Result<()> {
    ensure!(
        status["xdp"]["interfaces"][0]["mode"] == "native",
        "{status}"
    );
    let lookup = if variant.has("lookup") {
        "trie"
    } else {
        "indexed"
    };
    ensure!(status["xdp"]["lookup"] == lookup, "{status}");
    Ok(())
}

fn ask(guest: &mut Guest, variant: &Variant) -> Result<()> {
    // A neighbour must be known for the route check to pass.
    for host in addresses(0, HOST) {
        guest.run(&format!("reach {host}"))?;
    }
    let [v4, v6] = addresses(0, GUEST).map(|server| guest.client(&server));
    for client in [&v4, &v6] {
        check_steering(client)?;
        check_policy(client, variant)?;
        check_options(client, variant)?;
        check_zone(client)?;
        if variant.has("dnssec") {
            check_proofs(client)?;
        }
    }
    let denied = v4.source(DENIED.parse::<IpAddr>()?);
    let query = Query::new("v.cdn.example");
    if variant.has("deny") {
        let reply = denied
            .timeout(Duration::from_millis(300))
            .udp_raw(&query.to_wire())?;
        ensure!(reply.is_none(), "a denied source got a reply");
    } else {
        denied.udp(&query)?;
    }
    Ok(())
}

fn check_steering(client: &Client) -> Result<()> {
    let longest = format!(
        "{0}.{0}.{0}.{1}.w.cdn.example",
        "a".repeat(63),
        "b".repeat(47)
    );
    for name in [
        "v.cdn.example",
        "V.cDn.ExAmPlE",
        "x.y.w.cdn.example",
        &longest,
    ] {
        for (subnet, target, scope) in [
            ("198.18.1.0/24", "a.dcdn.example", 17),
            ("198.18.200.0/24", "b.dcdn.example", 24),
            ("198.19.0.0/24", "d.example", 16),
            ("2001:db8:a:100::/56", "a.dcdn.example", 48),
            ("2001:db8:b::1/128", "b.dcdn.example", 100),
        ] {
            let reply = client.udp(&Query::new(name).qtype(rtype::HTTPS).subnet(subnet))?;
            let answer = reply.target().zip(reply.scope());
            ensure!(
                answer == Some((target, scope)),
                "{name} from {subnet}: {reply:?}"
            );
        }
        // Steered by the client's own address.
        let own = if client.server().is_ipv4() {
            "b.dcdn.example"
        } else {
            "d.example"
        };
        let reply = client.udp(&Query::new(name))?;
        ensure!(reply.target() == Some(own), "{name}: {reply:?}");
    }
    Ok(())
}

fn check_policy(client: &Client, variant: &Variant) -> Result<()> {
    let query = Query::new("x.w.cdn.example").subnet("203.0.115.0/24");
    let (first, sticky) = (client.udp(&query)?, variant.has("sticky"));
    ensure!(
        sticky || first.target() == Some("own.dcdn.example"),
        "{first:?}"
    );
    ensure!(first.scope() == Some(23 + u8::from(sticky)), "{first:?}");
    for _ in 0..8 {
        let reply = client.udp(&query)?;
        ensure!(
            reply.target() == first.target(),
            "{reply:?} after {first:?}"
        );
    }
    Ok(())
}

fn check_zone(client: &Client) -> Result<()> {
    let is_only = |records: &[Record], name: &str, data: &str| matches!(records, [only] if only.name == name && only.data.starts_with(data));
    let reply = client.udp(&Query::new("no.such.name.cdn.example").edns(1232))?;
    ensure!(
        reply.rcode == rcode::NXDOMAIN && is_only(&reply.authority, "cdn.example", "ns.example"),
        "{reply:?}"
    );
    let reply = client.udp(&Query::new("wWw.cdn.example"))?;
    ensure!(
        reply.is_authoritative() && is_only(&reply.answers, "www.cdn.example", "192.0.2.80"),
        "{reply:?}"
    );
    let reply = client.udp(&Query::new("far.below.sub.cdn.example").subnet("198.18.1.0/24"))?;
    ensure!(
        !reply.is_authoritative()
            && is_only(&reply.authority, "sub.cdn.example", "ns.sub.cdn.example")
            && is_only(&reply.additional, "ns.sub.cdn.example", "192.0.2.81"),
        "{reply:?}"
    );
    Ok(())
}

fn check_proofs(client: &Client) -> Result<()> {
    let types = |records: &[Record]| Vec::from_iter(records.iter().map(|it| it.rtype));
    let reply = client.udp(&Query::new("x.y.w.cdn.example").edns(1232).dnssec_ok())?;
    ensure!(
        types(&reply.answers) == [rtype::CNAME, rtype::RRSIG]
            && types(&reply.authority) == [rtype::NSEC, rtype::RRSIG],
        "{reply:?}"
    );
    let reply = client.udp(&Query::new("t.cdn.example").edns(1232).dnssec_ok())?;
    let denials = reply.authority.iter().filter(|it| it.rtype == rtype::NSEC);
    ensure!(
        denials
            .map(|it| &it.name)
            .eq(["cdn.example", "sub.cdn.example"]),
        "{reply:?}"
    );
    Ok(())
}

fn check_options(client: &Client, variant: &Variant) -> Result<()> {
    let query = Query::new("v.cdn.example")
        .option(option::NSID, [])
        .cookie(b"8 bytes!");
    let reply = client.udp(&query.subnet("198.18.200.0/24"))?;
    ensure!(reply.target() == Some("b.dcdn.example"), "{reply:?}");
    ensure!(
        reply.option(option::NSID) == variant.has("nsid").then_some(b"guest"),
        "{reply:?}"
    );
    ensure!(
        reply.cookie().map(<[u8]>::len) == variant.has("cookies").then_some(24),
        "{reply:?}"
    );
    Ok(())
}

fn advertisement() -> String {
    fci::advertisement([
        fci::redirect("own.dcdn.example")
            .hosts(["*.w.cdn.example"])
            .cidrs([OWN]),
        fci::redirect("a.dcdn.example").cidrs(["198.18.0.0/16", "2001:db8:a::/48"]),
        fci::redirect("b.dcdn.example").cidrs([
            "198.18.200.0/24",
            "192.0.2.0/24",
            "2001:db8:b::/100",
        ]),
    ])
}

impl Variant {
    fn keys(&self) -> Vec<&str> {
        self.0
            .iter()
            .filter_map(|(_, line)| line.split(' ').next())
            .collect()
    }

    fn has(&self, key: &str) -> bool {
        self.keys().contains(&key)
    }

    fn config(&self) -> String {
        let (mut lines, mut zone, mut dcdns) = (String::new(), String::new(), String::new());
        let mut host = String::new();
        for (table, line) in self.0 {
            match *table {
                "zone" => zone += &format!(", {line}"),
                "host" => {
                    host += &format!(" {line},");
                    if line.starts_with("sticky") {
                        dcdns += "{ name = 'twin', fci.file = 'twin' },";
                    }
                }
                // It has no host, so it is never asked.
                "dcdn" => {
                    dcdns += &format!("{{ name = 'b', allow.hosts = ['none.example'], {line} }},")
                }
                _ => lines += &format!("{table}.{line}\n"),
            }
        }
        let [v4, v6] = addresses(0, GUEST);
        let lines = format!(
            "provider-id = 'AS64496:0'
             dns.listen = ['{v4}:53', '[{v6}]:53']
             xdp.interfaces = ['eth0']
             xdp.mode = 'native'
             {lines}"
        );
        let wildcard = r#""*.w.cdn.example","#;
        agent::config_with(
            &format!("file = 'cdn.zone'{zone}"),
            &dcdns,
            "d.example",
            &lines,
        )
        .replace(wildcard, &format!("{wildcard}{host}"))
    }
}
