//! What an operator writes: the configuration, zone files and secrets.
//!
//! No path that an input names is ever opened.

use std::{fmt::Write, path::Path};

use domain::base::{
    Message,
    iana::{Rcode, Rtype},
    rdata::{ComposeRecordData, RecordData},
};
use redirector_cdni::base::{name::Name, text};
use redirector_routing::{
    config::{Config, Places},
    zone::{Found, file, wire_name},
};

use super::{
    dns::{ask, request},
    fixture::{self, Scratch},
    named,
};
use crate::{
    inputs::sources::Purpose,
    live::{Draft, Reports, Snapshot},
    peers::downstream,
    servers::dns,
    transport::Token,
};

const MAX_ASKED: usize = 16;
const HOSTS: &str = "host = [{ name = 'video.cdn.example', dns-default = 'edge.example.net' },
                             { name = '*.live.cdn.example', dns-default = '192.0.2.1' }]\n";

pub fn run(input: &[u8]) -> Option<()> {
    match named(input)? {
        ("toml", input) => configuration(str::from_utf8(input).ok()?),
        ("zone", input) => zone(input),
        ("cookie-secret", input) => cookie_secret(input),
        ("token", input) => token(input),
        _ => None,
    }
}

/// What is accepted must compile, and every host that has a `dns-default` must be steered.
fn configuration(text: &str) -> Option<()> {
    let parsed = Config::parse(text, Path::new("/nonexistent/r.toml"));
    let parsed = parsed.inspect_err(|cause| {
        assert!(cause.to_string().starts_with("/nonexistent/r.toml"));
    });
    let mut config = parsed.ok().filter(|it| it.include.is_empty())?;

    let file = Scratch::new(text.as_bytes());
    let (whole, places) = (Config::load(&file.0), Places::load(&file.0));
    let (whole, places) = (whole.unwrap(), places.unwrap());
    assert_eq!(places.state_dir, whole.state_dir);
    assert_eq!(places.pin_dir, whole.xdp.pin_dir);

    config.state_dir = file.0.with_file_name("state");
    for zone in &mut config.zones {
        (zone.file, zone.dnssec) = (None, None);
    }
    for metadata in config.ucdns.iter_mut().flat_map(|it| &mut it.metadata) {
        metadata.file = None;
    }
    let mut draft = Draft::new(config).ok()?;
    downstream::load(&mut draft, &Reports::default(), Purpose::Offline).unwrap();
    let snapshot = Snapshot::first(draft).ok()?;
    let hosts = snapshot.config.hosts.iter();
    for host in hosts.filter(|it| it.dns_default.is_some()).take(MAX_ASKED) {
        if !host.name.wildcard {
            let reply = lookup(&snapshot, &host.name.name, Rtype::ANY);
            let answers = reply.map(|reply| reply.header_counts().ancount());
            assert!(answers.is_none_or(|count| count > 0), "{}", host.name);
        }
    }
    Some(())
}

