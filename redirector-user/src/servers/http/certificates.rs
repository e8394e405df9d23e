//! The redirector's certificates, chosen by SNI and read again when their files change.

use std::sync::Arc;

use anyhow::Context;
use arc_swap::ArcSwap;
use foldhash::HashMap;
use redirector_routing::config::{Config, http::Certificate};
use rustls::{
    ServerConfig,
    server::{ClientHello, ResolvesServerCert},
    sign::CertifiedKey,
};

use crate::{
    live::PerConfig,
    transport::{
        Reloading,
        tls::{PROVIDER, certificates, private_key},
    },
};

pub struct Certificates {
    files: PerConfig<Reloading<ServerConfig>>,
    /// For when the files of a new configuration have broken since they were checked.
    last_good: ArcSwap<ServerConfig>,
}

impl Certificates {
    pub fn new(config: &Arc<Config>) -> anyhow::Result<Self> {
        let files = PerConfig::new(|config| {
            let http = config.http.iter();
            let pairs: Vec<_> = http.flat_map(|http| http.certificates.clone()).collect();
            let paths = pairs.iter().flat_map(|pair| [&pair.certificate, &pair.key]);
            Reloading::new(paths.cloned().collect(), move || {
                // A reload has taken TLS out, but its addresses are served until the restart.
                anyhow::ensure!(!pairs.is_empty(), "there are no certificates");
                server_config(&pairs)
            })
        });
        let last_good = ArcSwap::new(files.get(config).get()?);
        Ok(Self { files, last_good })
    }

    pub fn current(&self, config: &Arc<Config>) -> Arc<ServerConfig> {
        match self.files.get(config).get() {
            Ok(good) if !Arc::ptr_eq(&good, &self.last_good.load()) => self.last_good.store(good),
            _ => {}
        }
        self.last_good.load_full()
    }
}

pub fn server_config<'a>(
    pairs: impl IntoIterator<Item = &'a Certificate>,
) -> anyhow::Result<ServerConfig> {
    let mut resolver = ByName::default();
    for Certificate { certificate, key } in pairs {
        let (chain, secret) = (certificates(certificate)?, private_key(key)?);
        resolver
            .add(CertifiedKey::from_der(chain, secret, &PROVIDER))
            .with_context(|| {
                let (certificate, key) = (certificate.display(), key.display());
                format!("cannot use the certificate {certificate} with the key {key}")
            })?;
    }
    let mut config = ServerConfig::builder_with_provider(PROVIDER.clone())
        .with_safe_default_protocol_versions()?
        .with_no_client_auth()
        .with_cert_resolver(Arc::new(resolver));
    config.alpn_protocols = vec![b"h2".to_vec(), b"http/1.1".to_vec()];
    // With tickets, any number of clients can resume, and the server keeps nothing for them.
    config.ticketer = rustls::crypto::ring::Ticketer::new()?;
    Ok(config)
}

#[derive(Debug, Default)]
struct ByName {
    /// By each DNS name in lower case, wildcards as they are written.
    names: HashMap<String, Vec<Arc<CertifiedKey>>>,
    first: Option<Arc<CertifiedKey>>,
}

impl ByName {
    fn add(&mut self, key: Result<CertifiedKey, rustls::Error>) -> anyhow::Result<()> {
        let key = Arc::new(key?);
        let leaf = webpki::EndEntityCert::try_from(key.end_entity_cert()?);
        for name in leaf.map_err(anyhow::Error::msg)?.valid_dns_names() {
            let keys = self.names.entry(name.to_ascii_lowercase()).or_default();
            keys.push(Arc::clone(&key));
        }
        self.first.get_or_insert(key);
        Ok(())
    }
}

impl ResolvesServerCert for ByName {
    fn resolve(&self, hello: ClientHello<'_>) -> Option<Arc<CertifiedKey>> {
        let name = hello.server_name().unwrap_or_default();
        let name = name.trim_end_matches('.').to_ascii_lowercase();
        let wildcard = name
            .split_once('.')
            .map(|(_, parent)| format!("*.{parent}"));
        let mut keys = ([name].into_iter().chain(wildcard))
            .filter_map(|name| self.names.get(&name))
            .flatten();
        let usable = keys.find(|key| key.key.choose_scheme(hello.signature_schemes()).is_some());
        usable.or(self.first.as_ref()).cloned()
    }
}
