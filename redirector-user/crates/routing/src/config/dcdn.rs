//! `[[dcdn]]`: the CDNs that we delegate to.

use std::{num::NonZeroU32, path::PathBuf};

use redirector_cdni::base::{name::Pattern, prefix::Prefix};
use serde::Deserialize;
use url::Url;

use super::{
    guard::Guard,
    monitor::{Health, Telemetry},
    ri::{CapSource, Ri},
    tls::{Access, Origin, PeerTls},
    value::Seconds,
};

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
    pub cap: Option<CapSource>,
    pub health: Option<Health>,
    /// Holds an advertisement that is beyond its limits, which otherwise only warn.
    pub guard: Option<Guard>,
    #[serde(default)]
    pub telemetry: Vec<Telemetry>,
    /// Reads `ipv4cidr` beside `ipv6cidr` by the letter, as matching nobody.
    #[serde(default)]
    pub strict_footprints: bool,
    #[serde(default)]
    pub allow: Allow,
    /// The bearer token, in either direction.
    pub token_file: Option<PathBuf>,
    #[serde(default)]
    pub tls: PeerTls,
    /// Allows calls over plain HTTP beyond loopback.
    #[serde(default)]
    pub insecure: bool,
    /// Stands for one of our own surrogates.
    #[serde(skip)]
    pub surrogate: bool,
}

/// Where the advertisement comes from: one of `file`, `url`, `alto` and `push`.
#[derive(Clone, Debug, Default, PartialEq, Deserialize)]
#[serde(default, rename_all = "kebab-case", deny_unknown_fields)]
pub struct Fci {
    pub file: Option<PathBuf>,
    pub url: Option<Url>,
    /// The information resource directory.
    pub alto: Option<Url>,
    pub push: bool,
    /// The longest time between two polls.
    pub interval: Option<Seconds>,
    /// How long the peer may keep us waiting.
    pub timeout: Option<Seconds>,
    /// Retires the advertisement when the peer has not vouched for it for this long.
    pub max_age: Option<Seconds>,
    /// The ALTO resource ID, where the directory lists several advertisements.
    pub resource: Option<String>,
    /// Capability types, or whole capabilities, to ask a filtered ALTO advertisement for.
    pub filter: Option<Vec<serde_json::Value>>,
    /// `false` polls an ALTO server even if it has an update stream.
    pub stream: Option<bool>,
    pub subscribe: Option<Subscribe>,
}

/// The SVTA Open Caching call that asks a dCDN to push.
#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(rename_all = "kebab-case", deny_unknown_fields)]
pub struct Subscribe {
    pub url: Url,
    /// Our `/fci/<dcdn>`, as the dCDN reaches it.
    pub target: Url,
}

/// What a dCDN may claim. An absent list allows everything.
#[derive(Clone, Debug, Default, PartialEq, Deserialize)]
#[serde(rename_all = "kebab-case", deny_unknown_fields)]
pub struct Allow {
    pub hosts: Option<Vec<Pattern>>,
    pub prefixes: Option<Vec<Prefix>>,
    /// Where it may send us besides its own origin; nowhere by default.
    #[serde(default)]
    pub origins: Vec<Origin>,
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
            cap: None,
            health: None,
            guard: None,
            telemetry: Vec::new(),
            strict_footprints: false,
            allow: Allow::default(),
            token_file: None,
            tls: PeerTls::default(),
            insecure: false,
            surrogate: false,
        }
    }

    pub fn access(&self) -> Access {
        Access {
            token_file: self.token_file.clone(),
            tls: self.tls.clone(),
            insecure: self.insecure,
            origins: self.allow.origins.clone(),
        }
    }
}

impl Telemetry {
    /// The dCDN's own credentials go only to the origin that its advertisement comes from.
    pub fn access(&self, dcdn: &Dcdn) -> Access {
        let mut access = dcdn.access();
        let mut sources = dcdn
            .fci
            .iter()
            .flat_map(|fci| fci.url.iter().chain(&fci.alto));
        if !sources.any(|url| url.origin() == self.url.origin()) {
            (access.token_file, access.tls.certificate, access.tls.key) = (None, None, None);
        }
        Access {
            token_file: self.token_file.clone().or(access.token_file),
            tls: self.tls.clone().unwrap_or(access.tls),
            ..access
        }
    }
}
