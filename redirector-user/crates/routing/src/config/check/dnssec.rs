//! What a signed zone asks of the rest of the configuration.

use foldhash::HashMap;
use redirector_cdni::base::name::{Name, suffixes};

use crate::config::{error::Invalid, model::Config};

/// A signature may be served until five days before its end, and no cache may hold it for longer
/// than that (RFC 6781 §4.4.1).
const TTL_LIMIT: u32 = 5 * 86_400;

pub fn check(config: &Config) -> Result<(), Invalid> {
    let Some(first) = config.zones.iter().position(|zone| zone.dnssec.is_some()) else {
        return Ok(());
    };
    if config.dns.backend.is_some() {
        return Err(Invalid::new(
            format!("zone.{first}.dnssec"),
            "a zone cannot be signed with dns.backend, as a denial needs all of the zone's names and the backend's are unknown; \
             make that server the zone's `primary` instead",
        ));
    }
    let zones = config.zones.iter();
    let zones: HashMap<_, _> = zones.map(|zone| (zone.name.wire(), zone)).collect();
    let check_ttl = |key: &str, index: usize, name: &Name, ttl: u32| match suffixes(name.wire())
        .find_map(|suffix| zones.get(suffix))
    {
        Some(zone) if zone.dnssec.is_some() && ttl >= TTL_LIMIT => Err(Invalid::new(
            format!("{key}.{index}.ttl"),
            format!(
                "{} is signed, and caches would keep this answer beyond its signature; give less than {TTL_LIMIT} (5 days)",
                zone.name
            ),
        )),
        _ => Ok(()),
    };
    for (index, host) in config.hosts.iter().enumerate() {
        if host.dns_default.is_some() {
            check_ttl("host", index, &host.name.name, host.ttl)?;
        }
    }
    for (index, ucdn) in config.ucdns.iter().enumerate() {
        let hosts = ucdn.hosts.iter().map(|host| &host.name);
        for name in ucdn.dns_target.iter().chain(hosts) {
            check_ttl("ucdn", index, name, ucdn.ttl)?;
        }
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use std::path::Path;

    use super::*;

    fn parse(dns: &str, host: &str, ttl: u32) -> Result<Config, String> {
        let text = format!(
            "dns = {{ listen = ['192.0.2.53:53'], {dns} }}\n\
             zone = [{{ name = 'a.example', nameservers = ['ns.example'], dnssec.keys = 'keys' }},\n\
             {{ name = 'in.a.example', nameservers = ['ns.example'] }}]\n\
             [[host]]\nname = '{host}'\ndns-default = 'd.example'\nttl = {ttl}"
        );
        Config::parse(&text, Path::new("/etc/r.toml")).map_err(|error| error.to_string())
    }

    #[test]
    fn a_signed_zone_takes_no_backend_and_no_ttl_that_outlasts_a_signature() {
        let config = parse("", "v.a.example", TTL_LIMIT - 1).unwrap();
        let dnssec = config.zones[0].dnssec.as_ref().unwrap();
        assert!(dnssec.cds && dnssec.keys == Path::new("/etc/keys"));
        parse("", "v.in.a.example", TTL_LIMIT).unwrap();
        let error = parse("", "*.a.example", TTL_LIMIT).unwrap_err();
        assert!(
            error.contains("line 7: host.ttl: a.example is signed"),
            "{error}"
        );
        let error = parse("backend = '192.0.2.1:53'", "v.a.example", 1).unwrap_err();
        assert!(
            error.contains("line 2: zone.dnssec: a zone cannot be signed with dns.backend"),
            "{error}"
        );
    }
}
