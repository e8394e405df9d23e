//! `[[dcdn]]`: the CDNs that we delegate to.

use std::{
    num::NonZeroU32,
    path::{Path, PathBuf},
    sync::Arc,
};

use serde::Deserialize;

use super::{Config, Invalid, anchor, ri::Ri};
use crate::base::{name::Pattern, prefix::Prefix};

pub const MAX_DCDNS: usize = 256;

#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(rename_all = "kebab-case", deny_unknown_fields)]
pub struct Dcdn {
    pub name: String,
    /// The lowest wins.
    #[serde(default = "default_priority")]
    pub priority: u32,
    #[serde(default = "default_weight")]
    pub weight: NonZeroU32,
    pub fci: Option<Fci>,
    pub ri: Option<Ri>,
    pub health: Option<super::monitor::Health>,
    #[serde(default)]
    pub telemetry: Vec<super::monitor::Telemetry>,
    /// Reads `ipv4cidr` beside `ipv6cidr` by the letter, as matching nobody.
    #[serde(default)]
    pub strict_footprints: bool,
    #[serde(default)]
    pub allow: Allow,
    /// Stands for one of our own surrogates.
    #[serde(skip)]
    pub surrogate: bool,
}

#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(rename_all = "kebab-case", deny_unknown_fields)]
pub struct Fci {
    pub file: Option<PathBuf>,
}

/// What a dCDN may claim. An absent list allows everything.
#[derive(Clone, Debug, Default, PartialEq, Deserialize)]
#[serde(rename_all = "kebab-case", deny_unknown_fields)]
pub struct Allow {
    pub hosts: Option<Vec<Pattern>>,
    pub prefixes: Option<Vec<Prefix>>,
}

fn default_priority() -> u32 {
    10
}

fn default_weight() -> NonZeroU32 {
    NonZeroU32::MIN
}

impl Dcdn {
    /// A dCDN with every key at its default.
    pub fn named(name: String) -> Self {
        Self {
            name,
            priority: default_priority(),
            weight: default_weight(),
            fci: None,
            ri: None,
            health: None,
            telemetry: Vec::new(),
            strict_footprints: false,
            allow: Allow::default(),
            surrogate: false,
        }
    }
}

pub(super) fn finish(config: &mut Config, folder: &Path) -> Result<(), Invalid> {
    for dcdn in &mut config.dcdns {
        if let Some(path) = Arc::make_mut(dcdn)
            .fci
            .as_mut()
            .and_then(|fci| fci.file.as_mut())
        {
            anchor(folder, path);
        }
    }
    Ok(())
}
