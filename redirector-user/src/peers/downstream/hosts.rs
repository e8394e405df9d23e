//! From what a uCDN lists to the hosts that we steer for it, each with its fallback as its default.
//!
//! By HTTP a client names the uCDN's host. By DNS it names only our `dns-target`, so each fallback
//! has an alias of its own below that name, which tells us where to send the client back.

use std::sync::Arc;

use foldhash::HashSet;
use redirector_cdni::base::{
    endpoint,
    name::{Name, Pattern},
};
use redirector_routing::config::{
    Config,
    downstream::Ucdn,
    host::{Delegation, Host},
    http::BaseUrl,
};

use super::{metadata::Listed, subject::Subject};
use crate::live::Reports;

#[derive(Default)]
pub struct Accepted {
    /// The uCDN's hosts, with an `http_default`; then the aliases, with a `dns_default`.
    pub hosts: Vec<Arc<Host>>,
    skipped: Vec<String>,
}

impl Accepted {
    /// The number of the uCDN's own hosts.
    pub fn count(&self) -> usize {
        self.hosts
            .partition_point(|host| host.http_default.is_some())
    }

    pub fn warn(&self, ucdn: &Ucdn, reports: &Reports) {
        let warning = self
            .skipped
            .first()
            .map(|first| match self.skipped.len() - 1 {
                0 => first.clone(),
                more => format!("{first} (and {more} more are skipped)"),
            });
        Subject::Hosts.set(ucdn, reports, warning);
    }
}

/// What a uCDN without `metadata` is taken to list.
pub fn configured(ucdn: &Ucdn) -> Vec<Listed> {
    let listed = |name: &Pattern| Listed {
        name: name.clone(),
        fallback: None,
    };
    ucdn.hosts.iter().map(listed).collect()
}

pub fn accept(config: &Config, ucdn: &Ucdn, listed: &[Listed]) -> Accepted {
    let mut accepted = Accepted::default();
    let steered = |entry: &Listed| {
        narrowed(&entry.name, &ucdn.hosts)
            .cloned()
            .collect::<Vec<_>>()
    };
    let all: HashSet<_> = listed.iter().flat_map(steered).collect();
    let ours: HashSet<_> = config.hosts.iter().map(|host| &host.name).collect();
    let (mut taken, mut aliases) = (HashSet::default(), Vec::new());
    for entry in listed {
        let mut skip = |why: &str| {
            accepted
                .skipped
                .push(format!("{} is skipped: {why}", entry.name))
        };
        let mut names = steered(entry);
        names.retain(|name| !ours.contains(name));
        if names.is_empty() {
            skip("it is not among this uCDN's `hosts`, or is a [[host]] of ours");
            continue;
        }
        let Some(fallback) = entry.fallback.as_ref().or(ucdn.fallback.as_ref()) else {
            skip("it has no MI.FallbackTarget, and this uCDN no `fallback`");
            continue;
        };
        if leads_back(config, &all, fallback) {
            skip(&format!(
                "clients would loop through its fallback, {}",
                fallback.endpoint
            ));
            continue;
        }
        let way_back = &fallback.endpoint.host;
        if let Some(target) = &ucdn.dns_target {
            let Some(alias) = alias(way_back, target) else {
                skip("its fallback and our `dns-target` together are too long for a name");
                continue;
            };
            for name in [target.clone(), alias].map(Pattern::exact) {
                if taken.insert(name.clone()) {
                    aliases.push(host(ucdn, name, Some(way_back.clone()), None));
                }
            }
        }
        // The first match wins (RFC 8006 §4.1.2).
        for name in names.into_iter().filter(|name| taken.insert(name.clone())) {
            aliases.extend(proxy_aliases(ucdn, &name, way_back));
            accepted
                .hosts
                .push(host(ucdn, name, None, Some(fallback.clone())));
        }
    }
    accepted.hosts.append(&mut aliases);
    accepted
}

/// The parts of `name` that the patterns allow.
pub fn narrowed<'a>(
    name: &'a Pattern,
    allowed: &'a [Pattern],
) -> impl Iterator<Item = &'a Pattern> {
    let is_whole = allowed.iter().any(|pattern| pattern.covers(name));
    let parts = allowed
        .iter()
        .filter(move |pattern| !is_whole && name.covers(pattern));
    is_whole.then_some(name).into_iter().chain(parts)
}

/// The name below `dns_target` for the hosts that have this fallback.
pub fn alias(fallback: &endpoint::Host, dns_target: &Name) -> Option<Name> {
    let labels = match fallback {
        endpoint::Host::Name(name) => name.to_string(),
        endpoint::Host::Address(address) => format!("ip-{address}-0").replace(['.', ':'], "-"),
    };
    format!("{labels}.{dns_target}").parse().ok()
}

