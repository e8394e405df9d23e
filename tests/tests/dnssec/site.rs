//! A router with the signed zone `cdn.example`, and with its parent, whose key validators trust.
//! The targets are names of the parent, so that every answer can be resolved to its end.

use std::{
    fs,
    net::IpAddr,
    path::{Path, PathBuf},
    process::Command,
};

use anyhow::{Context, Result, ensure};
use redirector_lab::{
    Link, Router,
    dns::{Client, Query, Reply, Unbound, flag, rtype},
    fci::{self, Capability},
    output,
    peers::zone_head,
    set_clock_by, wait_for, xdp,
};
use serde_json::Value;

pub const PARENT: &str = "example";
pub const ZONE: &str = "cdn.example";
pub const HOST: &str = "v.cdn.example";
pub const DEFAULT: &str = "default.dcdn.example";
/// The dCDN takes the first two.
pub const SUBNETS: [&str; 3] = ["198.18.1.0/24", "198.18.2.0/24", "198.19.0.0/24"];
pub const DAY: i64 = 86_400;

pub const XDP: &str = "xdp = { interfaces = ['eth0'], mode = 'native', pin-dir = $PIN_DIR }";
pub const PLAIN: &str = "module-config: \"validator iterator\"\naggressive-nsec: no";
pub const AGGRESSIVE: &str = "module-config: \"validator iterator\"\naggressive-nsec: yes";
pub const SUBNET: &str = "module-config: \"subnetcache validator iterator\"\naggressive-nsec: yes
                          send-client-subnet: 192.0.2.0/24\nclient-subnet-always-forward: yes";

/// What `cdn.example` holds.
pub struct Content {
    pub records: String,
    /// Each name with its default.
    pub hosts: Vec<(String, String)>,
    pub offers: Vec<Capability>,
    /// More of the configuration, as tables.
    pub settings: String,
}

pub struct Site {
    pub router: Router,
    pub link: Link,
}

impl Default for Content {
    fn default() -> Self {
        let hosts = [HOST, "*.w.cdn.example"].map(|name| (name.into(), DEFAULT.into()));
        Self {
            records: "www A 192.0.2.80\n".into(),
            hosts: hosts.into(),
            offers: offers(["one.dcdn.example", "two.dcdn.example"]),
            settings: String::new(),
        }
    }
}

impl Content {
    /// Writes all of a router's files but the keys and the parent's zone.
    pub fn write(&self, router: &Router, xdp: &str) -> Result<()> {
        router.write("cdn.zone", zone_head(ZONE) + &self.records)?;
        router.write("a.json", fci::advertisement(self.offers.clone()))?;
        let host = |(name, default): &(String, String)| {
            format!("[[host]]\nname = '{name}'\ndns-default = '{default}'\n")
        };
        router.configure(&format!(
            "dns.listen = $DNS\nprovider-id = 'AS64496:0'\nrecursion.deadline = 20\n{xdp}
             [[zone]]\nname = '{PARENT}'\nfile = 'parent.zone'\ndnssec.keys = 'keys'
             [[zone]]\nname = '{ZONE}'\nfile = 'cdn.zone'\ndnssec.keys = 'keys'
             [[dcdn]]\nname = 'a'\nfci.file = 'a.json'\n{}{}",
            self.hosts.iter().map(host).collect::<String>(),
            self.settings
        ))
    }
}

/// A target for each of the first two subnets.
pub fn offers(targets: [&str; 2]) -> Vec<Capability> {
    let pairs = targets.into_iter().zip(SUBNETS);
    pairs
        .map(|(target, subnet)| fci::redirect(target).cidrs([subnet]))
        .collect()
}

impl Site {
    /// `keys` has the options of `dnssec-keygen` for each key. With none, the router makes its own.
    pub fn new(content: &Content, keys: &[&str]) -> Result<Self> {
        let link = Link::new()?;
        xdp::pad_frames(&link.client, Link::INTERFACE)?;
        let site = Self {
            router: Router::in_netns(&link.server)?,
            link,
        };
        content.write(&site.router, XDP)?;
        site.router.run(&["dnssec", "keygen", PARENT])?;
        if keys.is_empty() {
            site.router.run(&["dnssec", "keygen", ZONE])?;
        }
        for options in keys {
            site.bind(&format!("dnssec-keygen -q {options} {ZONE}"))?;
        }
        site.delegate(&ds(&site.router, ZONE)?)?;
        site.set_clock(0)?;
        Ok(site)
    }

    pub fn start(content: &Content, keys: &[&str]) -> Result<Self> {
        let mut site = Self::new(content, keys)?;
        site.router.start()?;
        Ok(site)
    }

    /// Writes the parent's zone with these DS records.
    pub fn delegate(&self, ds: &str) -> Result<()> {
        let (head, server) = (zone_head(PARENT), Link::SERVER_V4);
        let records = format!("ns A {server}\ncdn NS ns\n{ds}*.dcdn A 203.0.113.1\n");
        self.router.write("parent.zone", head + &records)
    }

    /// Runs one of BIND's tools in the folder of keys.
    pub fn bind(&self, line: &str) -> Result<String> {
        let mut words = line.split_whitespace();
        let mut command = Command::new(words.next().context("no program")?);
        let said = output(command.args(words).current_dir(self.keys()))?;
        Ok(said.trim().to_owned())
    }

