//! The keys of recursive redirection: RFC 7975, and the older proxy protocol.

use std::{
    fmt,
    net::{IpAddr, SocketAddr},
    num::NonZeroU32,
    path::PathBuf,
    str::FromStr,
    time::Duration,
};

use http::{HeaderName, header};
use redirector_cdni::base::{
    name::{Name, Pattern},
    prefix::Prefix,
    text::serde_as_text,
};
use serde::Deserialize;
use url::Url;

use super::value::Seconds;

/// These describe one connection or message, or are ours to write.
pub(super) const NEVER_PASSED: [&str; 15] = [
    "connection",
    "content-encoding",
    "content-length",
    "forwarded",
    "host",
    "keep-alive",
    "location",
    "proxy-authorization",
    "proxy-connection",
    "te",
    "trailer",
    "transfer-encoding",
    "upgrade",
    "x-forwarded-for",
    "x-forwarded-proto",
];

/// `[recursion]`.
#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(default, rename_all = "kebab-case", deny_unknown_fields)]
pub struct Recursion {
    /// How long one client may wait for all the dCDNs that are asked for it.
    pub deadline: Seconds,
    /// The seconds for which a uCDN may reuse our replies.
    pub max_age: u32,
}

impl Default for Recursion {
    fn default() -> Self {
        Self {
            deadline: Seconds(Duration::from_millis(500)),
            max_age: 30,
        }
    }
}

/// How a dCDN is asked: at `url` by RFC 7975, or by `proxy`.
#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(default, rename_all = "kebab-case", deny_unknown_fields)]
pub struct Ri {
    pub url: Option<Url>,
    pub proxy: Option<Proxy>,
    pub format: Format,
    pub max_hops: Option<NonZeroU32>,
    pub dns_only: bool,
    pub requests_per_second: NonZeroU32,
    pub max_pending: NonZeroU32,
    pub max_cached: u32,
    pub request_headers: Vec<Header>,
    pub response_headers: Vec<Header>,
    /// Where it may send clients. Absent means anywhere.
    pub targets: Option<Vec<AllowedTarget>>,
}

impl Default for Ri {
    fn default() -> Self {
        Self {
            url: None,
            proxy: None,
            format: Format::default(),
            max_hops: None,
            dns_only: false,
            requests_per_second: const { NonZeroU32::new(200).unwrap() },
            max_pending: const { NonZeroU32::new(64).unwrap() },
            max_cached: 300_000,
            request_headers: Vec::new(),
            response_headers: vec![Header(header::CACHE_CONTROL)],
            targets: None,
        }
    }
}

/// How a uCDN is answered.
#[derive(Clone, Debug, Default, PartialEq, Deserialize)]
#[serde(default, rename_all = "kebab-case", deny_unknown_fields)]
pub struct Answering {
    pub format: Format,
}

/// How messages to a peer are written. Either is read.
#[derive(Clone, Copy, Debug, Default, PartialEq, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Format {
    #[default]
    Rfc7975,
    OpenCaching,
}

/// A dCDN to which requests are forwarded as they are.
#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(rename_all = "kebab-case", deny_unknown_fields)]
pub struct Proxy {
    /// Its distinguished CDN domain.
    pub domain: Option<Name>,
    pub dns: Option<SocketAddr>,
    pub http: Option<Url>,
}

/// How we take the requests that a uCDN forwards.
#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(rename_all = "kebab-case", deny_unknown_fields)]
pub struct Proxied {
    /// Our distinguished CDN domain, if it forwards DNS queries.
    pub domain: Option<Name>,
    /// Our HTTP redirector, to answer with. Without it, the answer is a CNAME below `dns-target`.
    pub router: Option<IpAddr>,
}

/// Where a dCDN's capability information comes from: `CdniCapQuery` at `url`, or `CdniCapReport`.
#[derive(Clone, Debug, Default, PartialEq, Deserialize)]
#[serde(default, rename_all = "kebab-case", deny_unknown_fields)]
pub struct CapSource {
    pub url: Option<Url>,
    pub push: bool,
    pub interval: Option<Seconds>,
    /// Takes the dCDN out when its information is this old.
    pub max_age: Option<Seconds>,
}

/// The capability information that a uCDN is given.
#[derive(Clone, Debug, Default, PartialEq, Deserialize)]
#[serde(default, rename_all = "kebab-case", deny_unknown_fields)]
pub struct CapOffer {
    pub file: Option<PathBuf>,
    /// Its `CdniCapReport`.
    pub url: Option<Url>,
    pub interval: Option<Seconds>,
}

#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(try_from = "String")]
pub struct Header(pub HeaderName);

impl TryFrom<String> for Header {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        match text.trim().parse::<HeaderName>() {
            Ok(name) if !NEVER_PASSED.contains(&name.as_str()) => Ok(Self(name)),
            Ok(_) => Err("this header cannot be passed on; remove it"),
            Err(_) => Err("expected a header's name, such as \"user-agent\""),
        }
    }
}

#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(try_from = "String")]
pub enum AllowedTarget {
    Names(Pattern),
    Addresses(Prefix),
}

impl TryFrom<String> for AllowedTarget {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        (text.parse().map(Self::Addresses))
            .or_else(|_| text.parse().map(Self::Names))
            .map_err(|_| "expected a name, a wildcard such as \"*.dcdn.example\", or a prefix")
    }
}

/// RFC 7975 §4.8.
#[derive(Clone, Debug, PartialEq)]
pub struct ProviderId {
    asn: u32,
    qualifier: String,
}

impl FromStr for ProviderId {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let read = || {
            let (system, qualifier) = text.trim().split_once(':')?;
            let (letters, number) = system.split_at_checked(2)?;
            let is_valid = letters.eq_ignore_ascii_case("as")
                && (1..=64).contains(&qualifier.len())
                && qualifier.bytes().all(|byte| byte.is_ascii_graphic());
            Some(Self {
                asn: number.parse().ok().filter(|_| is_valid)?,
                qualifier: qualifier.to_owned(),
            })
        };
        read().ok_or("expected an AS number and a qualifier, such as \"AS64496:0\"")
    }
}

impl fmt::Display for ProviderId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "AS{}:{}", self.asn, self.qualifier)
    }
}

serde_as_text!(ProviderId);
