//! Who the client is, when the sender may be a proxy.

use std::net::IpAddr;

use http::{HeaderMap, HeaderName, header::FORWARDED};
use redirector_cdni::base::endpoint::Scheme;
use redirector_routing::config::http::{Proxies, ProxyProtocol};

static X_FORWARDED_FOR: HeaderName = HeaderName::from_static("x-forwarded-for");
static X_FORWARDED_PROTO: HeaderName = HeaderName::from_static("x-forwarded-proto");

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Client {
    pub address: IpAddr,
    pub scheme: Scheme,
}

impl Client {
    /// Walks from the sender towards the client, for as long as each hop is a configured proxy.
    /// What stands further left was written by the client, and is never read.
    pub fn behind(mut self, proxies: &Proxies, headers: &HeaderMap) -> Self {
        let name = match proxies.protocol {
            ProxyProtocol::Forwarded => &FORWARDED,
            ProxyProtocol::XForwardedFor => &X_FORWARDED_FOR,
            ProxyProtocol::Proxy => return self,
        };
        if !proxies.contains(self.address) {
            return self;
        }
        let is_plain_list = proxies.protocol == ProxyProtocol::XForwardedFor;
        if is_plain_list {
            let last = from_the_right(headers, &X_FORWARDED_PROTO).next();
            self.scheme = last.and_then(scheme).unwrap_or(self.scheme);
        }
        for element in from_the_right(headers, name) {
            let node = if is_plain_list {
                Some(element)
            } else {
                let proto = parameter(element, b"proto");
                self.scheme = proto.and_then(scheme).unwrap_or(self.scheme);
                parameter(element, b"for")
            };
            // A proxy that hides its client, as `unknown` or `_name`, stands for it.
            let Some(address) = node.and_then(address) else {
                break;
            };
            self.address = address;
            if !proxies.contains(address) {
                break;
            }
        }
        self
    }
}

fn from_the_right<'a>(headers: &'a HeaderMap, name: &HeaderName) -> impl Iterator<Item = &'a [u8]> {
    let lines = headers.get_all(name).into_iter().rev();
    lines.flat_map(|line| split_from_the_right(line.as_bytes(), b','))
}

/// Splits outside quoted strings. From the right, so that a quote that the client leaves open cannot
/// swallow what a proxy appends.
fn split_from_the_right(mut text: &[u8], separator: u8) -> impl Iterator<Item = &[u8]> {
    let pieces = std::iter::from_fn(move || {
        if text.is_empty() {
            return None;
        }
        let mut quoted = false;
        let at = (0..text.len()).rev().find(|&at| {
            // Read backwards, a quote inside a string follows a backslash, and its first does not.
            if text[at] == b'"' && !(quoted && text[..at].ends_with(b"\\")) {
                quoted = !quoted;
            }
            text[at] == separator && !quoted
        });
        let piece = &text[at.map_or(0, |at| at + 1)..];
        text = &text[..at.unwrap_or(0)];
        Some(piece.trim_ascii())
    });
    pieces.filter(|piece| !piece.is_empty())
}

/// A parameter of one element of `Forwarded` (RFC 7239 §4), without its quotes.
fn parameter<'a>(element: &'a [u8], name: &[u8]) -> Option<&'a [u8]> {
    split_from_the_right(element, b';').find_map(|pair| {
        let (key, value) = pair.split_at_checked(name.len())?;
        let value = value.strip_prefix(b"=")?;
        let unquoted = value
            .strip_prefix(b"\"")
            .and_then(|v| v.strip_suffix(b"\""));
        key.eq_ignore_ascii_case(name)
            .then_some(unquoted.unwrap_or(value))
    })
}

/// An address, with or without brackets and a port (RFC 7239 §6).
fn address(node: &[u8]) -> Option<IpAddr> {
    let node = str::from_utf8(node).ok()?;
    let address = node.parse::<IpAddr>().ok().or_else(|| {
        let bare = match node.strip_prefix('[') {
            Some(rest) => rest.split_once(']')?.0,
            None => node.split_once(':')?.0,
        };
        bare.parse().ok()
    });
    address.map(|address| address.to_canonical())
}

