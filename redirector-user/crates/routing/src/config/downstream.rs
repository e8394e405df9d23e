//! `[[ucdn]]` and `[[surrogate]]`: the downstream role.

use std::{
    num::NonZeroU32,
    path::{Path, PathBuf},
    sync::Arc,
};

use redirector_cdni::base::{
    endpoint::{Endpoint, Host, Scheme},
    name::{Name, Pattern, suffixes},
    prefix::Prefix,
};
use serde::Deserialize;
use url::Url;

use super::{
    Config, Invalid, anchor,
    dcdn::{Dcdn, MAX_DCDNS, Seconds, check_name},
    first_repeat,
    host::DEFAULT_TTL,
    http::{BaseUrl, PathPrefix},
    monitor::Health,
    ri::{CapOffer, Proxied},
    tls::{Access, PeerTls, check_url},
};

const MAX_UCDNS: usize = 256;

/// A CDN that delegates to us.
#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(rename_all = "kebab-case", deny_unknown_fields)]
pub struct Ucdn {
    pub name: String,
    /// The names that it may delegate. Its metadata cannot claim others.
    #[serde(default)]
    pub hosts: Vec<Pattern>,
    pub metadata: Option<Metadata>,
    /// For the hosts whose metadata gives none.
    pub fallback: Option<BaseUrl>,
    /// Where it is told to send clients: a name in our zones, and our HTTP redirector.
    pub dns_target: Option<Name>,
    pub http_target: Option<HttpTarget>,
    #[serde(default = "default_ttl")]
    pub ttl: u32,
    /// Where the targets are offered; by default wherever its surrogates serve.
    pub footprints: Option<Vec<Area>>,
    /// An RFC 8008 document with more capabilities to publish.
    pub advertisement: Option<PathBuf>,
    pub network_map: Option<PathBuf>,
    pub proxy: Option<Proxied>,
    pub cap: Option<CapOffer>,
    /// The bearer token, in either direction.
    pub token_file: Option<PathBuf>,
    #[serde(default)]
    pub tls: PeerTls,
    /// Allows calls over plain HTTP beyond loopback.
    #[serde(default)]
    pub insecure: bool,
}

/// Where a uCDN's HostIndex (RFC 8006 §4.1.1) comes from.
#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(rename_all = "kebab-case", deny_unknown_fields)]
pub struct Metadata {
    pub file: Option<PathBuf>,
    pub url: Option<Url>,
    /// The longest time between two polls.
    pub interval: Option<Seconds>,
}

/// One of our own caches, or a cluster of them.
#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(rename_all = "kebab-case", deny_unknown_fields)]
pub struct Surrogate {
    pub name: String,
    pub dns_target: Option<Host>,
    pub http_target: Option<HttpTarget>,
    /// These unite. Absent means everywhere.
    pub footprints: Option<Vec<Area>>,
    /// Whose hosts it serves. Absent means every uCDN's.
    pub ucdns: Option<Vec<String>>,
    #[serde(default = "default_priority")]
    pub priority: u32,
    pub weight: Option<NonZeroU32>,
    pub health: Option<Health>,
}

/// RFC 8804 §2.5.
#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(rename_all = "kebab-case", deny_unknown_fields)]
pub struct HttpTarget {
    pub host: Endpoint,
    pub scheme: Option<Scheme>,
    #[serde(default)]
    pub path_prefix: PathPrefix,
    #[serde(default)]
    pub include_redirecting_host: bool,
}

/// A footprint value, whose type shows in how it is written. Codes are in lower case.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Deserialize)]
#[serde(try_from = "String")]
pub enum Area {
    Prefix(Prefix),
    Asn(u32),
    Country(String),
    Subdivision(String),
}

impl TryFrom<String> for Area {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        let code = text.trim().to_ascii_lowercase();
        let is_country =
            |code: &str| code.len() == 2 && code.bytes().all(|b| b.is_ascii_lowercase());
        let is_part = |code: &str| {
            (1..=3).contains(&code.len()) && code.bytes().all(|b| b.is_ascii_alphanumeric())
        };
        if let Ok(prefix) = code.parse() {
            Ok(Self::Prefix(prefix))
        } else if let Some(Ok(number)) = code.strip_prefix("as").map(str::parse) {
            Ok(Self::Asn(number))
        } else if is_country(&code) {
            Ok(Self::Country(code))
        } else if (code.split_once('-')).is_some_and(|(a, b)| is_country(a) && is_part(b)) {
            Ok(Self::Subdivision(code))
        } else {
            Err("expected a footprint such as \"192.0.2.0/24\", \"as64496\", \"fr\" or \"us-ny\"")
        }
    }
}