/// The names by which the proxy protocol asks about a host. The one under our distinguished domain
/// gives our HTTP redirector (its case 1), or else a CNAME to one that is steered (case 2).
fn proxy_aliases(ucdn: &Ucdn, name: &Pattern, way_back: &endpoint::Host) -> Vec<Arc<Host>> {
    let under = |parent: &Name| format!("{}.{parent}", name.name).parse::<Name>().ok();
    let aliases = || {
        let proxy = ucdn.proxy.as_ref()?;
        let asked = Pattern {
            name: under(proxy.domain.as_ref()?)?,
            wildcard: name.wildcard,
        };
        let fixed = |answer| {
            let mut fixed = host(ucdn, asked, Some(answer), None);
            Arc::make_mut(&mut fixed).delegation = Delegation::Never;
            fixed
        };
        if let Some(router) = proxy.router {
            return Some(vec![fixed(endpoint::Host::Address(router.to_canonical()))]);
        }
        let alias = under(ucdn.dns_target.as_ref()?)?;
        let steered = host(
            ucdn,
            Pattern::exact(alias.clone()),
            Some(way_back.clone()),
            None,
        );
        Some(vec![fixed(endpoint::Host::Name(alias)), steered])
    };
    aliases().unwrap_or_default()
}

/// Whether a fallback is delegated itself, or is one of our targets. A wildcard may cover it, as
/// the uCDN never delegates the name itself.
fn leads_back(config: &Config, delegated: &HashSet<Pattern>, fallback: &BaseUrl) -> bool {
    let mut http_targets = config
        .ucdns
        .iter()
        .filter_map(|ucdn| ucdn.http_target.as_ref());
    if http_targets.any(|target| target.host == fallback.endpoint) {
        return true;
    }
    let endpoint::Host::Name(name) = &fallback.endpoint.host else {
        return false;
    };
    let mut dns_targets = config
        .ucdns
        .iter()
        .filter_map(|ucdn| ucdn.dns_target.as_ref());
    delegated.contains(&Pattern::exact(name.clone()))
        || dns_targets.any(|ours| name.is_within(ours))
}

fn host(
    ucdn: &Ucdn,
    name: Pattern,
    dns_default: Option<endpoint::Host>,
    http_default: Option<BaseUrl>,
) -> Arc<Host> {
    Arc::new(Host {
        name,
        dns_default,
        http_default,
        ttl: ucdn.ttl,
        fallback: None,
        delivery_protocols: Vec::new(),
        keep_https: ucdn.keep_https,
        cors: ucdn.cors.clone(),
        http_headers: ucdn.http_headers.clone(),
        dcdns: Default::default(),
        sticky: false,
        ecs: true,
        metrics: false,
        delegation: Delegation::SurrogatesAndDcdns,
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    fn accepted(listed: &[(&str, &str)]) -> (Vec<String>, Vec<String>) {
        let config = Config::example(
            "http.listen = ['[::]:80']
             host = [{ name = 'ours.u.example', http-default = '//d.example' }]
             [[ucdn]]
             name = 'u'
             hosts = ['*.u.example', 'one.example']
             metadata.file = 'm.json'
             dns-target = 't.cdn.example'
             http-target = { host = 'rr.example', include-redirecting-host = true }",
        )
        .unwrap();
        let listed = listed.iter().map(|(name, fallback)| Listed {
            name: name.parse().unwrap(),
            fallback: format!("//{fallback}").parse().ok(),
        });
        let accepted = accept(&config, &config.ucdns[0], &listed.collect::<Vec<_>>());
        let line = |host: &Arc<Host>| match (&host.dns_default, &host.http_default) {
            (Some(target), None) => format!("{} CNAME {target}", host.name),
            (None, Some(url)) => format!("{} {url}", host.name),
            _ => unreachable!(),
        };
        (accepted.hosts.iter().map(line).collect(), accepted.skipped)
    }

    #[test]
    fn each_fallback_has_an_alias_and_a_wide_claim_is_narrowed() {
        let (hosts, skipped) = accepted(&[
            ("a.u.example", "f.u.example:81"),
            ("a.u.example", "f.u.example"),
            ("*.example", "192.0.2.1"),
        ]);
        assert_eq!(
            hosts,
            [
                "a.u.example //f.u.example:81",
                "*.u.example //192.0.2.1",
                "one.example //192.0.2.1",
                "t.cdn.example CNAME f.u.example",
                "f.u.example.t.cdn.example CNAME f.u.example",
                "ip-192-0-2-1-0.t.cdn.example CNAME 192.0.2.1",
            ]
        );
        assert!(skipped.is_empty());
    }

    #[test]
    fn foreign_names_and_loops_are_skipped() {
        for (name, fallback, why) in [
            ("bank.example", "f.example", "not among"),
            ("u.example", "f.example", "not among"),
            ("ours.u.example", "f.example", "not among"),
            ("a.u.example", "", "no MI.FallbackTarget"),
            ("a.u.example", "a.u.example:81", "would loop"),
            ("a.u.example", "rr.example", "would loop"),
            ("a.u.example", "x.t.cdn.example", "would loop"),
        ] {
            let (hosts, skipped) = accepted(&[(name, fallback)]);
            assert!(hosts.is_empty() && skipped[0].contains(why), "{skipped:?}");
        }
    }
}
