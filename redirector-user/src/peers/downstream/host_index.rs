//! The HostIndex (RFC 8006 §4.1.1) that we publish to our own dCDNs.

use std::cmp::Reverse;

use http::HeaderMap;
use redirector_cdni::base::name::Pattern;
use redirector_routing::config::host::{Delegation, Host};
use serde_json::{Value, json};

use super::{blocking::blocking, document::Document, hosts::narrowed, metadata::FALLBACK_TARGET};
use crate::{
    live::{Draft, Live},
    transport::server::Response,
};

pub const MEDIA_TYPE: &str = "application/cdni; ptype=MI.HostIndex";

pub async fn serve(live: &Live, dcdn: &str, headers: &HeaderMap) -> Response {
    let (snapshot, dcdn) = (live.snapshot(), dcdn.to_owned());
    let build = move || {
        let allowed = snapshot
            .config
            .dcdn(&dcdn)
            .map(|dcdn| dcdn.allow.hosts.as_deref());
        let index = host_index(&snapshot, allowed.unwrap_or(Some(&[])));
        Document::new(MEDIA_TYPE, None, &index)
    };
    blocking(build).await.serve(headers)
}

/// Our hosts, and as a transit CDN those of our uCDNs, as far as a dCDN may claim them.
fn host_index(draft: &Draft, allowed: Option<&[Pattern]>) -> Value {
    let learnt = draft.inputs.ucdn_hosts.values().flatten();
    let hosts = draft.config.hosts.iter().chain(learnt);
    let mut listed = Vec::new();
    for host in hosts.filter(|host| host.delegation != Delegation::Never) {
        let whole = std::slice::from_ref(&host.name);
        listed.extend(narrowed(&host.name, allowed.unwrap_or(whole)).map(|name| (name, host)));
    }
    // The first match wins (§4.1.2), so the most specific goes first.
    let generality = |name: &Pattern| {
        (
            name.wildcard,
            name.wildcard.then(|| Reverse(name.name.wire().len())),
        )
    };
    listed.sort_by_key(|(name, host)| (generality(name), generality(&host.name)));
    let mut seen = foldhash::HashSet::default();
    listed.retain(|(name, _)| seen.insert(*name));
    let host_match = |(name, host): (&Pattern, &std::sync::Arc<Host>)| {
        let metadata = fallback(host).map(|value| {
            json!({ "generic-metadata-type": FALLBACK_TARGET, "generic-metadata-value": value })
        });
        json!({ "host": name, "host-metadata": { "metadata": Value::from_iter(metadata) } })
    };
    Value::from_iter([(
        "hosts",
        Value::from_iter(listed.into_iter().map(host_match)),
    )])
}

fn fallback(host: &Host) -> Option<Value> {
    if host.delegation == Delegation::Dcdns {
        return Some(json!({ "host": host.fallback.as_ref()? }));
    }
    // A uCDN's host has that uCDN's fallback as its default.
    let Some(url) = &host.http_default else {
        return Some(json!({ "host": host.dns_default.as_ref()? }));
    };
    let mut value = json!({ "host": url.endpoint });
    if let Some(scheme) = url.scheme {
        value["scheme"] = json!(scheme);
    }
    Some(value)
}

#[cfg(test)]
mod tests {
    use redirector_routing::config::Config;

    use super::*;
    use crate::peers::downstream::metadata;

    #[test]
    fn a_dcdn_sees_what_it_may_claim_with_the_fallback_of_the_most_specific_host() {
        let hosts = "host = [
            { name = '*.cdn.example', http-default = '//d.example', fallback = 'f1.example' },
            { name = '*.b.cdn.example', http-default = '//d.example', fallback = 'f2.example' },
            { name = 'v.cdn.example', http-default = '//d.example' },
        ]\nhttp.listen = ['[::]:80']";
        let draft = Draft::new(Config::example(hosts).unwrap()).unwrap();
        let seen = |allowed: Option<&[Pattern]>| {
            let listed = metadata::parse(&host_index(&draft, allowed)).unwrap();
            let line = |entry: &metadata::Listed| match &entry.fallback {
                Some(fallback) => format!("{} {fallback}", entry.name),
                None => entry.name.to_string(),
            };
            listed.iter().map(line).collect::<Vec<_>>()
        };
        assert_eq!(
            seen(None),
            [
                "v.cdn.example",
                "*.b.cdn.example //f2.example",
                "*.cdn.example //f1.example"
            ]
        );
        let allowed = ["a.b.cdn.example".parse().unwrap()];
        assert_eq!(seen(Some(&allowed)), ["a.b.cdn.example //f2.example"]);
    }
}
