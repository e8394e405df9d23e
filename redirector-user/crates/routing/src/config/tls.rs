//! The `tls` tables, of listeners and of peers, and the other keys that govern calls to a peer.

use std::{
    path::{Path, PathBuf},
    str::FromStr,
};

use redirector_cdni::base::text::deserialize_parsed;
use serde::Deserialize;
use url::{Host, Url};

use super::{error::Invalid, value::anchor};

/// A listener's `tls` table.
#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(rename_all = "kebab-case", deny_unknown_fields)]
pub struct ServerTls {
    pub certificate: PathBuf,
    pub key: PathBuf,
    /// The authorities whose client certificates are accepted.
    pub client_ca: Option<PathBuf>,
}

/// A peer's `tls` table.
#[derive(Clone, Debug, Default, PartialEq, Deserialize)]
#[serde(rename_all = "kebab-case", deny_unknown_fields)]
pub struct PeerTls {
    /// The authorities that vouch for the peer's servers; by default the system's.
    pub ca: Option<PathBuf>,
    /// What we present when we call.
    pub certificate: Option<PathBuf>,
    pub key: Option<PathBuf>,
    /// The subject alternative name in the peer's certificate when it calls us.
    pub client_name: Option<String>,
    /// The authorities that alone may vouch for that certificate; by default the listener's.
    pub client_ca: Option<PathBuf>,
}

/// How a peer is called. Each peer's table has these keys among its own.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Access {
    pub token_file: Option<PathBuf>,
    pub tls: PeerTls,
    /// Allows plain HTTP beyond loopback.
    pub insecure: bool,
    /// Where the peer may send us besides its own origin. These get no credentials.
    pub origins: Vec<Origin>,
}

/// A scheme, host and port (RFC 6454).
#[derive(Clone, Debug, PartialEq)]
pub struct Origin(pub url::Origin);

impl ServerTls {
    pub fn anchor(&mut self, folder: &Path) {
        [&mut self.certificate, &mut self.key]
            .into_iter()
            .chain(&mut self.client_ca)
            .for_each(|path| anchor(folder, path));
    }
}

impl PeerTls {
    /// Anchors the paths and checks the table, which stands at `key`.
    pub fn finish(&mut self, folder: &Path, key: &str) -> Result<(), Invalid> {
        [
            &mut self.ca,
            &mut self.certificate,
            &mut self.key,
            &mut self.client_ca,
        ]
        .into_iter()
        .flatten()
        .for_each(|path| anchor(folder, path));
        if self.certificate.is_some() != self.key.is_some() {
            return Err(Invalid::new(key, "give both `certificate` and `key`"));
        }
        if self.client_ca.is_some() && self.client_name.is_none() {
            let message = "`client-ca` needs `client-name`, the name in the peer's certificate";
            return Err(Invalid::new(key, message));
        }
        Ok(())
    }
}

/// Whether a peer may be called at this URL. The message does not quote it.
pub fn check_url(url: &Url, insecure: bool) -> Result<(), &'static str> {
    if !url.username().is_empty() || url.password().is_some() {
        return Err("a URL cannot hold credentials; use `token-file` or `tls`");
    }
    match url.scheme() {
        "https" => Ok(()),
        "http" if insecure || is_loopback(url) => Ok(()),
        "http" => Err("plain HTTP beyond loopback needs `insecure = true` in the peer's table"),
        _ => Err("the URL must start with https:// or http://"),
    }
}

fn is_loopback(url: &Url) -> bool {
    match url.host() {
        Some(Host::Domain(name)) => name == "localhost",
        Some(Host::Ipv4(address)) => address.is_loopback(),
        Some(Host::Ipv6(address)) => address.to_canonical().is_loopback(),
        None => false,
    }
}

impl FromStr for Origin {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        Url::parse(text)
            .ok()
            .filter(|url| check_url(url, true).is_ok() && url.path() == "/")
            .filter(|url| url.query().is_none() && url.fragment().is_none())
            .map(|url| Self(url.origin()))
            .ok_or("an origin has no path, such as \"https://alto.example:8443\"")
    }
}

impl<'de> Deserialize<'de> for Origin {
    fn deserialize<D: serde::Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserialize_parsed(deserializer)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn plain_http_is_for_loopback_unless_insecure() {
        let allowed = |url: &str, insecure| check_url(&url.parse().unwrap(), insecure).is_ok();
        for url in ["http://127.0.0.2/", "http://[::1]:81/", "http://LOCALHOST/"] {
            assert!(allowed(url, false), "{url}");
        }
        for url in ["http://192.0.2.1/", "http://localhost.example/"] {
            assert!(!allowed(url, false) && allowed(url, true), "{url}");
        }
        for url in ["file:///a", "https://user:secret@a.example/"] {
            assert!(!allowed(url, true), "{url}");
        }
    }
}
