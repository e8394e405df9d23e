//! A host with an optional port (RFC 8006 §4.3.3).

use std::{fmt, net::IpAddr, str::FromStr};

use serde::{Deserialize, Serialize};

use super::{
    name::{Name, NameError, suffixes},
    text::{excerpt, serde_as_text},
};

/// A name or an address. As a DNS target it gives a CNAME, or an A or AAAA record.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Host {
    Name(Name),
    Address(IpAddr),
}

/// Shown as a URL's authority, with an IPv6 address in brackets.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Endpoint {
    pub host: Host,
    pub port: Option<u16>,
}

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum EndpointError {
    #[error(transparent)]
    Name(#[from] NameError),
    #[error(
        "{0:?} is not a host with an optional port, such as cdn.example:8080 or [2001:db8::1]:81"
    )]
    Shape(String),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Scheme {
    Http,
    Https,
}

impl Host {
    /// `None` for a name, which can have addresses of both families.
    pub fn is_ipv4(&self) -> Option<bool> {
        match self {
            Self::Address(address) => Some(address.is_ipv4()),
            Self::Name(_) => None,
        }
    }
}

impl FromStr for Host {
    type Err = EndpointError;

    fn from_str(text: &str) -> Result<Self, EndpointError> {
        let text = text.trim();
        let bare = text
            .strip_prefix('[')
            .and_then(|rest| rest.strip_suffix(']'))
            .unwrap_or(text);
        if let Ok(address) = bare.parse::<IpAddr>() {
            return Ok(Self::Address(address.to_canonical()));
        }
        // A mistyped IPv4 address would otherwise pass for a name, as would one in full-width digits.
        let name: Name = text.parse()?;
        let is_numeric = |label: &[u8]| label[1..=label[0].into()].iter().all(u8::is_ascii_digit);
        if suffixes(name.wire()).all(is_numeric) {
            return Err(EndpointError::Shape(excerpt(text)));
        }
        Ok(Self::Name(name))
    }
}

impl FromStr for Endpoint {
    type Err = EndpointError;

    fn from_str(text: &str) -> Result<Self, EndpointError> {
        match text.trim().rsplit_once(':') {
            Some((host, port)) if host.ends_with(']') || !host.contains(':') => {
                let port = port.parse().ok().filter(|&port| port != 0);
                let port = port.ok_or_else(|| EndpointError::Shape(excerpt(text)))?;
                Ok(Self {
                    host: host.parse()?,
                    port: Some(port),
                })
            }
            _ => Ok(Self {
                host: text.parse()?,
                port: None,
            }),
        }
    }
}

impl From<Host> for Endpoint {
    fn from(host: Host) -> Self {
        Self { host, port: None }
    }
}

impl fmt::Display for Host {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Name(name) => name.fmt(f),
            Self::Address(address) => address.fmt(f),
        }
    }
}

impl fmt::Display for Endpoint {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.host {
            Host::Address(IpAddr::V6(address)) => write!(f, "[{address}]")?,
            host => host.fmt(f)?,
        }
        self.port.map_or(Ok(()), |port| write!(f, ":{port}"))
    }
}

impl fmt::Display for Scheme {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Http => "http",
            Self::Https => "https",
        })
    }
}

serde_as_text!(Host, Endpoint);

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn endpoints_are_names_or_addresses_with_an_optional_port() {
        for (text, meant) in [
            ("CDN.example.:8080 ", "cdn.example:8080"),
            ("192.0.2.1", "192.0.2.1"),
            ("2001:db8::1", "[2001:db8::1]"),
            ("[2001:db8::1]", "[2001:db8::1]"),
            ("[2001:db8::1]:81", "[2001:db8::1]:81"),
        ] {
            assert_eq!(text.parse::<Endpoint>().unwrap().to_string(), meant);
        }
        for text in [
            "",
            "a:",
            "a:0",
            "a:65536",
            "u@a",
            "a/b",
            "http://a",
            "192.0.2.256",
            "\u{ff11}27.0.0.1",
            "a\r\nb",
        ] {
            assert!(text.parse::<Endpoint>().is_err(), "{text}");
        }
    }
}
