//! Checks each dCDN's name and the source of its advertisement.

use std::sync::Arc;

use crate::config::{
    dcdn::{Fci, MAX_DCDNS},
    error::Invalid,
    model::Config,
    origins::Origins,
    tls::check_url,
    value::{anchor, first_pair},
};

pub fn finish(config: &mut Config, origins: &Origins) -> Result<(), Invalid> {
    if config.dcdns.len() > MAX_DCDNS {
        let message = format!("there can be at most {MAX_DCDNS} dCDNs");
        return Err(Invalid::new(format!("dcdn.{MAX_DCDNS}"), message));
    }
    if let Some(pair) = first_pair(config.dcdns.iter().map(|dcdn| &dcdn.name)) {
        return Err(Invalid::repeated(
            "dcdn",
            pair,
            "another dCDN has this name",
        ));
    }
    // In a fleet, another node may take the pushes.
    let reachable = config.peering.is_some() || config.fleet.is_some();
    for (index, dcdn) in config.dcdns.iter_mut().enumerate() {
        let (dcdn, folder) = (Arc::make_mut(dcdn), origins.folder_of("dcdn", index));
        let invalid = |(key, message)| Invalid::new(format!("dcdn.{index}.{key}"), message);
        check_name(&dcdn.name).map_err(invalid)?;
        dcdn.tls.finish(folder, &format!("dcdn.{index}.tls"))?;
        let file = dcdn.fci.as_mut().and_then(|fci| fci.file.as_mut());
        (file.into_iter().chain(&mut dcdn.token_file)).for_each(|path| anchor(folder, path));
        if let Some(fci) = &dcdn.fci {
            check_source(fci, dcdn.insecure).map_err(invalid)?;
            if fci.push && !reachable {
                return Err(invalid(("fci.push", "pushes need a [peering] listener")));
            }
        }
    }
    Ok(())
}

/// A key inside `[[dcdn]]`, and what is wrong with it.
type Fault = (&'static str, &'static str);

/// The name stands in URLs, file names and metric labels.
pub fn check_name(name: &str) -> Result<(), Fault> {
    let valid = name.len() <= 64
        && name.starts_with(|first: char| first.is_ascii_alphanumeric())
        && (name.bytes()).all(|byte| byte.is_ascii_alphanumeric() || b"-_.".contains(&byte));
    let rule = "use up to 64 letters, digits, `-`, `_` and `.`, starting with a letter or digit";
    valid.then_some(()).ok_or(("name", rule))
}

fn check_source(fci: &Fci, insecure: bool) -> Result<(), Fault> {
    let (file, url, alto) = (fci.file.is_some(), fci.url.is_some(), fci.alto.is_some());
    if [file, url, alto, fci.push].iter().filter(|&&on| on).count() != 1 {
        return Err(("fci", "give one of `file`, `url`, `alto` and `push = true`"));
    }
    let subscribe = fci.subscribe.as_ref().map(|subscribe| &subscribe.url);
    let called = url || alto || subscribe.is_some();
    let for_called = (called, "this goes with `url`, `alto` or `subscribe`");
    let for_peers = (!file, "this does not go with `file`");
    let for_alto = (alto, "this goes with `alto`");
    let for_push = (fci.push, "this goes with `push = true`");
    for (key, present, (fits, message)) in [
        ("fci.interval", fci.interval.is_some(), for_called),
        ("fci.timeout", fci.timeout.is_some(), for_called),
        ("fci.max-age", fci.max_age.is_some(), for_peers),
        ("fci.resource", fci.resource.is_some(), for_alto),
        ("fci.filter", fci.filter.is_some(), for_alto),
        ("fci.stream", fci.stream.is_some(), for_alto),
        ("fci.subscribe", subscribe.is_some(), for_push),
    ] {
        if present && !fits {
            return Err((key, message));
        }
    }
    let is_capability = |wanted: &serde_json::Value| {
        wanted.is_string()
            || (wanted["capability-type"].is_string() && !wanted["capability-value"].is_null())
    };
    if !fci.filter.iter().flatten().all(is_capability) {
        let message =
            "list capability types, or tables of `capability-type` and `capability-value`";
        return Err(("fci.filter", message));
    }
    for (key, url) in [
        ("fci.url", fci.url.as_ref()),
        ("fci.alto", fci.alto.as_ref()),
        ("fci.subscribe.url", subscribe),
    ] {
        url.map_or(Ok(()), |url| check_url(url, insecure))
            .map_err(|message| (key, message))?;
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parse(keys: &str) -> Result<Config, String> {
        let host = "host = [{ name = 'v.cdn.example', dns-default = 'd.example' }]";
        Config::example(&format!("{host}\n[[dcdn]]\n{keys}")).map_err(|error| error.to_string())
    }

    #[test]
    fn a_source_that_cannot_work_is_refused_by_key() {
        for (fci, expected) in [
            ("", "dcdn.fci: give one of"),
            ("file = 'a', push = true", "dcdn.fci: give one of"),
            ("url = 'http://a.example/'", "insecure = true"),
            ("alto = 'https://a:b@a.example/'", "cannot hold credentials"),
            ("file = 'a', max-age = 5", "dcdn.fci.max-age"),
            ("url = 'https://a.example/', stream = false", "`alto`"),
            ("url = 'https://a.example/', interval = 0", "from 10 ms"),
            ("push = true", "[peering]"),
        ] {
            let error = parse(&format!("name = 'a'\nfci = {{ {fci} }}")).unwrap_err();
            assert!(
                error.contains("line 6") && error.contains(expected),
                "{error}"
            );
        }
    }

    #[test]
    fn a_name_must_fit_in_a_url() {
        for name in ["", "..", "a/b", "a b"] {
            let error = parse(&format!("name = '{name}'\nfci.file = 'a'")).unwrap_err();
            assert!(error.contains("dcdn.name"), "{error}");
        }
    }
}