fn default_ttl() -> u32 {
    DEFAULT_TTL
}

/// Ahead of a dCDN's default, so that a transit CDN prefers its own surrogates.
fn default_priority() -> u32 {
    5
}

impl Ucdn {
    pub fn access(&self) -> Access {
        Access {
            token_file: self.token_file.clone(),
            tls: self.tls.clone(),
            insecure: self.insecure,
            origins: Vec::new(),
        }
    }

    /// Whether a name in lower-case wire form is among `hosts`.
    pub fn may_delegate(&self, name: &[u8]) -> bool {
        self.hosts.iter().any(|host| match host.wildcard {
            true => suffixes(name)
                .skip(1)
                .any(|parent| parent == host.name.wire()),
            false => name == host.name.wire(),
        })
    }

    /// All that we steer on its behalf: its hosts, and the names that its CNAMEs point to.
    pub fn steered_names(&self) -> impl Iterator<Item = Pattern> {
        let aliases = self.dns_target.iter();
        let aliases =
            aliases.flat_map(|name| [Pattern::exact(name.clone()), Pattern::below(name.clone())]);
        self.hosts.iter().cloned().chain(aliases)
    }
}

impl Surrogate {
    pub fn serves(&self, ucdn: &Ucdn) -> bool {
        (self.ucdns.as_ref()).is_none_or(|names| names.contains(&ucdn.name))
    }
}

