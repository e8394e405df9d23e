//! Requests that a uCDN has redirected to us: undoing what its Location added (RFC 8804 §3).

use redirector_routing::config::downstream::Ucdn;

use super::authority::RequestHost;

/// What the client first asked of the uCDN.
pub struct Original<'a> {
    embedded: Option<RequestHost>,
    ucdn: &'a Ucdn,
    /// The path without its first `/`, and the query.
    pub rest: &'a str,
}

impl<'a> Original<'a> {
    /// `None` unless the request is under a uCDN's `http-target`, and for a host of that uCDN.
    pub fn of(ucdns: &'a [Ucdn], host: &RequestHost, rest: &'a str) -> Option<Self> {
        let candidates = ucdns.iter().filter_map(|ucdn| {
            let target = ucdn.http_target.as_ref()?;
            if !host.is(&target.host.host) {
                return None;
            }
            let rest = rest.strip_prefix(&target.path_prefix.as_str()[1..])?;
            Self::after_prefix(ucdn, target.include_redirecting_host, rest)
        });
        // Where one prefix lies inside another, the longer is meant.
        candidates.min_by_key(|original| original.rest.len())
    }

    fn after_prefix(ucdn: &'a Ucdn, has_host: bool, rest: &'a str) -> Option<Self> {
        if !has_host {
            return Some(Self {
                embedded: None,
                ucdn,
                rest,
            });
        }
        let (segment, rest) = rest.split_at(rest.find(['/', '?']).unwrap_or(rest.len()));
        let embedded = RequestHost::parse(segment.as_bytes())?;
        ucdn.may_delegate(embedded.wire()).then(|| Self {
            embedded: Some(embedded),
            ucdn,
            rest: rest.strip_prefix('/').unwrap_or(rest),
        })
    }

    /// In lower-case wire form. A uCDN that embeds no host has only one.
    pub fn host(&self) -> &[u8] {
        match &self.embedded {
            Some(host) => host.wire(),
            None => self.ucdn.hosts[0].name.wire(),
        }
    }
}

#[cfg(test)]
mod tests {
    use redirector_cdni::base::name::Name;
    use redirector_routing::config::Config;

    use super::*;

    #[test]
    fn the_prefix_and_the_embedded_host_are_taken_off() {
        let config = Config::example(
            r#"
            http.listen = ["192.0.2.80:80"]
            [[ucdn]]
            name = "many"
            hosts = ["*.many.example"]
            fallback = "//back.example"
            http-target = { host = "rr.example:81", path-prefix = "/c/", include-redirecting-host = true }
            [[ucdn]]
            name = "one"
            hosts = ["one.example"]
            fallback = "//back.example"
            http-target = { host = "rr.example", path-prefix = "/c/1/" }
            "#,
        )
        .unwrap();
        for (host, rest, expected) in [
            (
                "rr.example",
                "c/V.many.example:80/a/b?q",
                Some("v.many.example a/b?q"),
            ),
            (
                "rr.example",
                "c/v.many.example//a",
                Some("v.many.example /a"),
            ),
            (
                "rr.example",
                "c/v.many.example?q=/",
                Some("v.many.example ?q=/"),
            ),
            ("rr.example", "c/v.many.example", Some("v.many.example ")),
            ("rr.example", "c/1/a", Some("one.example a")),
            ("rr.example", "c/one.example/a", None),
            ("rr.example", "c/many.example/a", None),
            ("rr.example", "c/../a", None),
            ("rr.example", "c", None),
            ("other.example", "c/1/a", None),
        ] {
            let host = RequestHost::parse(host.as_bytes()).unwrap();
            let found = Original::of(&config.ucdns, &host, rest)
                .map(|original| format!("{} {}", Name::from_wire(original.host()), original.rest));
            assert_eq!(found.as_deref(), expected, "{rest}");
        }
    }
}
