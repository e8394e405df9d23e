//! Requests and replies, apart from the protocol that carries them.

use std::{sync::Arc, time::Duration};

use http::{HeaderMap, HeaderName, HeaderValue, Method, StatusCode, Version};
use percent_encoding::{AsciiSet, CONTROLS, utf8_percent_encode};
use redirector_cdni::base::{
    endpoint::{Host, Scheme},
    name::Name,
    prefix::{Prefix, from_bits},
};
use redirector_routing::table::{self, Decision, records};

/// RFC 7975 §4.7.
pub mod code {
    pub const BAD_REQUEST: u16 = 400;
    pub const REFUSED: u16 = 500;
    pub const NO_METADATA: u16 = 501;
    pub const LOOP: u16 = 502;
    pub const MAX_HOPS: u16 = 503;
    pub const OUT_OF_CAPACITY: u16 = 504;
    pub const DELIVERY_PROTOCOL: u16 = 505;
    pub const REDIRECTION_PROTOCOL: u16 = 506;
}

/// What clients get away with in a request line, and no URI may hold.
const NOT_IN_URI: &AsciiSet = &CONTROLS.add(b' ').add(b'\\').add(b'"');

/// All of a request but its [`Asker`]. Replies are shared among equal ones only (RFC 7975 §4.6).
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Request {
    pub question: Question,
    /// As it was received: empty for a client of our own.
    pub cdn_path: Vec<String>,
    pub max_hops: Option<u32>,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Question {
    Dns {
        name: Name,
        /// A or AAAA.
        qtype: u16,
        dns_only: bool,
    },
    Http(HttpQuestion),
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct HttpQuestion {
    pub uri: String,
    pub scheme: Scheme,
    pub host: Name,
    /// The path without its first `/`, and the query.
    pub rest: String,
    pub method: String,
    pub version: String,
    /// In lower case, each name once.
    pub headers: Vec<(String, String)>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Asker {
    /// The resolver, or the HTTP client.
    pub source: u128,
    pub subnet: Option<Prefix>,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Answer {
    /// One name, or addresses of either family.
    Dns {
        targets: Vec<Host>,
        ttl: u32,
    },
    Http(Redirect),
}

#[derive(Clone, Debug, PartialEq)]
pub struct Redirect {
    pub status: StatusCode,
    pub location: HeaderValue,
    pub headers: Vec<(HeaderName, HeaderValue)>,
}

/// A CDN's word that it does not take this request.
#[derive(Clone, Debug, PartialEq, thiserror::Error)]
#[error("error {code} ({reason:?})")]
pub struct Refusal {
    pub code: u16,
    pub reason: String,
}

pub type Outcome = Result<Arc<Answer>, Refusal>;

#[derive(Clone, Debug, PartialEq)]
pub struct Reply {
    pub outcome: Outcome,
    pub scope: Vec<Prefix>,
    pub fresh_for: Duration,
}

/// Why there is no [`Reply`].
#[derive(Debug, PartialEq, thiserror::Error)]
pub enum Failure {
    #[error("no reply came within the deadline")]
    Timeout,
    #[error("{cause}")]
    Unreachable {
        cause: String,
        retry_after: Option<Duration>,
    },
    #[error("the reply is invalid: {0}")]
    Invalid(String),
}

impl Request {
    /// A request for a client of our own.
    pub fn own(question: Question) -> Self {
        Self {
            question,
            cdn_path: Vec::new(),
            max_hops: None,
        }
    }

    /// Roughly the bytes that it holds.
    pub(super) fn size(&self) -> usize {
        let path: usize = self.cdn_path.iter().map(|id| id.len() + 24).sum();
        path + match &self.question {
            Question::Dns { name, .. } => name.wire().len(),
            Question::Http(http) => {
                let headers = http.headers.iter().map(|(a, b)| a.len() + b.len() + 48);
                let line = http.uri.len() + http.method.len() + http.version.len();
                line + http.rest.len() + headers.sum::<usize>()
            }
        }
    }
}

impl Question {
    /// A dCDN is asked for A or AAAA only (RFC 7975 §4.4.1). A stands for every other type.
    pub fn dns(name: Name, qtype: u16, dns_only: bool) -> Self {
        Self::Dns {
            name,
            qtype: match qtype {
                records::AAAA => records::AAAA,
                _ => records::A,
            },
            dns_only,
        }
    }

    pub fn name(&self) -> &Name {
        match self {
            Self::Dns { name, .. } => name,
            Self::Http(http) => &http.host,
        }
    }

    /// Those of a DNS answer's targets that answer this.
    pub fn fitting(&self, targets: &[Host]) -> Vec<Host> {
        let fits = |target: &&Host| match (self, records::only_type(target)) {
            (Self::Dns { qtype, .. }, Some(only)) => *qtype == only,
            _ => true,
        };
        targets.iter().filter(fits).cloned().collect()
    }
}

impl HttpQuestion {
    pub fn new(
        (scheme, host, rest): (Scheme, Name, &str),
        method: &Method,
        version: Version,
        headers: &HeaderMap,
    ) -> Self {
        let rest = escape(rest);
        // RFC 7975 §4.5.1; cookies are joined in their own way (RFC 9113 §8.2.3).
        let combined = |name: &HeaderName| {
            let values = headers.get_all(name).into_iter();
            let values: Vec<_> = values.filter_map(|value| value.to_str().ok()).collect();
            let separator = if name == "cookie" { "; " } else { ", " };
            (!values.is_empty()).then(|| (name.to_string(), values.join(separator)))
        };
        Self {
            uri: format!("{scheme}://{host}/{rest}"),
            scheme,
            host,
            rest,
            method: method.to_string(),
            version: match version {
                Version::HTTP_2 => "HTTP/2".into(),
                _ => format!("{version:?}"),
            },
            headers: headers.keys().filter_map(combined).collect(),
        }
    }
}

pub fn escape(path: &str) -> String {
    utf8_percent_encode(path, NOT_IN_URI).to_string()
}

impl Asker {
    pub fn at(source: u128) -> Self {
        Self {
            source,
            subnet: None,
        }
    }

    pub fn for_table(self) -> table::Client {
        table::Client {
            source: self.source,
            subnet: self.subnet.map(Prefix::first),
        }
    }

    /// Without a subnet that routing rule 2 sets aside.
    pub fn as_steered(self, decision: &Decision) -> Self {
        Self {
            subnet: self.subnet.filter(|_| !decision.by_source),
            ..self
        }
    }

    /// The client of routing rule 2, which a scope is read as covering.
    pub(super) fn client(self) -> u128 {
        self.subnet.map_or(self.source, Prefix::first)
    }

    /// What a reply without a scope speaks for.
    pub(super) fn prefix(self) -> Prefix {
        self.subnet.unwrap_or(Prefix::new(self.source, 128))
    }

    pub(super) fn is_ipv4(self) -> bool {
        from_bits(self.client()).is_ipv4()
    }
}

impl Refusal {
    pub fn new(code: u16, reason: impl Into<String>) -> Self {
        Self {
            code,
            reason: reason.into(),
        }
    }
}

impl From<Refusal> for Reply {
    fn from(refusal: Refusal) -> Self {
        Self {
            outcome: Err(refusal),
            scope: Vec::new(),
            fresh_for: Duration::ZERO,
        }
    }
}