/// A key inside the table, and what is wrong with it.
type Fault = (&'static str, String);

pub(super) fn finish(config: &mut Config, folder: &Path) -> Result<(), Invalid> {
    if config.ucdns.len() > MAX_UCDNS {
        let message = format!("there can be at most {MAX_UCDNS} uCDNs");
        return Err(Invalid::new(format!("ucdn.{MAX_UCDNS}"), message));
    }
    if let Some(index) = first_repeat(config.ucdns.iter().map(|ucdn| &ucdn.name)) {
        return Err(Invalid::new(
            format!("ucdn.{index}.name"),
            "another uCDN has this name",
        ));
    }
    for (index, ucdn) in config.ucdns.iter_mut().enumerate() {
        ucdn.tls.finish(folder, &format!("ucdn.{index}.tls"))?;
        let metadata = ucdn.metadata.as_mut().and_then(|from| from.file.as_mut());
        let files = [
            &mut ucdn.token_file,
            &mut ucdn.advertisement,
            &mut ucdn.network_map,
        ];
        for path in files.into_iter().flatten().chain(metadata) {
            anchor(folder, path);
        }
    }
    for (index, ucdn) in config.ucdns.iter().enumerate() {
        check_ucdn(ucdn)
            .and_then(|()| check_targets(config, ucdn))
            .and_then(|()| check_apart(ucdn, &config.ucdns[..index]))
            .map_err(|(key, message)| Invalid::new(format!("ucdn.{index}.{key}"), message))?;
    }
    for index in 0..config.surrogates.len() {
        let dcdn = stand_in(config, &config.surrogates[index])
            .map_err(|(key, message)| Invalid::new(format!("surrogate.{index}.{key}"), message))?;
        config.dcdns.push(Arc::new(dcdn));
    }
    Ok(())
}

fn require(holds: bool, key: &'static str, message: &str) -> Result<(), Fault> {
    holds.then_some(()).ok_or_else(|| (key, message.into()))
}

fn check_ucdn(ucdn: &Ucdn) -> Result<(), Fault> {
    check_name(&ucdn.name).map_err(|(key, message)| (key, message.into()))?;
    require(
        ucdn.ttl <= i32::MAX as u32,
        "ttl",
        "the most that DNS allows is 2147483647",
    )?;
    if let Some(metadata) = &ucdn.metadata {
        let is_one = metadata.file.is_some() != metadata.url.is_some();
        require(is_one, "metadata", "give one of `file` and `url`")?;
        let fits = metadata.interval.is_none() || metadata.url.is_some();
        require(fits, "metadata.interval", "this goes with `url`")?;
    }
    if let Some(url) = ucdn.metadata.as_ref().and_then(|from| from.url.as_ref()) {
        check_url(url, ucdn.insecure).map_err(|message| ("metadata.url", message.into()))?;
    }
    let has_way_back = ucdn.metadata.is_some() || ucdn.fallback.is_some();
    let has_target = ucdn.dns_target.is_some() || ucdn.http_target.is_some();
    if ucdn.hosts.is_empty() {
        let message = "list the names that this uCDN may delegate, such as \"*.ucdn.example\"";
        return require(!has_way_back && !has_target, "hosts", message);
    }
    let message = "give `metadata` or `fallback`, for the clients that no surrogate can take";
    require(has_way_back, "hosts", message)
}

fn check_targets(config: &Config, ucdn: &Ucdn) -> Result<(), Fault> {
    if let Some(name) = &ucdn.dns_target {
        let is_heard = !config.dns.listen.is_empty();
        require(is_heard, "dns-target", "[dns] has no listen address")?;
        let is_apex = config.zones.iter().any(|zone| zone.name == *name);
        let in_zone = config.zones.iter().any(|zone| name.is_within(&zone.name));
        let message = "choose a name below the apex of a [[zone]]";
        require(
            !is_apex && (in_zone || config.dns.backend.is_some()),
            "dns-target",
            message,
        )?;
        let is_free = !config
            .hosts
            .iter()
            .any(|host| host.name.name.is_within(name))
            && !ucdn.may_delegate(name.wire())
            && !ucdn.hosts.iter().any(|host| host.name.is_within(name));
        require(
            is_free,
            "dns-target",
            "a host has this name, or one below it; choose another",
        )?;
    }
    if let Some(target) = &ucdn.http_target {
        require(
            config.http.is_some(),
            "http-target",
            "this needs an [http] listener",
        )?;
        let is_single = matches!(&ucdn.hosts[..], [only] if !only.wildcard);
        let message = "set `include-redirecting-host = true`, to tell this uCDN's hosts apart";
        require(
            target.include_redirecting_host || is_single,
            "http-target",
            message,
        )?;
    }
    Ok(())
}

/// Each request must belong to one uCDN.
fn check_apart(ucdn: &Ucdn, others: &[Ucdn]) -> Result<(), Fault> {
    for other in others {
        for ours in ucdn.steered_names() {
            if (other.steered_names()).any(|theirs| ours.covers(&theirs) || theirs.covers(&ours)) {
                let key = if ucdn.hosts.contains(&ours) {
                    "hosts"
                } else {
                    "dns-target"
                };
                return Err((
                    key,
                    format!("{ours} overlaps the names of the uCDN {}", other.name),
                ));
            }
        }
        if let Some((ours, theirs)) = ucdn.http_target.as_ref().zip(other.http_target.as_ref()) {
            let is_apart = ours.host.host != theirs.host.host
                || ours.path_prefix != theirs.path_prefix
                || ours.include_redirecting_host && theirs.include_redirecting_host;
            let message = format!(
                "the uCDN {} has this too; choose another `path-prefix`",
                other.name
            );
            require(is_apart, "http-target", &message)?;
        }
    }
    Ok(())
}

/// The dCDN that stands for a surrogate wherever choices are made.
fn stand_in(config: &Config, surrogate: &Surrogate) -> Result<Dcdn, Fault> {
    check_name(&surrogate.name).map_err(|(key, message)| (key, message.into()))?;
    let is_new = config.dcdn(&surrogate.name).is_none();
    require(is_new, "name", "a dCDN or another surrogate has this name")?;
    let message = format!("there can be at most {MAX_DCDNS} dCDNs and surrogates together");
    require(config.dcdns.len() < MAX_DCDNS, "name", &message)?;
    require(
        !config.ucdns.is_empty(),
        "name",
        "surrogates serve uCDNs; add a [[ucdn]]",
    )?;
    let has_target = surrogate.dns_target.is_some() || surrogate.http_target.is_some();
    require(
        has_target,
        "name",
        "give a `dns-target`, an `http-target` or both",
    )?;
    for name in surrogate.ucdns.iter().flatten() {
        let is_known = config.ucdns.iter().any(|ucdn| ucdn.name == *name);
        require(is_known, "ucdns", &format!("no [[ucdn]] is named {name:?}"))?;
    }
    for theirs in config
        .ucdns
        .iter()
        .filter_map(|ucdn| ucdn.http_target.as_ref())
    {
        let is_ours = surrogate.http_target.as_ref().is_some_and(|target| {
            target.host == theirs.host && target.path_prefix == theirs.path_prefix
        });
        require(
            !is_ours,
            "http-target",
            "this is the router itself, so clients would loop",
        )?;
    }
    let mut dcdn = Dcdn::named(surrogate.name.clone());
    dcdn.surrogate = true;
    dcdn.priority = surrogate.priority;
    dcdn.weight = surrogate.weight.unwrap_or(dcdn.weight);
    dcdn.health = surrogate.health.clone();
    dcdn.allow.hosts = surrogate.ucdns.is_some().then(|| {
        let served = config.ucdns.iter().filter(|ucdn| surrogate.serves(ucdn));
        served.flat_map(Ucdn::steered_names).collect()
    });
    Ok(dcdn)
}

#[cfg(test)]
mod tests {
    use super::*;

    const UCDN: &str = "[[ucdn]]\nname = 'u'\nhosts = ['*.u.example']\nfallback = '//b.example'\n";

    #[test]
    fn a_surrogate_is_chosen_like_a_dcdn_for_the_names_of_its_ucdns() {
        let text = format!(
            "{UCDN}dns-target = 'u.cdn.example'\n[[surrogate]]\nname = 's'\nucdns = ['u']\n\
             dns-target = '192.0.2.1'\nfootprints = ['192.0.2.0/24', 'AS64496', 'as', 'US-ny']"
        );
        let config = Config::example(&text).unwrap();
        let hosts = config.dcdn("s").unwrap().allow.hosts.iter().flatten();
        assert_eq!(
            hosts.map(Pattern::to_string).collect::<Vec<_>>(),
            ["*.u.example", "u.cdn.example", "*.u.cdn.example"]
        );
        assert_eq!(
            format!("{:?}", config.surrogates[0].footprints.as_ref().unwrap()),
            r#"[Prefix(192.0.2.0/24), Asn(64496), Country("as"), Subdivision("us-ny")]"#
        );
    }

    #[test]
    fn what_is_ambiguous_or_would_loop_is_refused() {
        let target = "http-target = { host = 'rr.example', include-redirecting-host = true }\n";
        let other = "[[ucdn]]\nname = 'v'\nfallback = '//b.example'\n";
        let surrogate = "[[surrogate]]\nname = 's'\n";
        for (rest, expected) in [
            (
                format!("{other}hosts = ['a.u.example']"),
                "overlaps the names of the uCDN u",
            ),
            (other.into(), "list the names"),
            (
                "[[ucdn]]\nname = 'v'\nhosts = ['v.example']".into(),
                "give `metadata` or `fallback`",
            ),
            (
                "http-target.host = 'rr.example'".into(),
                "set `include-redirecting-host",
            ),
            (
                format!("{target}{other}hosts = ['v.example']\nhttp-target.host = 'rr.example'"),
                "choose another `path-prefix`",
            ),
            ("dns-target = 'cdn.example'".into(), "below the apex"),
            ("dns-target = 'u.example.net'".into(), "below the apex"),
            (
                "metadata.url = 'http://u.example/'".into(),
                "insecure = true",
            ),
            (surrogate.into(), "give a `dns-target`"),
            (format!("{target}{surrogate}{target}"), "clients would loop"),
            (
                format!("{surrogate}{target}ucdns = ['x']"),
                "no [[ucdn]] is named",
            ),
            (
                format!("{surrogate}footprints = ['france']"),
                "expected a footprint",
            ),
        ] {
            let text = format!("http.listen = ['[::]:80']\n{UCDN}{rest}");
            let error = Config::example(&text).unwrap_err().to_string();
            assert!(error.contains(expected), "{error}");
        }
    }
}
