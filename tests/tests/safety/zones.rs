//! Random zones get the same replies from XDP as from Knot.

use std::collections::BTreeMap;
use std::{fs, iter};

use anyhow::{Context, Result, ensure};
use fastrand::Rng;
use redirector_lab::dns::{Client, Query, Record, Reply, flag, option, rcode, rtype};

use crate::knot;
use crate::site::{NATIVE, Site};

const APEX: &str = "cdn.example";
/// Few, so that random names meet.
const LABELS: [&str; 5] = ["a", "b", "c", "dd", "_e"];
/// Knot follows no more than five.
const LONGEST_CHAIN: usize = 4;
const DS: u16 = 43;

/// Each type with its data, in which `%` stands for a number and `@` for a name.
const TYPES: [(u16, &str); 13] = [
    (rtype::A, "A 192.0.2.%"),
    (12, "PTR @"),
    (13, "HINFO cpu% os"),
    (rtype::MX, "MX % @"),
    (rtype::TXT, r#"TXT "text %" "" "a\"b\255""#),
    (rtype::AAAA, "AAAA 2001:db8::%"),
    (33, "SRV % 1 443 @"),
    (35, r#"NAPTR % 1 "s" "sip+d2u" "" @"#),
    (44, "SSHFP 4 % 00112233445566778899aabbccddeeff00112233"),
    (52, "TLSA 3 1 % 00112233"),
    (rtype::HTTPS, "HTTPS % . alpn=h2,h3 port=8443"),
    (rtype::CAA, r#"CAA 0 issue "ca%.example""#),
    (65_280, r"TYPE65280 \# 2 beef"),
];

#[test]
fn xdp_answers_random_zones_as_knot_does() -> Result<()> {
    let site = Site::start(&[NATIVE])?;
    let mut seen = BTreeMap::<_, usize>::new();
    for seed in 1..=6 {
        let mut zone = Zone::new(seed);
        let _knot = knot::start(&site, &zone.text)?;
        let file = fs::read_to_string(site.router.dir().join("knot/zone"))?;
        site.router.write("cdn.zone", &file)?;
        site.router.reload()?;

        let differences = site.paused(|| {
            let mut differences = Vec::new();
            for (ours, theirs) in site.clients().iter().zip(knot::clients(&site)) {
                let (ours, theirs) = (ours.udp_socket()?, theirs.udp_socket()?);
                for (name, qtype) in zone.questions() {
                    let plain = zone.query(&name, qtype);
                    // A buffer on veth has little room to grow, unless the query is padded.
                    let padded = plain.clone().option(option::PADDING, [0; 900]);
                    let room = plain.to_wire().len() + 100;
                    let is_short = Client::udp_on(&theirs, &padded)?.wire.len() < room;
                    for query in iter::once(&padded).chain(is_short.then_some(&plain)) {
                        let mut expected = Client::udp_on(&theirs, query)?;
                        drop_repeats(&mut expected.additional);
                        let reply = Client::udp_on(&ours, query);
                        let reply = reply.with_context(|| format!("{file}\n{name} {qtype}"))?;
                        *seen.entry(kind(&expected)).or_default() += 1;
                        let [got, expected] = [&reply, &expected].map(show);
                        if got != expected {
                            differences.push(format!("XDP:  {got}\nKnot: {expected}"));
                        }
                    }
                }
            }
            Ok(differences)
        })?;
        ensure!(
            differences.is_empty(),
            "{file}\n{} replies differ for seed {seed}:\n{}",
            differences.len(),
            differences[..differences.len().min(40)].join("\n\n")
        );
    }
    println!("{seen:?}");
    ensure!(seen.len() == 11, "some kind never came: {seen:?}");
    Ok(())
}

/// Knot repeats the addresses of a server that two records name.
fn drop_repeats(records: &mut Vec<Record>) {
    records.sort_by_key(|it| (it.name.clone(), it.data.clone()));
    records.dedup();
}

/// All of a reply but the order of its sets and the case of the names in them.
fn show(reply: &Reply) -> String {
    let section = |records: &[Record]| {
        let line = |it: &Record| format!("{} {} {} {}", it.name, it.ttl, it.rtype, it.data);
        let mut lines: Vec<_> = records.iter().map(|it| line(it).to_lowercase()).collect();
        lines.sort();
        lines
    };
    // A chain must be in order.
    let owners: Vec<_> = reply.answers.iter().map(|it| &it.name).collect();
    let edns = reply.edns.as_ref().map(|it| (it.version, it.flags));
    let sections = [&reply.answers, &reply.authority, &reply.additional].map(|it| section(it));
    let (question, flags) = (&reply.question, reply.flags);
    format!("{question:?} {flags:04x} {edns:?} {owners:?} {sections:?}")
}

fn kind(reply: &Reply) -> &'static str {
    let first = |records: &[Record]| records.first().map(|record| record.rtype);
    let has_additional = !reply.additional.is_empty();
    match (reply.rcode, first(&reply.answers), first(&reply.authority)) {
        (rcode::REFUSED, ..) => "refused",
        (rcode::NXDOMAIN, None, _) => "missing",
        (rcode::NXDOMAIN, ..) => "alias of a missing name",
        (_, None, Some(rtype::SOA)) => "no data",
        (_, None, _) if has_additional => "referral with glue",
        (_, None, _) => "referral",
        (_, Some(rtype::CNAME), Some(rtype::NS)) => "alias into a delegation",
        (_, Some(rtype::CNAME), _) => "alias",
        (_, Some(DS), _) => "DS",
        _ if has_additional => "records with addresses",
        _ => "records",
    }
}

struct Zone {
    text: String,
    /// Each owner, with the length of the chain that starts there.
    owners: BTreeMap<String, usize>,
    rng: Rng,
}

impl Zone {
    fn new(seed: u64) -> Self {
        let mut zone = Self {
            text: "self 5 CNAME self\nping 5 CNAME pong\npong 5 CNAME ping\n".into(),
            owners: BTreeMap::new(),
            rng: Rng::with_seed(seed),
        };
        for _ in 0..70 {
            let name = zone.name();
            let owner = match name.split_once('.') {
                Some((_, parent)) if zone.rng.u8(..5) == 0 => format!("*.{parent}"),
                _ => name,
            };
            let is_alias = zone.rng.u8(..3) == 0;
            // No alias may point at one that has no target yet, so no wildcard loops.
            let chain = if is_alias { LONGEST_CHAIN } else { 0 };
            zone.owners.insert(owner, chain);
        }
        zone.add_data(APEX);
        let owners = zone.owners.clone();
        let cuts: Vec<_> = (owners.iter())
            .filter(|&(owner, &chain)| chain == 0 && !owner.starts_with('*'))
            .filter_map(|(owner, _)| (zone.rng.u8(..7) == 0).then_some(owner))
            .collect();
        for (owner, &chain) in &owners {
            let is_hidden = cuts.iter().any(|cut| owner.ends_with(&format!(".{cut}")));
            if chain > 0 {
                zone.add_alias(owner);
            } else if cuts.contains(&owner) {
                zone.add_delegation(owner);
            } else if is_hidden && owner.starts_with('*') {
                // Knot would make additional addresses of it, though it is another zone's wildcard.
                zone.add_set(owner, "TXT hidden");
            } else {
                zone.add_data(owner);
            }
        }
        zone
    }

    fn add_data(&mut self, owner: &str) {
        // At least one, or the owner might not exist.
        let certain = TYPES[self.rng.usize(..TYPES.len())].0;
        for (rtype, data) in TYPES {
            let is_common = [rtype::A, rtype::AAAA, rtype::MX].contains(&rtype);
            if rtype == certain || self.rng.u8(..if is_common { 2 } else { 5 }) == 0 {
                self.add_set(owner, data);
            }
        }
    }

    fn add_alias(&mut self, owner: &str) {
        loop {
            let target = self.target();
            let chain = self.chain_at(&target);
            if chain < LONGEST_CHAIN {
                self.owners.insert(owner.into(), chain + 1);
                return self.add_set(owner, &format!("CNAME {target}."));
            }
        }
    }

    /// Whatever else lies below the cut stays in the file, hidden.
    fn add_delegation(&mut self, owner: &str) {
        self.add_set(owner, "NS @");
        if self.rng.bool() {
            self.add_set(owner, &format!("NS ns.{owner}."));
            self.add_set(&format!("ns.{owner}"), "A 192.0.2.%");
            self.add_set(&format!("ns.{owner}"), "AAAA 2001:db8::%");
        }
        if self.rng.bool() {
            self.add_set(owner, &format!("DS % 13 2 {}", "5a".repeat(32)));
        }
    }

    /// One to three records. The TTL follows from the owner and the type, as a set has only one.
    fn add_set(&mut self, owner: &str, data: &str) {
        let ttl = 10 * owner.len() + data.find(' ').unwrap_or(0);
        for _ in 0..self.rng.u8(1..=3) {
            let data = data.replace('%', &self.rng.u8(3..).to_string());
            let data = data.replace('@', &format!("{}.", self.target()));
            self.text += &format!("{owner}. {ttl} {data}\n");
        }
    }

    /// The length of the chain from a name, or from the wildcard that stands for it.
    fn chain_at(&self, name: &str) -> usize {
        let exists = |name: &str| {
            let below = format!(".{name}");
            (self.owners.keys()).any(|owner| owner == name || owner.ends_with(&below))
        };
        let mut above = name.match_indices('.').map(|(at, _)| &name[at + 1..]);
        let owner = match above.find(|it| exists(it)) {
            Some(encloser) if !exists(name) => format!("*.{encloser}"),
            _ => name.to_owned(),
        };
        self.owners.get(&owner).copied().unwrap_or(0)
    }

    fn name(&mut self) -> String {
        let depth = [1, 2, 2, 2, 3, 3, 3, 4][self.rng.usize(..8)];
        let labels = (0..depth).map(|_| LABELS[self.rng.usize(..LABELS.len())]);
        labels.chain([APEX]).collect::<Vec<_>>().join(".")
    }

    fn target(&mut self) -> String {
        match self.rng.u8(..8) {
            0 => "elsewhere.example.net".into(),
            1..4 => self.name(),
            _ => (self.rng.choice(self.owners.keys()))
                .map_or(APEX.into(), |owner| owner.replace('*', "any")),
        }
    }

    /// Every owner with every type. Its parent, its children and random names with some.
    fn questions(&mut self) -> Vec<(String, u16)> {
        let mut names = vec![".".to_owned(), "example".into(), "example.net".into()];
        names.extend(["", "self.", "ping."].map(|label| format!("{label}{APEX}")));
        for owner in self.owners.clone().into_keys() {
            names.extend(owner.split_once('.').map(|(_, parent)| parent.to_owned()));
            let label = "x".repeat(self.rng.usize(1..=63));
            names.extend([format!("{label}.{owner}"), owner.replace('*', &label)]);
            names.extend([format!("ns.{owner}"), owner, self.name()]);
        }
        names.sort();
        names.dedup();
        let mut questions = Vec::new();
        for name in names {
            let special = [rtype::NS, rtype::CNAME, rtype::SOA, DS];
            let types = special.into_iter().chain(TYPES.map(|it| it.0));
            let is_owner = name == APEX || self.owners.contains_key(&name);
            let asked = types.filter(|_| is_owner || self.rng.u8(..8) == 0);
            questions.extend(asked.map(|qtype| (name.clone(), qtype)));
        }
        questions
    }

    fn query(&mut self, name: &str, qtype: u16) -> Query {
        let mixed = |letter: char| match self.rng.bool() {
            true => letter.to_ascii_uppercase(),
            false => letter,
        };
        let name: String = name.chars().map(mixed).collect();
        let flags = self.rng.u16(..) & (flag::RD | flag::AD);
        Query::new(&name).qtype(qtype).flags(flags)
    }
}
