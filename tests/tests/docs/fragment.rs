//! Makes a whole configuration of a fragment: adds the tables that it leaves out, and the files that it names.

use std::collections::BTreeSet;
use std::fs;
use std::path::Path;

use anyhow::Result;
use redirector_lab::{Authority, Identity, fci};
use toml::{Table, Value};

const AROUND: &str = r#"
    provider-id = "AS64496:0"
    dns.listen = ["192.0.2.53:53"]
    http.listen = ["192.0.2.80:80"]
    peering.listen = ["127.0.0.1:8443"]
"#;
const HOST: &str = r#"host = [{ name = "video.ucdn.example", dns-default = "edge.example.net" }]"#;

pub fn complete(fragment: &str, dir: &Path) -> Result<String> {
    let mut config: Table = fragment.parse()?;
    if !config.contains_key("ucdn") {
        add_missing(&mut config, HOST.parse()?);
    }
    add_missing(&mut config, AROUND.parse()?);
    let zones = zones(&config);
    add_missing(&mut config, format!("zone = [{zones}]").parse()?);

    let authority = Authority::new()?;
    let files = Files {
        dir,
        identity: authority.server(&["video.ucdn.example"])?,
        authority,
    };
    let mut config = Value::Table(config);
    files.provide("", &mut config)?;
    Ok(toml::to_string(&config)?)
}

pub fn signed_zones(config: &str) -> Result<Vec<String>> {
    let config: Table = config.parse()?;
    let zones = config.get("zone").and_then(Value::as_array).into_iter();
    let signed = zones.flatten().filter(|zone| zone.get("dnssec").is_some());
    let names = signed.filter_map(|zone| zone.get("name")?.as_str());
    Ok(names.map(str::to_owned).collect())
}

fn add_missing(config: &mut Table, more: Table) {
    for (key, value) in more {
        match (config.get_mut(&key), value) {
            (Some(Value::Table(table)), Value::Table(more)) => add_missing(table, more),
            (Some(_), _) => {}
            (None, value) => drop(config.insert(key, value)),
        }
    }
}

/// One for the last two labels of each name that must be in a zone.
fn zones(config: &Table) -> String {
    let names = [("host", "name"), ("ucdn", "dns-target")]
        .into_iter()
        .flat_map(|(list, key)| {
            let items = config
                .get(list)
                .and_then(Value::as_array)
                .into_iter()
                .flatten();
            items.filter_map(move |item| item.get(key)?.as_str())
        });
    let zone = |name: &str| {
        let start = name
            .rmatch_indices('.')
            .nth(1)
            .map_or(0, |(dot, _)| dot + 1);
        format!(
            "{{ name = '{}', nameservers = ['ns.example.net'] }},",
            &name[start..]
        )
    };
    names
        .map(zone)
        .collect::<BTreeSet<_>>()
        .into_iter()
        .collect()
}

struct Files<'a> {
    dir: &'a Path,
    authority: Authority,
    identity: Identity,
}

impl Files<'_> {
    /// Writes each file that is named into the scratch folder, and points the key there.
    fn provide(&self, key: &str, value: &mut Value) -> Result<()> {
        match value {
            Value::Table(table) => (table.iter_mut())
                .try_for_each(|(name, value)| self.provide(&format!("{key}.{name}"), value)),
            Value::Array(items) => items
                .iter_mut()
                .try_for_each(|item| self.provide(key, item)),
            Value::String(path) => {
                if let Some(content) = self.content(key) {
                    *path = path.replace(['/', '.'], "_");
                    fs::write(self.dir.join(path), content)?;
                }
                Ok(())
            }
            _ => Ok(()),
        }
    }

    fn content(&self, key: &str) -> Option<String> {
        let mut parts = key.rsplit('.');
        Some(match (parts.next()?, parts.next()?) {
            ("certificate", _) => self.identity.certificate.clone(),
            ("key", _) => self.identity.key.clone(),
            ("ca" | "client-ca", _) => self.authority.pem(),
            ("token-file" | "password-file" | "secret-file", _) => {
                format!("{:032x}\n", fastrand::u128(..))
            }
            ("tsig-file", _) => "key k { algorithm hmac-sha256; secret \"AAAA\"; };".into(),
            ("file", "fci") => fci::advertisement([fci::redirect("cache.example.net")]),
            ("advertisement", _) => r#"{"capabilities": []}"#.into(),
            ("file", "metadata") => r#"{"hosts": []}"#.into(),
            ("file", "zone") => "@ 60 IN SOA ns.example.net. a.example.net. 1 2 3 4 5\n\
                                 @ 60 IN NS ns.example.net.\n"
                .into(),
            // A geofeed stands in for any database, as the file has lost its extension.
            ("databases", _) => "198.51.100.0/24,FR,,,\n".into(),
            _ => return None,
        })
    }
}
