//! The host that a request names, read without allocating.

use std::net::IpAddr;

use http::{Request, header::HOST};
use redirector_cdni::base::endpoint::Host;

/// A host without its port.
pub struct RequestHost {
    /// In lower-case wire form. Empty for an address.
    wire: [u8; 255],
    length: usize,
    address: Option<IpAddr>,
}

impl RequestHost {
    /// The target's authority if it has one, else the only Host header (RFC 9112 §3.2).
    pub fn of<B>(request: &Request<B>) -> Option<Self> {
        if let Some(authority) = request.uri().authority() {
            return Self::parse(authority.as_str().as_bytes());
        }
        let mut lines = request.headers().get_all(HOST).into_iter();
        match (lines.next(), lines.next()) {
            (Some(only), None) => Self::parse(only.as_bytes()),
            _ => None,
        }
    }

    /// Reads `host[:port]`. Only letters, digits, `-` and `_` get into a name.
    pub fn parse(authority: &[u8]) -> Option<Self> {
        let digits = authority.iter().rev().take_while(|b| b.is_ascii_digit());
        let before_port = authority[..authority.len() - digits.count()].strip_suffix(b":");
        let text = before_port.unwrap_or(authority);
        let mut host = Self {
            wire: [0; 255],
            length: 0,
            address: address(text),
        };
        if host.address.is_some() {
            return Some(host);
        }
        for label in text
            .strip_suffix(b".")
            .unwrap_or(text)
            .split(|&b| b == b'.')
        {
            let is_allowed = |&byte: &u8| byte.is_ascii_alphanumeric() || b"-_".contains(&byte);
            if !(1..=63).contains(&label.len()) || !label.iter().all(is_allowed) {
                return None;
            }
            // The last byte is kept for the root.
            let room = host.wire[..254].get_mut(host.length..=host.length + label.len())?;
            room[0] = label.len() as u8;
            room[1..].copy_from_slice(label);
            room[1..].make_ascii_lowercase();
            host.length += room.len();
        }
        host.length += 1;
        Some(host)
    }

    pub fn wire(&self) -> &[u8] {
        &self.wire[..self.length]
    }

    pub fn is(&self, host: &Host) -> bool {
        match host {
            Host::Name(name) => name.wire() == self.wire(),
            Host::Address(address) => Some(*address) == self.address,
        }
    }
}

fn address(text: &[u8]) -> Option<IpAddr> {
    match text {
        [b'[', inside @ .., b']'] => {
            let address = IpAddr::V6(str::from_utf8(inside).ok()?.parse().ok()?);
            Some(address.to_canonical())
        }
        [.., b'0'..=b'9'] => Some(IpAddr::V4(str::from_utf8(text).ok()?.parse().ok()?)),
        _ => None,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn case_port_and_trailing_dot_do_not_matter() {
        let longest = [63, 63, 63, 61].map(|n| "a".repeat(n)).join(".");
        for (text, meant) in [
            ("V.Cdn.example.:8080", "v.cdn.example"),
            ("v1:", "v1"),
            ("v1", "v1"),
            ("192.0.2.1:80", "192.0.2.1"),
            ("[2001:DB8::1]:80", "2001:db8::1"),
            ("[::1]", "::1"),
            (&longest, &longest),
        ] {
            let host = RequestHost::parse(text.as_bytes()).unwrap();
            assert!(host.is(&meant.parse().unwrap()), "{text}");
        }
        let too_long = format!("{longest}a");
        for text in [
            "", ":80", ".", "..", "a..b", "u@a", "a/b", "a:b", "a:1:2", "a b", "*.a", "[a]", "é",
            "::1", &too_long,
        ] {
            assert!(RequestHost::parse(text.as_bytes()).is_none(), "{text}");
        }
    }
}
