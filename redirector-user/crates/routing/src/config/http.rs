//! `[http]`: the HTTP redirector.

use std::{
    fmt,
    net::{IpAddr, SocketAddr},
    num::NonZeroU32,
    path::{Path, PathBuf},
    str::FromStr,
    time::Duration,
};

use http::{HeaderValue, StatusCode};
use redirector_cdni::base::{
    endpoint::{Endpoint, Scheme},
    prefix::{Prefix, to_bits},
    text::{excerpt, serde_as_text},
};
use serde::Deserialize;

use super::{
    error::Invalid,
    value::{Seconds, anchor, first_repeat},
};

#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(default, rename_all = "kebab-case", deny_unknown_fields)]
pub struct Http {
    pub listen: Vec<SocketAddr>,
    pub listen_tls: Vec<SocketAddr>,
    /// Chosen by SNI. The first also serves names that none has.
    pub certificates: Vec<Certificate>,
    pub status: Status,
    pub cache_control: Option<CacheControl>,
    pub proxies: Option<Proxies>,
    pub max_connections: NonZeroU32,
    /// How long a connection may go without progress.
    pub timeout: Seconds,
}

impl Default for Http {
    fn default() -> Self {
        Self {
            listen: Vec::new(),
            listen_tls: Vec::new(),
            certificates: Vec::new(),
            status: Status(StatusCode::FOUND),
            cache_control: None,
            proxies: None,
            max_connections: const { NonZeroU32::new(10_000).unwrap() },
            timeout: Seconds(Duration::from_secs(60)),
        }
    }
}

#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(rename_all = "kebab-case", deny_unknown_fields)]
pub struct Certificate {
    pub certificate: PathBuf,
    pub key: PathBuf,
}

#[derive(Clone, Copy, Debug, PartialEq, Deserialize)]
#[serde(try_from = "u16")]
pub struct Status(pub StatusCode);

impl TryFrom<u16> for Status {
    type Error = &'static str;

    fn try_from(code: u16) -> Result<Self, Self::Error> {
        match code {
            302 => Ok(Self(StatusCode::FOUND)),
            307 => Ok(Self(StatusCode::TEMPORARY_REDIRECT)),
            _ => Err("use 302 or 307; clients would keep a permanent redirect after a dCDN fails"),
        }
    }
}

#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(try_from = "String")]
pub struct CacheControl(pub HeaderValue);

impl TryFrom<String> for CacheControl {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        let value = HeaderValue::try_from(text.trim()).ok();
        let value = value.filter(|value| !value.is_empty()).map(Self);
        value.ok_or("expected one line, such as \"private, max-age=30\"")
    }
}

/// The senders that are believed about the client's address.
#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(rename_all = "kebab-case", deny_unknown_fields)]
pub struct Proxies {
    pub addresses: Vec<Prefix>,
    /// Only one is read, as a proxy passes on unchecked the headers that it does not write.
    pub protocol: ProxyProtocol,
}

#[derive(Clone, Copy, Debug, PartialEq, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum ProxyProtocol {
    Forwarded,
    XForwardedFor,
    Proxy,
}

impl Proxies {
    pub fn contains(&self, address: IpAddr) -> bool {
        let (bits, is_ipv4) = (to_bits(address), address.to_canonical().is_ipv4());
        let holds = |prefix: &Prefix| prefix.contains(bits) && prefix.is_ipv4() == is_ipv4;
        self.addresses.iter().any(holds)
    }
}

impl Http {
    pub(super) fn finish(&mut self, folder: &Path) -> Result<(), Invalid> {
        for pair in &mut self.certificates {
            anchor(folder, &mut pair.certificate);
            anchor(folder, &mut pair.key);
        }
        let (key, message) = if self.listen.is_empty() && self.listen_tls.is_empty() {
            ("http", "give `listen`, `listen-tls` or both")
        } else if first_repeat(self.listen.iter().chain(&self.listen_tls)).is_some() {
            ("http.listen", "an address is listed twice; remove one")
        } else if !self.listen_tls.is_empty() && self.certificates.is_empty() {
            ("http.listen-tls", "TLS needs `certificates`")
        } else if self.listen_tls.is_empty() && !self.certificates.is_empty() {
            ("http.certificates", "these need a `listen-tls` address")
        } else {
            return Ok(());
        };
        Err(Invalid::new(key, message))
    }
}

