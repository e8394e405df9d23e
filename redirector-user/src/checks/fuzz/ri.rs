//! The redirection interface, and the proxy protocol's reports and DNS replies.

use std::{sync::LazyLock, time::Duration};

use domain::base::Message;
use redirector_cdni::{
    base::{endpoint::Host, name::Name, prefix::Prefix},
    fci::HttpTarget,
};
use redirector_routing::{config::ri::Ri, table::records};
use url::Url;

use super::{assert_printable, fixture, http::check_location, named, pair};
use crate::{
    live::{Draft, Snapshot},
    peers::ri::{
        Answer, Asker, Question, Request, forward,
        model::Reply,
        report::Report,
        vet::{Vet, is_loopback},
        wire::{request, response},
    },
};

pub fn run(input: &[u8]) -> Option<()> {
    match named(input)? {
        ("ri-request", input) => ri_request(input).map(drop),
        ("ri-response", input) => ri_response(pair(input)?),
        ("report", input) => report(input),
        ("dns-reply", input) => dns_reply(input),
        _ => None,
    }
}

/// A transit CDN passes on what it was asked, and any path in it can be redirected.
fn ri_request(body: &[u8]) -> Option<(Request, Asker)> {
    let (read, asker) = request::read(body).ok()?;
    let written = request::write(&read, asker, None, &Ri::default()).to_string();
    assert_eq!(request::read(written.as_bytes()), Ok((read.clone(), asker)));
    if let Question::Http(question) = &read.question {
        let target = HttpTarget {
            host: "cache.example".parse().unwrap(),
            scheme: None,
            path_prefix: "/".into(),
            include_redirecting_host: false,
        };
        check_location(&target, &question.rest);
    }
    Some((read, asker))
}

/// A request, and the response to it. What passes is passed on without change.
fn ri_response((request, body): (&[u8], &[u8])) -> Option<()> {
    let (Request { question, .. }, asker) = request::read(request).ok()?;
    let reply = response::read(body, &question, Duration::ZERO).ok()?;
    let reply = vet(reply, &question, asker)?;
    let written = response::write(&reply, Some(&question)).to_string();
    let again = response::read(written.as_bytes(), &question, Duration::ZERO);
    assert_eq!(again.unwrap().outcome, reply.outcome);
    Some(())
}

/// No peer can send clients to their own host, or back to a steered name.
fn vet(reply: Reply, question: &Question, asker: Asker) -> Option<Reply> {
    static SNAPSHOT: LazyLock<Snapshot> = LazyLock::new(|| {
        let hosts = "host = [{ name = 'video.cdn.example', dns-default = 'edge.example.net' }]";
        Snapshot::first(Draft::new(fixture::config(hosts)).unwrap()).unwrap()
    });
    let vet = Vet {
        ri: &Ri::default(),
        table: &SNAPSHOT.table,
        is_local: false,
    };
    let reply = vet.reply(reply, question, asker).ok()?;
    match reply.outcome.as_deref() {
        Ok(Answer::Dns { targets, ttl }) => {
            let is_alias = |target: &Host| matches!(target, Host::Name(_));
            assert!(*ttl <= 3600 && (targets.len() == 1 || !targets.iter().any(is_alias)));
            let leads_back = |target: &Host| target.to_string() == "video.cdn.example";
            assert!(!targets.iter().any(|it| is_loopback(it) || leads_back(it)));
        }
        Ok(Answer::Http(redirect)) => {
            let url = Url::parse(redirect.location.to_str().unwrap()).unwrap();
            assert!(url.username().is_empty() && url.password().is_none());
            assert!(!is_loopback(&url.host_str().unwrap().parse().unwrap()));
        }
        Err(refusal) => assert_printable(&refusal.to_string()),
    }
    Some(reply)
}

fn report(body: &[u8]) -> Option<()> {
    let report = Report::parse(body).ok()?;
    let restraints = report.restraints(None);
    assert!(restraints.iter().all(|it| it.keep_percent < 100));
    let mut global = restraints.iter().filter(|it| it.footprints.is_empty());
    assert!(report.in_service || global.any(|it| it.keep_percent == 0));
    Some(())
}

/// An answer's scope holds the subnet that was asked for.
fn dns_reply(message: &[u8]) -> Option<()> {
    let message = Message::from_octets(message.to_vec()).ok()?;
    let name: Name = "a.example".parse().unwrap();
    let subnet = Prefix::ipv4([198, 51, 100, 0], 24);
    let reply = forward::read(&message, &name, records::AAAA, subnet).ok()?;
    assert!(
        reply
            .scope
            .iter()
            .all(|it| it.is_ipv4() && it.covers(subnet))
    );
    let question = Question::dns(name, records::AAAA, false);
    vet(reply, &question, Asker::at(subnet.first())).map(drop)
}
