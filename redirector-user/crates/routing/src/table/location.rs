//! The Location of a redirect (RFC 8804 §2.5).

use std::io::Write;

use bytes::Bytes;
use http::HeaderValue;
use redirector_cdni::{
    base::{
        endpoint::{Endpoint, Host, Scheme},
        name::suffixes,
    },
    fci::HttpTarget,
};

use crate::config::http::BaseUrl;

/// What a client asked for, in the terms of the CDN that owns the host.
#[derive(Clone, Copy, Debug)]
pub struct Wanted<'a> {
    pub scheme: Scheme,
    /// In lower-case wire form, of letters, digits, `-` and `_` only.
    pub host: &'a [u8],
    /// The path without its first `/`, and the query, as the client sent them.
    pub rest: &'a str,
}

impl Wanted<'_> {
    /// Where a dCDN or a surrogate serves this. `None` if that is no valid header value.
    pub fn at_target(&self, target: &HttpTarget) -> Option<HeaderValue> {
        let mut url = self.start(target.scheme, &target.host, &target.path_prefix);
        if target.include_redirecting_host {
            push_name(&mut url, self.host);
            url.push(b'/');
        }
        self.finish(url)
    }

    /// Where a host's default serves this.
    pub fn at_default(&self, default: &BaseUrl) -> Option<HeaderValue> {
        self.finish(self.start(
            default.scheme,
            &default.endpoint,
            default.path_prefix.as_str(),
        ))
    }

    fn start(&self, scheme: Option<Scheme>, endpoint: &Endpoint, path_prefix: &str) -> Vec<u8> {
        let mut url =
            Vec::with_capacity(96 + path_prefix.len() + self.host.len() + self.rest.len());
        url.extend_from_slice(match scheme.unwrap_or(self.scheme) {
            Scheme::Http => b"http://",
            Scheme::Https => b"https://",
        });
        match (&endpoint.host, endpoint.port) {
            // The common case, without the cost of formatting.
            (Host::Name(name), None) => push_name(&mut url, name.wire()),
            _ => drop(write!(url, "{endpoint}")),
        }
        // This slash ends the authority, whatever follows.
        url.push(b'/');
        url.extend_from_slice(
            path_prefix
                .strip_prefix('/')
                .unwrap_or(path_prefix)
                .as_bytes(),
        );
        url
    }

    fn finish(&self, mut url: Vec<u8>) -> Option<HeaderValue> {
        url.extend_from_slice(self.rest.as_bytes());
        HeaderValue::from_maybe_shared(Bytes::from(url)).ok()
    }
}

fn push_name(url: &mut Vec<u8>, wire: &[u8]) {
    for suffix in suffixes(wire).filter(|suffix| suffix.len() > 1) {
        url.extend_from_slice(&suffix[1..=usize::from(suffix[0])]);
        url.push(b'.');
    }
    url.pop();
}

#[cfg(test)]
mod tests {
    use redirector_cdni::base::name::Name;

    use super::*;

    fn location(target: &HttpTarget, rest: &str) -> Option<String> {
        let host: Name = "v.ucdn.example".parse().unwrap();
        let wanted = Wanted {
            scheme: Scheme::Http,
            host: host.wire(),
            rest,
        };
        let location = wanted.at_target(target)?;
        Some(String::from_utf8(location.as_bytes().to_vec()).unwrap())
    }

    fn target(host: &str, path_prefix: &str, include_redirecting_host: bool) -> HttpTarget {
        HttpTarget {
            host: host.parse().unwrap(),
            scheme: None,
            path_prefix: path_prefix.into(),
            include_redirecting_host,
        }
    }

    #[test]
    fn each_part_of_a_target_has_its_place() {
        let secure = HttpTarget {
            scheme: Some(Scheme::Https),
            ..target("d.example:8443", "/c/1/", true)
        };
        for (target, expected) in [
            (target("d.example", "/", false), "http://d.example/a?b"),
            (target("[::1]:81", "/p/", false), "http://[::1]:81/p/a?b"),
            (
                target("192.0.2.1", "/", true),
                "http://192.0.2.1/v.ucdn.example/a?b",
            ),
            (secure, "https://d.example:8443/c/1/v.ucdn.example/a?b"),
        ] {
            assert_eq!(location(&target, "a?b").unwrap(), expected);
        }
    }

    #[test]
    fn no_path_changes_the_authority_or_adds_a_header() {
        let pieces = [
            "/",
            "\\",
            "@",
            ":",
            "..",
            "?",
            "#",
            "%2f",
            "x.example",
            "\r\n",
            "\t",
            "é",
        ];
        let mut rng = fastrand::Rng::with_seed(6);
        for _ in 0..5000 {
            let rest: String = (0..rng.usize(..6))
                .map(|_| pieces[rng.usize(..pieces.len())])
                .collect();
            match location(&target("d.example", "/", false), &rest) {
                Some(location) => {
                    assert_eq!(location, format!("http://d.example/{rest}"));
                    assert!(!location.contains('\n'));
                    let as_a_browser_reads_it = url::Url::parse(&location).unwrap();
                    assert_eq!(as_a_browser_reads_it.authority(), "d.example");
                }
                None => assert!(rest.contains('\n')),
            }
        }
    }
}
