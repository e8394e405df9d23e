//! Warns of the dCDNs that would send HTTPS clients to plain HTTP.

use std::collections::BTreeMap;

use redirector_cdni::{base::endpoint::Scheme, fci::HttpTarget};

use super::{
    candidates::Candidates,
    hosts::{Claim, Hosts},
    warnings::Warnings,
};
use crate::{
    config::{Config, http::ProxyProtocol},
    table::{Service, Target},
};

/// Once for each dCDN, with the first host that it concerns.
pub fn warn(config: &Config, hosts: &Hosts, candidates: &Candidates, warnings: &mut Warnings) {
    let takes_https = config.http.iter().any(|http| {
        !http.listen_tls.is_empty()
            || (http.proxies.iter()).any(|it| it.protocol != ProxyProtocol::Proxy)
    });
    if !takes_https {
        return;
    }
    let plain = |claim: &Claim| {
        let target = &candidates.dcdns[usize::from(claim.dcdn)].targets[claim.target as usize];
        match &candidates.offers[target.http? as usize].1 {
            Target::Http(it) if it.scheme == Some(Scheme::Http) => Some((claim.dcdn, it)),
            _ => None,
        }
    };
    let by_list: Vec<BTreeMap<u16, &HttpTarget>> = (hosts.claim_lists.iter())
        .map(|claims| claims.iter().filter_map(plain).collect())
        .collect();
    let mut found = BTreeMap::new();
    for (entry, &profile) in hosts.entries.iter().zip(&hosts.profile_of) {
        let profile = &hosts.profiles[profile as usize];
        if profile.keep_https || !entry.steers(Service::Https) {
            continue;
        }
        let lists = profile.claims.iter();
        for (dcdn, target) in lists.flat_map(|&list| &by_list[list as usize]) {
            if !found.contains_key(dcdn) && profile.dcdns.contains(dcdn) {
                found.insert(*dcdn, (&entry.pattern, &target.host));
            }
        }
    }
    for (dcdn, (host, target)) in found {
        warnings.add(
            &candidates.dcdns[usize::from(dcdn)].config.name,
            format_args!(
                "its http-target {target} sends HTTPS clients of {host} to plain HTTP, which \
                 browsers block; with `keep-https = true` they get the next choice"
            ),
        );
    }
}
