//! The configuration file: one module for each part, each with its own checks.

pub mod admin;
pub mod dcdn;
pub mod dns;
pub mod downstream;
mod error;
pub mod fleet;
pub mod host;
pub mod http;
pub mod monitor;
pub mod peering;
mod places;
pub mod ri;
pub mod tls;
pub mod xdp;

use std::{
    collections::BTreeSet,
    path::{Path, PathBuf},
    sync::Arc,
};

use redirector_cdni::base::text;
use serde::Deserialize;

pub use self::{
    error::{ConfigError, Invalid},
    places::Places,
};
use crate::file::read_text;

#[derive(Debug, Deserialize)]
#[serde(rename_all = "kebab-case", deny_unknown_fields)]
pub struct Config {
    /// The file that this was read from, as an absolute path.
    #[serde(skip)]
    pub path: PathBuf,
    #[serde(default)]
    pub state_dir: PathBuf,
    pub provider_id: Option<ri::ProviderId>,
    #[serde(default)]
    pub recursion: ri::Recursion,
    #[serde(default)]
    pub dns: dns::Dns,
    #[serde(default)]
    pub xdp: xdp::Xdp,
    pub http: Option<http::Http>,
    pub peering: Option<peering::Peering>,
    pub admin: Option<admin::Admin>,
    pub fleet: Option<fleet::Fleet>,
    #[serde(default)]
    pub geo: Geo,
    #[serde(default, rename = "zone")]
    pub zones: Vec<dns::Zone>,
    /// The configured hosts, then those that they imply.
    #[serde(default, rename = "host")]
    pub hosts: Vec<Arc<host::Host>>,
    /// The configured dCDNs, then the surrogates, which are chosen in the same way.
    #[serde(default, rename = "dcdn")]
    pub dcdns: Vec<Arc<dcdn::Dcdn>>,
    #[serde(default, rename = "ucdn")]
    pub ucdns: Vec<downstream::Ucdn>,
    #[serde(default, rename = "surrogate")]
    pub surrogates: Vec<downstream::Surrogate>,
}

#[derive(Debug, Default, PartialEq, Deserialize)]
#[serde(rename_all = "kebab-case", deny_unknown_fields)]
pub struct Geo {
    #[serde(default)]
    pub databases: Vec<PathBuf>,
}

impl Config {
    pub fn load(path: &Path) -> Result<Self, ConfigError> {
        let (text, path) = read(path)?;
        Self::parse(&text, &path)
    }

    /// Reads and checks a configuration, without opening any file that it names.
    pub fn parse(text: &str, path: &Path) -> Result<Self, ConfigError> {
        let mut config: Self =
            toml::from_str(text).map_err(|cause| ConfigError::syntax(path, text, &cause))?;
        config.path = path.to_owned();
        config
            .finish()
            .map_err(|invalid| ConfigError::invalid(path, text, &invalid))?;
        Ok(config)
    }

    /// Anchors relative paths, and makes the checks that involve more than one value.
    fn finish(&mut self) -> Result<(), Invalid> {
        let folder = self.path.parent().unwrap_or(Path::new("")).to_owned();
        self.state_dir = places::state_dir(&self.path, &self.state_dir);
        self.geo
            .databases
            .iter_mut()
            .for_each(|path| anchor(&folder, path));
        dns::finish(self, &folder)?;
        xdp::finish(self, &folder)?;
        http::finish(self, &folder)?;
        peering::finish(self, &folder)?;
        dcdn::finish(self, &folder)?;
        ri::finish(self, &folder)?;
        downstream::finish(self, &folder)?;
        monitor::finish(self, &folder)?;
        host::finish(self)?;
        fleet::finish(self, &folder)
    }

    pub fn dcdn(&self, name: &str) -> Option<&Arc<dcdn::Dcdn>> {
        self.dcdns.iter().find(|dcdn| dcdn.name == name)
    }
}

/// Gives the file's text and its absolute path.
fn read(path: &Path) -> Result<(String, PathBuf), ConfigError> {
    let unreadable = |cause: text::TextError| ConfigError::unreadable(path, &cause);
    let absolute = std::path::absolute(path).map_err(|cause| unreadable(cause.into()))?;
    Ok((read_text(path).map_err(unreadable)?, absolute))
}

/// Makes a relative path start at the configuration's folder.
fn anchor(folder: &Path, path: &mut PathBuf) {
    *path = folder.join(&*path);
}

/// The position of the first item that equals an earlier one.
fn first_repeat<T: Ord>(items: impl IntoIterator<Item = T>) -> Option<usize> {
    let mut seen = BTreeSet::new();
    items.into_iter().position(|item| !seen.insert(item))
}

#[cfg(any(test, feature = "testing"))]
impl Config {
    /// A configuration with a DNS listener and the zone `cdn.example`, followed by `rest`.
    pub fn example(rest: &str) -> Result<Self, ConfigError> {
        let start = "dns.listen = ['192.0.2.53:53', '[2001:db8::53]:53']\n\
                     zone = [{ name = 'cdn.example', nameservers = ['ns.example.net'] }]\n";
        Self::parse(&format!("{start}{rest}"), Path::new("/etc/r.toml"))
    }
}
