//! A peer's reply is untrusted. This is what stands between it and our clients.

use std::{net::IpAddr, sync::Arc, time::Duration};

use http::{StatusCode, header};
use redirector_cdni::base::{
    endpoint::{Endpoint, Host, Scheme},
    name::Pattern,
    prefix::{Prefix, to_bits},
    text::excerpt,
};
use redirector_routing::{
    config::{
        host::Delegation,
        ri::{AllowedTarget, Ri},
    },
    table::{Service, Table},
};

use crate::peers::ri::model::{Answer, Asker, Question, Redirect, Reply};

/// The longest that one reply can bind us, or a resolver.
const MAX_LIFETIME: u32 = 3600;
/// Of each family. They fit an answer of XDP's.
const MAX_ADDRESSES: usize = 16;
const MAX_HEADER: usize = 16 << 10;
/// Of a scope's prefixes, these many are cached.
const MAX_SCOPE: usize = 256;

pub struct Vet<'a> {
    pub ri: &'a Ri,
    pub table: &'a Table,
    /// Whether the peer is on this host, so that its targets may be too.
    pub is_local: bool,
}

impl Vet<'_> {
    /// Leaves a scope whose last prefix is the widest around the client, if any is around it.
    pub fn reply(
        &self,
        mut reply: Reply,
        question: &Question,
        asker: Asker,
    ) -> Result<Reply, String> {
        reply.fresh_for = (reply.fresh_for).min(Duration::from_secs(MAX_LIFETIME.into()));
        reply.scope = usable_scope(reply.scope, asker);
        let Ok(answer) = &mut reply.outcome else {
            return Ok(reply);
        };
        match Arc::make_mut(answer) {
            Answer::Dns { targets, ttl } => {
                *ttl = (*ttl).min(MAX_LIFETIME);
                self.records(targets, question)?;
            }
            Answer::Http(redirect) => {
                self.redirect(redirect, question)?;
                // One client's cookie must not reach another.
                if (redirect.headers.iter()).any(|(name, _)| name == header::SET_COOKIE) {
                    reply.fresh_for = Duration::ZERO;
                }
            }
        }
        Ok(reply)
    }

    fn records(&self, targets: &mut Vec<Host>, question: &Question) -> Result<(), String> {
        let (mut kept, mut counts) = (Vec::new(), [0; 2]);
        for target in targets.drain(..) {
            if matches!(&target, Host::Name(name) if name == question.name()) {
                return Err("the CNAME points to itself".into());
            }
            self.target(&target, Some(Service::Dns))?;
            let count = &mut counts[usize::from(matches!(target, Host::Address(IpAddr::V6(_))))];
            if *count < MAX_ADDRESSES && !kept.contains(&target) {
                *count += 1;
                kept.push(target);
            }
        }
        *targets = kept;
        Ok(())
    }

    fn redirect(&self, redirect: &mut Redirect, question: &Question) -> Result<(), String> {
        // Clients would keep a permanent redirect after the dCDN fails.
        redirect.status = match redirect.status.as_u16() {
            301 => StatusCode::FOUND,
            308 => StatusCode::TEMPORARY_REDIRECT,
            302 | 303 | 307 => redirect.status,
            other => return Err(format!("the status {other} is not a redirect")),
        };
        let location = redirect.location.to_str().unwrap_or_default();
        let (scheme, endpoint) =
            split_location(location).ok_or("the Location is not an absolute HTTP URL")?;
        if matches!(question, Question::Http(asked) if asked.uri == location) {
            return Err("the Location is the URI that was asked for".into());
        }
        // On another port, the same name may well be another server.
        let usual_port = if scheme == Scheme::Http { 80 } else { 443 };
        let may_be_us = endpoint.port.is_none_or(|port| port == usual_port);
        self.target(&endpoint.host, may_be_us.then_some(scheme.into()))?;
        redirect.headers.retain(|(name, value)| {
            value.len() <= MAX_HEADER && self.ri.response_headers.iter().any(|it| it.0 == name)
        });
        Ok(())
    }

    /// `service` is how a client would come back, if the target is steered here.
    fn target(&self, target: &Host, service: Option<Service>) -> Result<(), String> {
        let is_listed = |allowed: &AllowedTarget| match (allowed, target) {
            (AllowedTarget::Names(names), Host::Name(name)) => {
                names.covers(&Pattern::exact(name.clone()))
            }
            (AllowedTarget::Addresses(prefix), &Host::Address(address)) => {
                prefix.contains(to_bits(address)) && prefix.is_ipv4() == address.is_ipv4()
            }
            _ => false,
        };
        let fault = match target {
            _ if (self.ri.targets.as_ref()).is_some_and(|list| !list.iter().any(is_listed)) => {
                "is not among `ri.targets`"
            }
            _ if is_loopback(target) && !self.is_local => "is the client's own host",
            Host::Address(address) if !can_serve(*address) => "cannot be a server's address",
            Host::Name(name)
                if (service.and_then(|service| self.table.host(name.wire(), service)))
                    .is_some_and(|(host, _)| host.config.delegation != Delegation::Never) =>
            {
                "is steered here, so clients would loop"
            }
            _ => return Ok(()),
        };
        Err(format!("{} {fault}", excerpt(&target.to_string())))
    }
}

