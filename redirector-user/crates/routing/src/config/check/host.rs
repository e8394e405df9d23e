//! Checks the steered names against the zones, and adds the hosts that fallbacks imply.

use std::sync::Arc;

use redirector_cdni::base::{endpoint::Scheme, name::Pattern};

use crate::config::{
    error::Invalid,
    host::{Delegation, Host, MAX_COUNTERS, MAX_HOSTS},
    model::Config,
    value::first_pair,
};

pub fn finish(config: &mut Config) -> Result<(), Invalid> {
    if config.hosts.is_empty() && config.ucdns.is_empty() {
        return Err(Invalid::new(
            "host",
            "there is nothing to steer; add a [[host]]",
        ));
    }
    if config.hosts.len() > MAX_HOSTS {
        let message = format!("there are more than {MAX_HOSTS} hosts; use wildcards");
        return Err(Invalid::new(format!("host.{MAX_HOSTS}"), message));
    }
    if let Some(pair) = first_pair(config.hosts.iter().map(|host| &host.name)) {
        let message = format!(
            "{} is configured twice; remove one",
            config.hosts[pair[1]].name
        );
        return Err(Invalid::repeated("host", pair, message));
    }
    let zones: foldhash::HashSet<_> = config.zones.iter().map(|zone| zone.name.wire()).collect();
    for (index, host) in config.hosts.iter().enumerate() {
        let invalid =
            |key, message: String| Err(Invalid::new(format!("host.{index}.{key}"), message));
        if host.dns_default.is_none() && host.http_default.is_none() {
            return invalid(
                "name",
                format!("{} needs a dns-default, an http-default or both", host.name),
            );
        }
        if host.ttl > i32::MAX as u32 {
            return invalid("ttl", format!("the most that DNS allows is {}", i32::MAX));
        }
        let for_http = [
            ("cors", host.cors.is_some()),
            ("keep-https", host.keep_https),
            ("http-headers", host.http_headers.is_some()),
        ];
        if let Some((key, _)) = for_http.into_iter().find(|&(_, is_set)| is_set)
            && host.http_default.is_none()
        {
            return invalid(
                key,
                "this is for HTTP redirects; add an http-default".into(),
            );
        }
        check_dcdns(config, index, host)?;
        let scheme = host.http_default.as_ref().and_then(|url| url.scheme);
        if host.keep_https && scheme == Some(Scheme::Http) {
            let message = "with keep-https, start this with https:// or //";
            return invalid("http-default", message.into());
        }
        let fallback = host.fallback.clone().map(Pattern::exact);
        for (key, pattern) in [("name", Some(&host.name)), ("fallback", fallback.as_ref())] {
            if let (Some(pattern), Some(_)) = (pattern, &host.dns_default) {
                check_dns_name(config, &zones, pattern).or_else(|message| invalid(key, message))?;
            }
        }
    }
    check_metrics(config)?;
    add_fallback_hosts(config)
}

fn check_metrics(config: &Config) -> Result<(), Invalid> {
    let dcdns = config.dcdns.iter().filter(|it| !it.surrogate).count();
    let most = MAX_COUNTERS / (dcdns + 1);
    let mut counted = (0..).zip(&config.hosts).filter(|(_, host)| host.metrics);
    let Some((index, _)): Option<(usize, _)> = counted.nth(most) else {
        return Ok(());
    };
    let message =
        format!("with this many dCDNs, at most {most} hosts can have it; turn it off for some");
    Err(Invalid::new(format!("host.{index}.metrics"), message))
}

fn check_dcdns(config: &Config, index: usize, host: &Host) -> Result<(), Invalid> {
    let known = || (config.dcdns.iter().filter(|it| !it.surrogate)).map(|it| it.name.as_str());
    let Some(unknown) = (host.dcdns.keys()).find(|name| known().all(|it| it != *name)) else {
        return Ok(());
    };
    let likeness = |name: &str| strsim::jaro_winkler(unknown, name);
    let remedy = match known().max_by(|a, b| likeness(a).total_cmp(&likeness(b))) {
        Some(nearest) => format!("the nearest is `{nearest}`"),
        None => "add one".into(),
    };
    let message = format!("no [[dcdn]] is named `{unknown}`; {remedy}");
    Err(Invalid::new(format!("host.{index}.dcdns"), message))
}