/// Records read back the same from their generic form (RFC 3597), and are served.
fn zone(input: &[u8]) -> Option<()> {
    let text = text::decode(input.to_vec()).ok()?;
    // Without these, an included file can only be in the scratch folder.
    if text.to_ascii_uppercase().contains("$INCLUDE") && text.contains(['/', '\\']) {
        return None;
    }
    let file = Scratch::new(input);
    std::fs::write(file.0.with_file_name("more"), "more A 192.0.2.9\n").unwrap();
    let apex: Name = "cdn.example".parse().unwrap();
    let records = file::read(&file.0, &apex).ok()?;
    let written = generic_form(&records);
    let again = file::read(&Scratch::new(written.as_bytes()).0, &apex);
    assert_eq!(generic_form(&again.unwrap()), written);

    let mut config = fixture::config(HOSTS);
    config.zones[0].file = Some(file.0.clone());
    let snapshot = Snapshot::first(Draft::new(config).ok()?).unwrap();
    let zone = snapshot.zones.holding(apex.wire()).unwrap();
    for record in records.iter().take(MAX_ASKED) {
        let (owner, rtype) = (&record.owner, record.data.rtype());
        let reply = lookup(&snapshot, owner, rtype).unwrap();
        let found = snapshot.zones.find(zone, owner.wire(), rtype);
        let is_hidden = matches!(found, Found::Delegation { .. } | Found::Redirection { .. })
            || matches!(rtype, Rtype::RRSIG | Rtype::NSEC | Rtype::NSEC3);
        if owner.is_within(&apex) && !is_hidden {
            assert_eq!(reply.header().rcode(), Rcode::NOERROR, "{owner} {rtype}");
            let first = reply.answer().unwrap().next();
            let served = first.map(|record| record.unwrap().rtype());
            assert!(
                served == Some(rtype) || reply.header().tc(),
                "{owner} {rtype}"
            );
        }
        lookup(&snapshot, owner, Rtype::A).unwrap();
    }
    Some(())
}

fn generic_form(records: &[file::Record]) -> String {
    let mut text = String::new();
    for record in records {
        let mut data = Vec::new();
        let Ok(()) = record.data.compose_rdata(&mut data);
        let (rtype, length) = (record.data.rtype().to_int(), data.len());
        let owner = match wire_name(&record.owner).is_root() {
            true => ".".to_owned(),
            false => format!("{}.", record.owner),
        };
        let (ttl, data) = (record.ttl.min(i32::MAX as u32), hex::encode(data));
        assert_eq!(ttl, record.ttl, "RFC 2181 §8");
        writeln!(text, "{owner} {ttl} IN TYPE{rtype} \\# {length} {data}").unwrap();
    }
    text
}

fn lookup(snapshot: &Snapshot, name: &Name, rtype: Rtype) -> Option<Message<Vec<u8>>> {
    let header = [0, 1, 0, 0, 0, 1, 0, 0, 0, 0, 0, 0];
    let query = [&header, name.wire(), &rtype.to_int().to_be_bytes(), &[0, 1]].concat();
    ask(snapshot, &request(&query))
}

/// The secrets stand in the file, and no error quotes it.
fn cookie_secret(input: &[u8]) -> Option<()> {
    let file = Scratch::new(input);
    let settings = format!("dns.cookies.secret-file = {:?}\n{HOSTS}", file.0);
    let mut draft = Draft::new(fixture::config(&settings)).unwrap();
    let loaded = dns::load_secrets(&mut draft);
    assert_eq!(loaded.is_ok(), dns::check_secrets(&draft.config).is_ok());
    loaded.inspect_err(|it| assert_discreet(it, &file)).ok()?;
    let text = text::decode(input.to_vec()).unwrap().to_ascii_lowercase();
    let secrets = draft.cookie_secrets.unwrap();
    for secret in [secrets.signing, secrets.also_accepted] {
        assert!(text.contains(&hex::encode(bytemuck::bytes_of(&secret))));
    }
    Some(())
}

/// A token that is accepted can be sent, and only it matches.
fn token(input: &[u8]) -> Option<()> {
    let file = Scratch::new(input);
    let token = Token::new(&file.0);
    let checked = token.check();
    checked.inspect_err(|it| assert_discreet(it, &file)).ok()?;
    let header = token.header().unwrap();
    assert!(token.matches(&header));
    let longer = [header.as_bytes(), b"x"].concat();
    assert!(!token.matches(&longer.try_into().unwrap()));
    Some(())
}

/// No wording has a run of hexadecimal digits, so one would be from the secret.
fn assert_discreet(cause: &anyhow::Error, file: &Scratch) {
    let message = format!("{cause:#}").replace(file.0.to_str().unwrap(), "");
    let mut runs = message.split(|c: char| !c.is_ascii_hexdigit());
    assert!(runs.all(|run| run.len() < 8), "{message}");
}
