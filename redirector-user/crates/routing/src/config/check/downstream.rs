//! Checks that uCDNs' names and targets stay apart, and makes a dCDN of each surrogate.

use std::sync::Arc;

use super::dcdn::check_name;
use crate::config::{
    dcdn::{Dcdn, MAX_DCDNS},
    downstream::{Surrogate, Ucdn},
    error::Invalid,
    model::Config,
    origins::Origins,
    tls::check_url,
    value::{anchor, first_pair},
};

const MAX_UCDNS: usize = 256;

/// A key inside the table, and what is wrong with it.
type Fault = (&'static str, String);

pub fn finish(config: &mut Config, origins: &Origins) -> Result<(), Invalid> {
    if config.ucdns.len() > MAX_UCDNS {
        let message = format!("there can be at most {MAX_UCDNS} uCDNs");
        return Err(Invalid::new(format!("ucdn.{MAX_UCDNS}"), message));
    }
    if let Some(pair) = first_pair(config.ucdns.iter().map(|ucdn| &ucdn.name)) {
        return Err(Invalid::repeated(
            "ucdn",
            pair,
            "another uCDN has this name",
        ));
    }
    for (index, ucdn) in config.ucdns.iter_mut().enumerate() {
        let folder = origins.folder_of("ucdn", index);
        ucdn.tls.finish(folder, &format!("ucdn.{index}.tls"))?;
        let metadata = ucdn.metadata.as_mut().and_then(|from| from.file.as_mut());
        let files = [
            &mut ucdn.token_file,
            &mut ucdn.advertisement,
            &mut ucdn.network_map,
        ];
        for path in files.into_iter().flatten().chain(metadata) {
            anchor(folder, path);
        }
    }
    for (index, ucdn) in config.ucdns.iter().enumerate() {
        check_ucdn(ucdn)
            .and_then(|()| check_targets(config, ucdn))
            .and_then(|()| check_apart(ucdn, &config.ucdns[..index]))
            .map_err(|(key, message)| Invalid::new(format!("ucdn.{index}.{key}"), message))?;
    }
    for index in 0..config.surrogates.len() {
        let dcdn = stand_in(config, &config.surrogates[index])
            .map_err(|(key, message)| Invalid::new(format!("surrogate.{index}.{key}"), message))?;
        config.dcdns.push(Arc::new(dcdn));
    }
    Ok(())
}

fn require(holds: bool, key: &'static str, message: &str) -> Result<(), Fault> {
    holds.then_some(()).ok_or_else(|| (key, message.into()))
}

fn check_ucdn(ucdn: &Ucdn) -> Result<(), Fault> {
    check_name(&ucdn.name).map_err(|(key, message)| (key, message.into()))?;
    require(
        ucdn.ttl <= i32::MAX as u32,
        "ttl",
        "the most that DNS allows is 2147483647",
    )?;
    if let Some(metadata) = &ucdn.metadata {
        let is_one = metadata.file.is_some() != metadata.url.is_some();
        require(is_one, "metadata", "give one of `file` and `url`")?;
        let fits = metadata.interval.is_none() || metadata.url.is_some();
        require(fits, "metadata.interval", "this goes with `url`")?;
    }
    if let Some(url) = ucdn.metadata.as_ref().and_then(|from| from.url.as_ref()) {
        check_url(url, ucdn.insecure).map_err(|message| ("metadata.url", message.into()))?;
    }
    for origin in &ucdn.push_origins {
        let url = origin.0.ascii_serialization().parse();
        (url.map_or(Ok(()), |url| check_url(&url, ucdn.insecure)))
            .map_err(|message| ("push-origins", message.into()))?;
    }
    let has_way_back = ucdn.metadata.is_some() || ucdn.fallback.is_some();
    let has_target = ucdn.dns_target.is_some() || ucdn.http_target.is_some();
    if ucdn.hosts.is_empty() {
        let message = "list the names that this uCDN may delegate, such as \"*.ucdn.example\"";
        return require(!has_way_back && !has_target, "hosts", message);
    }
    let message = "give `metadata` or `fallback`, for the clients that no surrogate can take";
    require(has_way_back, "hosts", message)
}

fn check_targets(config: &Config, ucdn: &Ucdn) -> Result<(), Fault> {
    if let Some(name) = &ucdn.dns_target {
        let is_heard = !config.dns.listen.is_empty();
        require(is_heard, "dns-target", "[dns] has no listen address")?;
        let is_apex = config.zones.iter().any(|zone| zone.name == *name);
        let in_zone = config.zones.iter().any(|zone| name.is_within(&zone.name));
        let message = "choose a name below the apex of a [[zone]]";
        require(
            !is_apex && (in_zone || config.dns.backend.is_some()),
            "dns-target",
            message,
        )?;
        let is_free = !config
            .hosts
            .iter()
            .any(|host| host.name.name.is_within(name))
            && !ucdn.may_delegate(name.wire())
            && !ucdn.hosts.iter().any(|host| host.name.is_within(name));
        require(
            is_free,
            "dns-target",
            "a host has this name, or one below it; choose another",
        )?;
    }
    if let Some(target) = &ucdn.http_target {
        require(
            config.http.is_some(),
            "http-target",
            "this needs an [http] listener",
        )?;
        let is_single = matches!(&ucdn.hosts[..], [only] if !only.wildcard);
        let message = "set `include-redirecting-host = true`, to tell this uCDN's hosts apart";
        require(
            target.include_redirecting_host || is_single,
            "http-target",
            message,
        )?;
    }
    Ok(())
}

/// Each request must belong to one uCDN.
fn check_apart(ucdn: &Ucdn, others: &[Ucdn]) -> Result<(), Fault> {
    for other in others {
        for ours in ucdn.steered_names() {
            if (other.steered_names()).any(|theirs| ours.covers(&theirs) || theirs.covers(&ours)) {
                let key = if ucdn.hosts.contains(&ours) {
                    "hosts"
                } else {
                    "dns-target"
                };
                return Err((
                    key,
                    format!("{ours} overlaps the names of the uCDN {}", other.name),
                ));
            }
        }
        if let Some((ours, theirs)) = ucdn.http_target.as_ref().zip(other.http_target.as_ref()) {
            let is_apart = ours.host.host != theirs.host.host
                || ours.path_prefix != theirs.path_prefix
                || ours.include_redirecting_host && theirs.include_redirecting_host;
            let message = format!(
                "the uCDN {} has this too; choose another `path-prefix`",
                other.name
            );
            require(is_apart, "http-target", &message)?;
        }
    }
    Ok(())
}

/// The dCDN that stands for a surrogate wherever choices are made.
fn stand_in(config: &Config, surrogate: &Surrogate) -> Result<Dcdn, Fault> {
    check_name(&surrogate.name).map_err(|(key, message)| (key, message.into()))?;
    let is_new = config.dcdn(&surrogate.name).is_none();
    require(is_new, "name", "a dCDN or another surrogate has this name")?;
    let message = format!("there can be at most {MAX_DCDNS} dCDNs and surrogates together");
    require(config.dcdns.len() < MAX_DCDNS, "name", &message)?;
    require(
        !config.ucdns.is_empty(),
        "name",
        "surrogates serve uCDNs; add a [[ucdn]]",
    )?;
    let has_target = surrogate.dns_target.is_some() || surrogate.http_target.is_some();
    require(
        has_target,
        "name",
        "give a `dns-target`, an `http-target` or both",
    )?;
    for name in surrogate.ucdns.iter().flatten() {
        let is_known = config.ucdns.iter().any(|ucdn| ucdn.name == *name);
        require(is_known, "ucdns", &format!("no [[ucdn]] is named {name:?}"))?;
    }
    for theirs in config
        .ucdns
        .iter()
        .filter_map(|ucdn| ucdn.http_target.as_ref())
    {
        let is_ours = surrogate.http_target.as_ref().is_some_and(|target| {
            target.host == theirs.host && target.path_prefix == theirs.path_prefix
        });
        require(
            !is_ours,
            "http-target",
            "this is the router itself, so clients would loop",
        )?;
    }
    let mut dcdn = Dcdn::named(surrogate.name.clone());
    dcdn.surrogate = true;
    dcdn.priority = surrogate.priority;
    dcdn.weight = surrogate.weight.unwrap_or(dcdn.weight);
    dcdn.health = surrogate.health.clone();
    dcdn.allow.hosts = surrogate.ucdns.is_some().then(|| {
        let served = config.ucdns.iter().filter(|ucdn| surrogate.serves(ucdn));
        served.flat_map(Ucdn::steered_names).collect()
    });
    Ok(dcdn)
}

#[cfg(test)]
mod tests {
    use redirector_cdni::base::name::Pattern;

    use super::*;

    const UCDN: &str = "[[ucdn]]\nname = 'u'\nhosts = ['*.u.example']\nfallback = '//b.example'\n";

    #[test]
    fn a_surrogate_is_chosen_like_a_dcdn_for_the_names_of_its_ucdns() {
        let text = format!(
            "{UCDN}dns-target = 'u.cdn.example'\n[[surrogate]]\nname = 's'\nucdns = ['u']\n\
             dns-target = '192.0.2.1'\nfootprints = ['192.0.2.0/24', 'AS64496', 'as', 'US-ny']"
        );
        let config = Config::example(&text).unwrap();
        let hosts = config.dcdn("s").unwrap().allow.hosts.iter().flatten();
        assert_eq!(
            hosts.map(Pattern::to_string).collect::<Vec<_>>(),
            ["*.u.example", "u.cdn.example", "*.u.cdn.example"]
        );
        assert_eq!(
            format!("{:?}", config.surrogates[0].footprints.as_ref().unwrap()),
            r#"[Prefix(192.0.2.0/24), Asn(64496), Country("as"), Subdivision("us-ny")]"#
        );
    }

    #[test]
    fn what_is_ambiguous_or_would_loop_is_refused() {
        let target = "http-target = { host = 'rr.example', include-redirecting-host = true }\n";
        let other = "[[ucdn]]\nname = 'v'\nfallback = '//b.example'\n";
        let surrogate = "[[surrogate]]\nname = 's'\n";
        for (rest, expected) in [
            (
                format!("{other}hosts = ['a.u.example']"),
                "overlaps the names of the uCDN u",
            ),
            (other.into(), "list the names"),
            (
                "[[ucdn]]\nname = 'v'\nhosts = ['v.example']".into(),
                "give `metadata` or `fallback`",
            ),
            (
                "http-target.host = 'rr.example'".into(),
                "set `include-redirecting-host",
            ),
            (
                format!("{target}{other}hosts = ['v.example']\nhttp-target.host = 'rr.example'"),
                "choose another `path-prefix`",
            ),
            ("dns-target = 'cdn.example'".into(), "below the apex"),
            ("dns-target = 'u.example.net'".into(), "below the apex"),
            (
                "metadata.url = 'http://u.example/'".into(),
                "insecure = true",
            ),
            (surrogate.into(), "give a `dns-target`"),
            (format!("{target}{surrogate}{target}"), "clients would loop"),
            (
                format!("{surrogate}{target}ucdns = ['x']"),
                "no [[ucdn]] is named",
            ),
            (
                format!("{surrogate}footprints = ['france']"),
                "expected a footprint",
            ),
        ] {
            let text = format!("http.listen = ['[::]:80']\n{UCDN}{rest}");
            let error = Config::example(&text).unwrap_err().to_string();
            assert!(error.contains(expected), "{error}");
        }
    }
}
