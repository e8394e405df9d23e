//! `[dns]` and `[[zone]]`.

use std::{
    net::SocketAddr,
    path::{Path, PathBuf},
};

use serde::Deserialize;

use super::{Config, Invalid, anchor};
use crate::base::{name::Name, prefix::Prefix};

#[derive(Clone, Debug, Default, PartialEq, Deserialize)]
#[serde(default, rename_all = "kebab-case", deny_unknown_fields)]
pub struct Dns {
    pub listen: Vec<SocketAddr>,
    /// UDP workers; by default one for each CPU that the process may run on.
    pub threads: Option<std::num::NonZeroU16>,
    pub backend: Option<SocketAddr>,
    pub deny: Vec<Prefix>,
    pub rate_limit: Option<RateLimit>,
    pub cookies: Option<Cookies>,
    pub nsid: Option<String>,
}

#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(rename_all = "kebab-case", deny_unknown_fields)]
pub struct RateLimit {
    pub per_second: std::num::NonZeroU32,
    #[serde(default = "default_slip")]
    pub slip: u32,
    #[serde(default)]
    pub exempt: Vec<Prefix>,
}

fn default_slip() -> u32 {
    2
}

impl RateLimit {
    /// The burst is a tenth of a second's replies, and at least ten if the rate allows.
    pub fn parameters(&self, seed: u64) -> redirector_common::rate_limit::RateLimit {
        let per_second = u64::from(self.per_second.get());
        let interval = (1_000_000_000 / per_second).max(1);
        let burst = (per_second / 10).max(per_second.min(10));
        let tolerance = (burst - 1) * interval;
        redirector_common::rate_limit::RateLimit {
            interval,
            tolerance,
            seed,
            slip: self.slip.into(),
        }
    }
}

#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(rename_all = "kebab-case", deny_unknown_fields)]
pub struct Cookies {
    pub secret_file: Option<PathBuf>,
}

#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(rename_all = "kebab-case", deny_unknown_fields)]
pub struct Zone {
    pub name: Name,
    #[serde(default)]
    pub nameservers: Vec<Name>,
    pub file: Option<PathBuf>,
}

pub(super) fn finish(config: &mut Config, folder: &Path) -> Result<(), Invalid> {
    config
        .zones
        .iter_mut()
        .filter_map(|zone| zone.file.as_mut())
        .for_each(|path| anchor(folder, path));
    Ok(())
}