/// A scheme, an authority and a path prefix, to which a request's path is appended.
#[derive(Clone, Debug, PartialEq)]
pub struct BaseUrl {
    /// `None` keeps the request's, and is written `//host`.
    pub scheme: Option<Scheme>,
    pub endpoint: Endpoint,
    pub path_prefix: PathPrefix,
}

impl FromStr for BaseUrl {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let parts = text.trim().split_once("//");
        let scheme = parts.map(|(scheme, _)| scheme.to_ascii_lowercase());
        let (scheme, rest) = match (scheme.as_deref(), parts) {
            (Some("http:"), Some((_, rest))) => (Some(Scheme::Http), rest),
            (Some("https:"), Some((_, rest))) => (Some(Scheme::Https), rest),
            (Some(""), Some((_, rest))) => (None, rest),
            _ => {
                return Err("start the URL with https:// or http://, \
                            or with // to keep the request's scheme"
                    .into());
            }
        };
        let (authority, path) = rest.split_once('/').unwrap_or((rest, ""));
        if authority.contains('@') {
            return Err("a URL for clients cannot hold credentials".into());
        }
        Ok(Self {
            scheme,
            endpoint: authority.parse().map_err(|cause| format!("{cause}"))?,
            path_prefix: path.parse()?,
        })
    }
}

impl fmt::Display for BaseUrl {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if let Some(scheme) = self.scheme {
            write!(f, "{scheme}:")?;
        }
        let path = self.path_prefix.as_str();
        let path = if path == "/" { "" } else { path };
        write!(f, "//{}{path}", self.endpoint)
    }
}

/// A URL path that starts and ends with `/`.
#[derive(Clone, Debug, PartialEq)]
pub struct PathPrefix(String);

impl PathPrefix {
    pub fn as_str(&self) -> &str {
        &self.0
    }
}

impl Default for PathPrefix {
    fn default() -> Self {
        Self("/".into())
    }
}

impl FromStr for PathPrefix {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        // RFC 3986 §3.3
        let is_allowed = |c: char| c.is_ascii_alphanumeric() || "/-._~!$&'()*+,;=:@%".contains(c);
        let is_escape =
            |after: &str| after.bytes().take(2).filter(u8::is_ascii_hexdigit).count() == 2;
        let problem = if let Some(odd) = text.chars().find(|&c| !is_allowed(c)) {
            format!("remove or percent-encode {odd:?}")
        } else if !text.split('%').skip(1).all(is_escape) {
            "write '%' as %25".into()
        } else if text.split('/').any(|segment| matches!(segment, "." | "..")) {
            "clients would remove its dot segments".into()
        } else if text.len() > 1024 {
            "shorten it to 1,024 bytes".into()
        } else {
            let mut path = format!("/{}", text.strip_prefix('/').unwrap_or(text));
            if !path.ends_with('/') {
                path.push('/');
            }
            return Ok(Self(path));
        };
        Err(format!(
            "{:?} is not a path prefix: {problem}",
            excerpt(text)
        ))
    }
}

impl fmt::Display for PathPrefix {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

serde_as_text!(BaseUrl, PathPrefix);

#[cfg(test)]
mod tests {
    use super::*;
    use crate::config::Config;

    #[test]
    fn a_base_url_is_a_scheme_an_authority_and_a_prefix() {
        for (text, meant) in [
            (" HTTPS://Edge.example./ ", "https://edge.example"),
            ("http://[::1]:81/a%20b", "http://[::1]:81/a%20b/"),
            ("//edge.example", "//edge.example"),
        ] {
            assert_eq!(text.parse::<BaseUrl>().unwrap().to_string(), meant);
        }
        for text in [
            "edge.example",
            "ftp://a",
            "https://",
            "https://u:p@a",
            "https://a?b",
            "https://a/b?c",
            "https://a/%2",
            "https://a/../b",
            "https://a/b\r\nc",
        ] {
            assert!(text.parse::<BaseUrl>().is_err(), "{text}");
        }
    }

    #[test]
    fn unusable_listeners_are_refused_with_the_reason() {
        for (keys, expected) in [
            ("", "give `listen`"),
            ("listen-tls = ['[::]:443']", "TLS needs `certificates`"),
            ("listen = ['[::]:80', '[::]:80']", "listed twice"),
            ("status = 301", "use 302 or 307"),
            ("cache-control = \"a\\r\\nb: c\"", "expected one line"),
            ("proxies.addresses = []", "missing field `protocol`"),
        ] {
            let error = Config::example(&format!("[http]\n{keys}")).unwrap_err();
            assert!(error.to_string().contains(expected), "{error}");
        }
    }
}
