//! `[fleet]`: state shared between nodes.

use std::{
    net::IpAddr,
    path::{Path, PathBuf},
    time::Duration,
};

use serde::Deserialize;
use url::Url;

use super::{
    error::Invalid,
    tls::PeerTls,
    value::{Seconds, anchor},
};

#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(rename_all = "kebab-case", deny_unknown_fields)]
pub struct Fleet {
    pub nats: Vec<Url>,
    /// Starts the buckets' names, so that fleets can share a cluster.
    #[serde(default = "default_name")]
    pub name: String,
    /// This node's name; by default the host's.
    pub node: Option<String>,
    /// Copies of each bucket; by default three in a cluster, else one.
    pub replicas: Option<usize>,
    /// How long a silent node keeps the dCDNs that it follows.
    #[serde(default = "default_lease")]
    pub lease: Seconds,
    #[serde(default)]
    pub tls: PeerTls,
    /// Allows `nats://` beyond loopback.
    #[serde(default)]
    pub insecure: bool,
    /// A `.creds` file, with a JWT and its seed.
    pub credentials_file: Option<PathBuf>,
    pub nkey_file: Option<PathBuf>,
    pub token_file: Option<PathBuf>,
    pub user: Option<String>,
    pub password_file: Option<PathBuf>,
}

fn default_name() -> String {
    "redirector".into()
}

fn default_lease() -> Seconds {
    Seconds(Duration::from_secs(10))
}

impl Fleet {
    pub(super) fn finish(&mut self, folder: &Path) -> Result<(), Invalid> {
        self.tls.finish(folder, "fleet.tls")?;
        let secrets = [
            &mut self.credentials_file,
            &mut self.nkey_file,
            &mut self.token_file,
            &mut self.password_file,
        ];
        let secrets = secrets.into_iter().flatten();
        let secrets = secrets.map(|path| anchor(folder, path)).count();

        let plain_is_allowed = self.insecure || self.uses_tls();
        for (index, url) in self.nats.iter().enumerate() {
            check_url(url, plain_is_allowed)
                .map_err(|message| Invalid::new(format!("fleet.nats.{index}"), message))?;
        }
        let require = |holds: bool, key: &str, message: &str| match holds {
            true => Ok(()),
            false => Err(Invalid::new(format!("fleet.{key}"), message)),
        };
        require(!self.nats.is_empty(), "nats", "list one server or more")?;
        require(
            is_name(&self.name, "-_"),
            "name",
            "use up to 64 letters, digits, `-` and `_`",
        )?;
        require(
            self.node.as_ref().is_none_or(|node| is_name(node, "-_.")),
            "node",
            "use up to 64 letters, digits, `-`, `_` and `.`",
        )?;
        require(
            self.replicas.is_none_or(|count| (1..=5).contains(&count)),
            "replicas",
            "JetStream keeps from 1 to 5",
        )?;
        require(
            (1..=600).contains(&self.lease.0.as_secs()),
            "lease",
            "use from 1 to 600 seconds",
        )?;
        require(
            self.tls.client_name.is_none(),
            "tls.client-name",
            "this is for peers that call us",
        )?;
        require(
            self.user.is_some() == self.password_file.is_some(),
            "user",
            "give both `user` and `password-file`",
        )?;
        require(
            secrets <= 1,
            "nats",
            "give only one of `credentials-file`, `nkey-file`, `token-file` and `password-file`",
        )
    }

    pub fn uses_tls(&self) -> bool {
        self.tls != PeerTls::default() || self.nats.iter().any(|url| url.scheme() == "tls")
    }
}

fn check_url(url: &Url, plain_is_allowed: bool) -> Result<(), &'static str> {
    if !url.username().is_empty() || url.password().is_some() {
        return Err("a URL cannot hold credentials; use `user` and `password-file`");
    }
    let host = url.host_str().unwrap_or_default().trim_matches(['[', ']']);
    let loopback = host == "localhost" || host.parse().is_ok_and(|ip: IpAddr| ip.is_loopback());
    match url.scheme() {
        "nats" if !loopback && !plain_is_allowed => {
            Err("nats:// beyond loopback needs `insecure = true`; better, use tls://")
        }
        "nats" | "tls" if !host.is_empty() => Ok(()),
        _ => Err("write tls://HOST:PORT or nats://HOST:PORT"),
    }
}

fn is_name(name: &str, marks: &str) -> bool {
    let allowed = |c: char| c.is_ascii_alphanumeric() || marks.contains(c);
    (1..=64).contains(&name.len()) && name.chars().all(allowed)
}

#[cfg(test)]
mod tests {
    use crate::config::Config;

    #[test]
    fn a_fleet_that_would_expose_secrets_or_cannot_work_is_refused() {
        for (keys, expected) in [
            ("nats = []", "one server or more"),
            ("nats = ['nats://192.0.2.1']", "insecure = true"),
            ("nats = ['n.example:4222']", "write tls://"),
            ("nats = ['tls://a:sesame@n.example']", "credentials"),
            ("nats = ['nats://[::1]'], name = 'a.b'", "fleet.name"),
            ("nats = ['tls://n.example'], user = 'a'", "password-file"),
        ] {
            let host = "host = [{ name = 'v.cdn.example', dns-default = 'd.example' }]";
            let error = Config::example(&format!("{host}\nfleet = {{ {keys} }}")).unwrap_err();
            let error = error.to_string();
            assert!(
                error.contains(expected) && !error.contains("sesame"),
                "{error}"
            );
        }
    }
}