    pub fn keys(&self) -> PathBuf {
        self.router.dir().join("keys")
    }

    pub fn clock(&self) -> PathBuf {
        self.router.dir().join("clock")
    }

    /// Sets the clock of those who go by [`Self::clock`] to this many seconds from the real one.
    pub fn set_clock(&self, offset: i64) -> Result<()> {
        self.router.write("clock", format!("{offset:+}"))
    }

    pub fn start_by_its_clock(&mut self) -> Result<()> {
        let clock = self.clock();
        start_by_clock(&mut self.router, &clock)
    }

    pub fn unbound(&self, settings: &str, clock: Option<&Path>) -> Result<Unbound> {
        let servers = [Link::SERVER_V4.into()];
        validator(
            (&self.router, &self.link),
            (PARENT, &servers),
            settings,
            clock,
        )
    }

    /// Has `delv` resolve a name, and fails unless it validates all of the answer.
    pub fn delv(&self, name: &str, qtype: u16) -> Result<()> {
        let anchors = self.router.dir().join("anchors");
        if !anchors.exists() {
            let ds = ds(&self.router, PARENT)?;
            let (fields, digest) = ds.trim().rsplit_once(' ').context("no digest")?;
            let fields = fields.replace("IN DS", "static-ds");
            fs::write(
                &anchors,
                format!("trust-anchors {{ {fields} \"{digest}\"; }};"),
            )?;
        }
        let mut delv = self.link.client.command("delv");
        delv.args([format!("@{}", Link::SERVER_V4), format!("+root={PARENT}")]);
        delv.args(["-q", name, "-t", &format!("TYPE{qtype}"), "-a"]);
        let outcome = delv.arg(anchors).output()?;
        let said = String::from_utf8([outcome.stdout, outcome.stderr].concat())?;
        let is_denial = |line: &str| line.contains("failed: ncache nx");
        let has_failed = said
            .lines()
            .any(|it| it.contains("failed") && !is_denial(it));
        ensure!(
            said.contains("fully validated") && !said.contains("unsigned") && !has_failed,
            "delv on {name} of type {qtype}:\n{said}"
        );
        Ok(())
    }

    /// Waits until the status of `cdn.example` passes a check, and returns it.
    pub fn wait_for_signing(&self, what: &str, check: impl Fn(&Value) -> bool) -> Result<Value> {
        wait_for(what, || {
            let signing = self.signing()?;
            ensure!(check(&signing), "{signing}");
            Ok(signing)
        })
    }

    pub fn signing(&self) -> Result<Value> {
        let signing = self.router.status()?["dnssec"][1].take();
        ensure!(signing["zone"] == ZONE, "{signing}");
        Ok(signing)
    }
}

pub fn start_by_clock(router: &mut Router, clock: &Path) -> Result<()> {
    let mut serve = router.command(&["serve"])?;
    set_clock_by(&mut serve, clock)?;
    router.spawn_command(&mut serve)?;
    router.wait_ready()
}

pub fn ds(router: &Router, zone: &str) -> Result<String> {
    router.run(&["dnssec", "ds", zone])
}

/// An Unbound at the client's end that trusts the router's key for a zone.
pub fn validator(
    (router, link): (&Router, &Link),
    stub: (&str, &[IpAddr]),
    settings: &str,
    clock: Option<&Path>,
) -> Result<Unbound> {
    let anchor = ds(router, stub.0)?;
    let settings = format!(
        "{settings}\nval-log-level: 2\ntrust-anchor: \"{}\"",
        anchor.trim()
    );
    Unbound::start(&link.client, stub, &settings, clock)
}

pub fn query(name: &str, qtype: u16, subnet: Option<&str>) -> Query {
    let query = Query::new(name).qtype(qtype).edns(1232);
    match subnet {
        Some(subnet) => query.subnet(subnet),
        None => query,
    }
}

/// A resolver's reply, which it must have validated.
pub fn validated(resolver: &Client, name: &str, qtype: u16, subnet: Option<&str>) -> Result<Reply> {
    let reply = resolver.udp(&query(name, qtype, subnet).flags(flag::RD | flag::AD))?;
    ensure!(
        reply.flags & flag::AD != 0,
        "{name} of type {qtype} for {subnet:?} is not secure: {reply:?}"
    );
    Ok(reply)
}

/// Checks a steered name for each subnet, a name below a wildcard, a static one, and both denials.
pub fn expect_usual_replies(resolver: &Client, round: usize) -> Result<()> {
    let below = format!("n{round}.w.{ZONE}");
    for name in [HOST, &below] {
        let targets = ["one.dcdn.example", "two.dcdn.example", DEFAULT];
        for (subnet, target) in SUBNETS.into_iter().zip(targets) {
            let reply = validated(resolver, name, rtype::A, Some(subnet))?;
            ensure!(reply.target() == Some(target), "{subnet}: {reply:?}");
        }
    }
    let missing = format!("n{round}.{ZONE}");
    for (name, qtype) in [
        ("www.cdn.example", rtype::A),
        (ZONE, rtype::MX),
        (&missing, rtype::A),
    ] {
        validated(resolver, name, qtype, None)?;
    }
    Ok(())
}