fn scheme(text: &[u8]) -> Option<Scheme> {
    [(&b"http"[..], Scheme::Http), (b"https", Scheme::Https)]
        .into_iter()
        .find_map(|(name, scheme)| text.eq_ignore_ascii_case(name).then_some(scheme))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn client(protocol: ProxyProtocol, sender: &str, lines: &[&str]) -> String {
        let proxies = Proxies {
            addresses: vec!["10.0.0.0/8".parse().unwrap()],
            protocol,
        };
        let mut headers = HeaderMap::new();
        for (name, value) in lines.iter().filter_map(|line| line.split_once(": ")) {
            headers.append(name.parse::<HeaderName>().unwrap(), value.parse().unwrap());
        }
        let sender = Client {
            address: sender.parse().unwrap(),
            scheme: Scheme::Http,
        };
        let client = sender.behind(&proxies, &headers);
        format!("{} {}", client.scheme, client.address)
    }

    #[test]
    fn x_forwarded_for_is_read_from_the_right_up_to_the_first_stranger() {
        for (value, expected) in [
            ("198.18.0.1", "198.18.0.1"),
            ("192.0.2.9, 198.18.0.1:5000 ,, 10.2.0.1", "198.18.0.1"),
            ("\"open, ::ffff:198.18.0.1", "198.18.0.1"),
            ("[2001:db8::1]:80", "2001:db8::1"),
            ("192.0.2.9, unknown, 10.2.0.1", "10.2.0.1"),
            ("", "10.0.0.1"),
        ] {
            let line = format!("X-Forwarded-For: {value}");
            let found = client(ProxyProtocol::XForwardedFor, "10.0.0.1", &[&line]);
            assert_eq!(found, format!("http {expected}"), "{value}");
        }
        let lines = [
            "X-Forwarded-For: 192.0.2.9",
            "X-Forwarded-For: 198.18.0.1",
            "X-Forwarded-Proto: HTTPS",
        ];
        let found = client(ProxyProtocol::XForwardedFor, "10.0.0.1", &lines);
        assert_eq!(found, "https 198.18.0.1");
    }

    #[test]
    fn forwarded_gives_the_address_and_the_scheme() {
        for (value, expected) in [
            ("for=198.18.0.1;proto=https;by=10.0.0.1", "https 198.18.0.1"),
            ("For=\"[2001:db8::17]:4711\"", "http 2001:db8::17"),
            (
                "for=198.18.0.1;proto=https, for=10.2.0.1;proto=http",
                "https 198.18.0.1",
            ),
            ("for=192.0.2.9;x=\", for=198.18.0.1", "http 198.18.0.1"),
            (
                r#"for=198.18.0.1;host="a\",for=192.0.2.9;\\""#,
                "http 198.18.0.1",
            ),
            ("for=192.0.2.9, for=_hidden", "http 10.0.0.1"),
            ("for=192.0.2.9, by=10.0.0.1", "http 10.0.0.1"),
        ] {
            let line = format!("Forwarded: {value}");
            let found = client(ProxyProtocol::Forwarded, "10.0.0.1", &[&line]);
            assert_eq!(found, expected, "{value}");
        }
    }

    #[test]
    fn strangers_and_the_other_header_are_not_believed() {
        let (list, forwarded) = ("X-Forwarded-For: 192.0.2.9", "Forwarded: for=192.0.2.9");
        for (protocol, sender, lines) in [
            (
                ProxyProtocol::XForwardedFor,
                "198.18.0.1",
                [list, "X-Forwarded-Proto: https"],
            ),
            (ProxyProtocol::Forwarded, "198.18.0.1", [forwarded, ""]),
            (ProxyProtocol::XForwardedFor, "10.0.0.1", [forwarded, ""]),
            (ProxyProtocol::Forwarded, "10.0.0.1", [list, ""]),
            (ProxyProtocol::Proxy, "10.0.0.1", [list, forwarded]),
        ] {
            assert_eq!(client(protocol, sender, &lines), format!("http {sender}"));
        }
    }
}
