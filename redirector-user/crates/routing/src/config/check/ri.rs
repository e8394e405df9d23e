//! Checks that recursive redirection has the listeners and names that it needs.

use std::time::Duration;

use http::header;
use url::Url;

use crate::config::{
    dcdn::Dcdn,
    downstream::Ucdn,
    error::Invalid,
    model::Config,
    origins::Origins,
    ri::{Format, Header},
    tls::check_url,
    value::anchor,
};

/// A key inside the table, and what is wrong with it.
type Fault = (&'static str, &'static str);

pub fn finish(config: &mut Config, origins: &Origins) -> Result<(), Invalid> {
    for (index, ucdn) in config.ucdns.iter_mut().enumerate() {
        let file = ucdn.cap.iter_mut().flat_map(|cap| &mut cap.file);
        file.for_each(|path| anchor(origins.folder_of("ucdn", index), path));
    }
    if config.recursion.deadline.0 > Duration::from_secs(30) {
        let message = "no client waits that long; use 30 seconds at most";
        return Err(Invalid::new("recursion.deadline", message));
    }
    for (index, dcdn) in config.dcdns.iter().enumerate() {
        (check_ri(config, dcdn).and_then(|()| check_cap(config, dcdn)))
            .map_err(|(key, message)| Invalid::new(format!("dcdn.{index}.{key}"), message))?;
    }
    for (index, ucdn) in config.ucdns.iter().enumerate() {
        check_ucdn(config, ucdn)
            .map_err(|(key, message)| Invalid::new(format!("ucdn.{index}.{key}"), message))?;
    }
    Ok(())
}

fn require(holds: bool, key: &'static str, message: &'static str) -> Result<(), Fault> {
    holds.then_some(()).ok_or((key, message))
}

fn callable(url: &Option<Url>, insecure: bool, key: &'static str) -> Result<(), Fault> {
    (url.iter()).try_for_each(|url| check_url(url, insecure).map_err(|message| (key, message)))
}

fn check_ri(config: &Config, dcdn: &Dcdn) -> Result<(), Fault> {
    let Some(ri) = &dcdn.ri else { return Ok(()) };
    let is_one = ri.url.is_some() != ri.proxy.is_some();
    require(is_one, "ri", "give one of `url` and `proxy`")?;
    callable(&ri.url, dcdn.insecure, "ri.url")?;
    if ri.format == Format::OpenCaching {
        require(ri.url.is_some(), "ri.format", "this goes with `url`")?;
        let message = "the Open Caching API has no such request; remove this, or `format`";
        require(!ri.dns_only, "ri.dns-only", message)?;
    }
    let Some(proxy) = &ri.proxy else {
        let message =
            "requests name this CDN; add a line such as `provider-id = \"AS64496:0\"` at the top";
        return require(config.provider_id.is_some(), "ri", message);
    };
    let has_way = proxy.dns.is_some() || proxy.http.is_some();
    require(has_way, "ri.proxy", "give `dns`, `http` or both")?;
    let has_domain = proxy.dns.is_none() || proxy.domain.is_some();
    require(has_domain, "ri.proxy.dns", "give the dCDN's `domain` too")?;
    callable(&proxy.http, dcdn.insecure, "ri.proxy.http")?;
    let is_base = (proxy.http.iter()).all(|url| url.query().is_none() && url.fragment().is_none());
    require(is_base, "ri.proxy.http", "this URL cannot have a query")?;
    require(ri.max_hops.is_none(), "ri.max-hops", "this goes with `url`")?;
    require(!ri.dns_only, "ri.dns-only", "this goes with `url`")?;
    require(
        !ri.request_headers.contains(&Header(header::AUTHORIZATION)),
        "ri.request-headers",
        "with `proxy`, Authorization holds our own token; remove it",
    )
}

fn check_cap(config: &Config, dcdn: &Dcdn) -> Result<(), Fault> {
    let Some(cap) = &dcdn.cap else { return Ok(()) };
    let is_one = cap.url.is_some() != cap.push;
    require(is_one, "cap", "give one of `url` and `push = true`")?;
    if !cap.push {
        return callable(&cap.url, dcdn.insecure, "cap.url");
    }
    let is_heard = config.peering.is_some();
    require(is_heard, "cap.push", "reports need a [peering] listener")?;
    require(
        cap.interval.is_none(),
        "cap.interval",
        "this goes with `url`",
    )?;
    require(
        dcdn.token_file.is_some() || dcdn.tls.client_name.is_some(),
        "cap.push",
        "a dCDN that reports needs a `token-file` or a `tls.client-name`",
    )
}

fn check_ucdn(config: &Config, ucdn: &Ucdn) -> Result<(), Fault> {
    if let Some(cap) = &ucdn.cap {
        callable(&cap.url, ucdn.insecure, "cap.url")?;
        let fits = cap.interval.is_none() || cap.url.is_some();
        require(fits, "cap.interval", "this goes with `url`")?;
    }
    let Some(proxy) = &ucdn.proxy else {
        return Ok(());
    };
    let Some(domain) = &proxy.domain else {
        let fits = proxy.router.is_none();
        return require(fits, "proxy.router", "this goes with `domain`");
    };
    let is_heard = !config.dns.listen.is_empty();
    require(is_heard, "proxy.domain", "[dns] has no listen address")?;
    let in_zone = config.zones.iter().any(|zone| domain.is_within(&zone.name));
    require(
        in_zone || config.dns.backend.is_some(),
        "proxy.domain",
        "choose a name in a [[zone]]",
    )?;
    require(
        !ucdn.dns_target.iter().any(|name| domain.is_within(name)),
        "proxy.domain",
        "`dns-target` and the names below it are taken; choose another",
    )?;
    require(
        proxy.router.is_some() || ucdn.dns_target.is_some(),
        "proxy",
        "give a `router` to answer with, or this uCDN a `dns-target`",
    )
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::config::ri::ProviderId;

    #[test]
    fn a_peer_that_cannot_be_asked_is_refused_by_key() {
        let host = "host = [{ name = 'v.cdn.example', dns-default = 'd.example' }]";
        let url = "url = 'https://a.example/ri'";
        for (keys, expected) in [
            ("ri = {}".into(), "one of `url` and `proxy`"),
            (format!("ri = {{ {url} }}"), "provider-id"),
            ("ri.url = 'http://a.example/'".into(), "insecure = true"),
            ("ri.proxy.dns = '192.0.2.1:53'".into(), "`domain`"),
            ("ri.request-headers = ['Host']".into(), "cannot be passed"),
            ("cap.push = true".into(), "[peering]"),
            (format!("cap = {{ {url}, push = true }}"), "give one of"),
        ] {
            let error = Config::example(&format!("{host}\n[[dcdn]]\nname = 'a'\n{keys}"));
            let error = error.unwrap_err().to_string();
            assert!(error.contains(expected), "{error}");
        }
    }

    #[test]
    fn a_provider_id_is_written_as_the_rfc_has_it() {
        let read = |text: &str| text.parse::<ProviderId>().map(|id| id.to_string());
        assert_eq!(read(" as64496:eu ").as_deref(), Ok("AS64496:eu"));
        for text in ["", "64496:0", "AS64496", "AS64496:", "ASx:0", "Aé:0"] {
            assert!(read(text).is_err(), "{text}");
        }
    }
}
