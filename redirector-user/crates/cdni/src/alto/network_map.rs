//! Network maps (RFC 7285 §11.2.1).

use std::collections::BTreeMap;

use anyhow::{Context, bail, ensure};
use serde::{Deserialize, Deserializer};

use super::vtag::Meta;
use crate::{
    base::{json, prefix::Prefix, text::excerpt},
    fci::{MAX_PREFIXES, NetworkMap},
};

#[derive(Deserialize)]
#[serde(rename_all = "kebab-case")]
struct Response {
    network_map: BTreeMap<String, Group>,
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct Group {
    ipv4: Vec<Masked>,
    ipv6: Vec<Masked>,
}

#[derive(Deserialize)]
#[serde(try_from = "String")]
struct Masked(Prefix);

impl TryFrom<String> for Masked {
    type Error = crate::base::prefix::PrefixError;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        Prefix::parse_masking(text.trim()).map(|(prefix, _)| Self(prefix))
    }
}

/// Reads the network map that an advertisement depends on.
pub fn read_map_for(advertisement: &str, map: &str) -> anyhow::Result<NetworkMap> {
    ensure!(
        Meta::of_text(advertisement).fits(&Meta::of_text(map)),
        "the advertisement depends on another version of the network map"
    );
    super::tree::check_size(map).context("the network map")?;
    let mut reader = serde_json::Deserializer::from_str(map);
    let map = read(&mut reader)?;
    reader.end().context("the network map")?;
    Ok(map)
}

pub fn read<'de>(response: impl Deserializer<'de>) -> anyhow::Result<NetworkMap> {
    let response: Response =
        json::read(response).map_err(|cause| anyhow::anyhow!("the network map: {cause}"))?;
    let prefixes = |group: Group| group.ipv4.into_iter().chain(group.ipv6).map(|p| p.0);
    let pids = response.network_map.into_iter();
    let map: NetworkMap = pids.map(|(pid, g)| (pid, prefixes(g).collect())).collect();
    ensure!(
        map.values().map(Vec::len).sum::<usize>() <= MAX_PREFIXES,
        "the network map has more than the limit of {MAX_PREFIXES} prefixes"
    );
    let mut owners = foldhash::HashMap::default();
    for (pid, prefixes) in &map {
        for prefix in prefixes {
            // §11.2.2
            if let Some(other) = owners.insert(prefix, pid).filter(|&other| other != pid) {
                let (pid, other) = (excerpt(pid), excerpt(other));
                bail!("the network map has {prefix} in two PIDs, {other:?} and {pid:?}");
            }
        }
    }
    Ok(map)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn error(pids: &str) -> String {
        let map = format!(r#"{{"network-map": {{{pids}}}}}"#);
        read_map_for("{}", &map).unwrap_err().to_string()
    }

    #[test]
    fn a_bad_prefix_is_named_by_path() {
        let error = error(r#""east": {"ipv4": ["192.0.2.0/24", "192.0.2.0/33"]}"#);
        assert!(error.contains("network-map.east.ipv4[1]"), "{error}");
    }

    #[test]
    fn a_prefix_belongs_to_one_pid() {
        let error = error(r#""a": {"ipv4": ["192.0.2.0/24"]}, "b": {"ipv4": ["192.0.2.9/24"]}"#);
        assert!(error.contains("192.0.2.0/24 in two PIDs"), "{error}");
    }
}