fn check_dns_name(
    config: &Config,
    zones: &foldhash::HashSet<&[u8]>,
    pattern: &Pattern,
) -> Result<(), String> {
    if config.dns.listen.is_empty() {
        return Err(format!(
            "{pattern} is steered by DNS, but [dns] has no listen address"
        ));
    }
    if !pattern.wildcard && zones.contains(pattern.name.wire()) {
        return Err(format!(
            "{pattern} is a zone's apex, where a CNAME cannot stand beside SOA and NS (RFC 1034 §3.6.2); \
             steer a name below it, or steer it by HTTP only"
        ));
    }
    let in_zone = redirector_cdni::base::name::suffixes(pattern.name.wire())
        .any(|suffix| zones.contains(suffix));
    if !in_zone && config.dns.backend.is_none() {
        return Err(format!(
            "{pattern} is in no zone; add a [[zone]] that holds it"
        ));
    }
    Ok(())
}

/// A fallback name is a host with the same defaults that is never delegated.
fn add_fallback_hosts(config: &mut Config) -> Result<(), Invalid> {
    let mut taken: foldhash::HashMap<_, _> = config
        .hosts
        .iter()
        .map(|host| (host.name.clone(), Arc::clone(host)))
        .collect();
    for index in 0..config.hosts.len() {
        let host = &config.hosts[index];
        let Some(name) = host.fallback.clone().map(Pattern::exact) else {
            continue;
        };
        let implied = Arc::new(Host {
            name: name.clone(),
            fallback: None,
            metrics: false,
            delegation: Delegation::Never,
            ..Host::clone(host)
        });
        let problem = match taken.insert(name.clone(), Arc::clone(&implied)) {
            None => {
                config.hosts.push(implied);
                continue;
            }
            Some(other) if other.delegation != Delegation::Never => {
                "a steered host, so clients would loop"
            }
            Some(other)
                if (&other.dns_default, &other.http_default)
                    != (&host.dns_default, &host.http_default) =>
            {
                "the fallback of a host with other defaults"
            }
            Some(other)
                if (&other.cors, &other.http_headers) != (&host.cors, &host.http_headers) =>
            {
                "the fallback of a host with other `cors` or `http-headers`"
            }
            Some(_) => continue,
        };
        let message = format!("{name} is {problem}; give the fallback a name of its own");
        return Err(Invalid::new(format!("host.{index}.fallback"), message));
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn error(hosts: &str) -> String {
        Config::example(hosts).unwrap_err().to_string()
    }

    #[test]
    fn unusable_hosts_are_refused_with_line_and_reason() {
        let host = |name: &str, rest: &str| {
            format!("[[host]]\nname = '{name}'\ndns-default = 'd.example'\n{rest}\n")
        };
        for (hosts, expected) in [
            (
                host("CDN.example.", ""),
                "line 4: host.name: cdn.example is a zone's apex",
            ),
            (
                host("v.other.example", ""),
                "line 4: host.name: v.other.example is in no zone",
            ),
            (
                host("v.cdn.example", "").repeat(2),
                "line 8: host.name: v.cdn.example is configured twice",
            ),
            (
                host("v.cdn.example", "fallback = 'v.cdn.example'"),
                "line 6: host.fallback: v.cdn.example is a steered host, so clients would loop",
            ),
            (
                host("v.cdn.example", "ttl = 2147483648"),
                "line 6: host.ttl: the most",
            ),
            (
                "[[host]]\nname = 'v.cdn.example'".into(),
                "needs a dns-default",
            ),
            (
                host("v.cdn.example", "cors.origins = ['*']"),
                "line 6: host.cors: this is for HTTP",
            ),
            (
                host("v.cdn.example", "dcdns.ips.weight = 1")
                    + "[[dcdn]]\nname = 'isp'\nfci.file = 'f'\n[[dcdn]]\nname = 'b'\nfci.file = 'f'",
                "line 6: host.dcdns: no [[dcdn]] is named `ips`; the nearest is `isp`",
            ),
            (String::new(), "add a [[host]]"),
        ] {
            assert!(error(&hosts).contains(expected), "{}", error(&hosts));
        }
    }
}