/// Strict, so that no client can read another host out of it than we do.
fn split_location(location: &str) -> Option<(Scheme, Endpoint)> {
    if location.len() > MAX_HEADER || !location.bytes().all(|byte| byte.is_ascii_graphic()) {
        return None;
    }
    let (scheme, after) = location.split_once("://")?;
    let scheme = match scheme.to_ascii_lowercase().as_str() {
        "http" => Scheme::Http,
        "https" => Scheme::Https,
        _ => return None,
    };
    let endpoint: Endpoint = after.split(['/', '?', '#']).next()?.parse().ok()?;
    // Browsers take names such as 0x7f.1 for addresses.
    let is_name = url::Url::parse(location).ok()?.domain().is_some();
    (is_name == matches!(endpoint.host, Host::Name(_))).then_some((scheme, endpoint))
}

pub fn is_loopback(host: &Host) -> bool {
    match host {
        Host::Address(address) => address.is_loopback(),
        Host::Name(name) => redirector_cdni::base::name::suffixes(name.wire())
            .any(|suffix| suffix == b"\x09localhost\0"),
    }
}

fn can_serve(address: IpAddr) -> bool {
    match address {
        IpAddr::V4(address) => (1..224).contains(&address.octets()[0]) && !address.is_link_local(),
        IpAddr::V6(address) => {
            !(address.is_unspecified() || address.is_multicast() || address.is_unicast_link_local())
        }
    }
}

fn usable_scope(scope: Vec<Prefix>, asker: Asker) -> Vec<Prefix> {
    let mut prefixes = Vec::new();
    for prefix in scope {
        // An IPv6 prefix says nothing of the IPv4 addresses that are mapped inside it. They lie in
        // ::/8, which is reserved.
        if prefix.covers(Prefix::IPV4) && !prefix.is_ipv4() {
            let lengths = prefix.length() + 1..=8;
            prefixes.extend(lengths.map(|length| Prefix::new(1 << (128 - length), length)));
        } else {
            prefixes.push(prefix);
        }
    }
    prefixes.sort_unstable();
    prefixes.dedup_by(|inner, outer| outer.covers(*inner));
    let around = prefixes.iter().position(|it| it.contains(asker.client()));
    let around = around.map(|at| prefixes.remove(at));
    prefixes.truncate(MAX_SCOPE - 1);
    prefixes.extend(around);
    prefixes
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_location_has_one_reading() {
        let host = |text| split_location(text).map(|(_, endpoint)| endpoint.to_string());
        assert_eq!(host("HTTPS://A.example:81?b").unwrap(), "a.example:81");
        assert_eq!(host("http://[2001:db8::1]/@a").unwrap(), "[2001:db8::1]");
        for text in [
            "/relative",
            "//a.example/",
            "javascript://a.example/",
            "http:///a.example",
            "http://a.example@b.example/",
            "http://a.example\\@b.example/",
            "http://a.example/ b",
            "http://a%2eexample/",
            "http://0x7f.1/",
            "http://2001:db8::1/",
        ] {
            assert_eq!(host(text), None, "{text}");
        }
    }

    #[test]
    fn a_scope_keeps_the_families_apart_and_ends_with_the_clients_prefix() {
        let asker = Asker::at(to_bits([198, 18, 1, 1].into()));
        let usable = |scope: &[&str]| {
            usable_scope(scope.iter().map(|it| it.parse().unwrap()).collect(), asker)
        };
        assert!(!usable(&["::/0"]).iter().any(|it| it.contains(asker.source)));
        assert!(usable(&["::/0"]).contains(&"2000::/3".parse().unwrap()));
        let scope = usable(&["198.18.1.0/24", "203.0.113.0/24", "198.18.0.0/16"]);
        assert_eq!(format!("{scope:?}"), "[203.0.113.0/24, 198.18.0.0/16]");
    }
}
