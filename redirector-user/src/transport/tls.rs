//! TLS configurations that follow their files.

use std::{
    path::{Path, PathBuf},
    sync::{Arc, LazyLock},
};

use anyhow::{Context, ensure};
use redirector_routing::{
    config::tls::{PeerTls, ServerTls},
    file::read_text,
};
use rustls::{
    ClientConfig, RootCertStore, ServerConfig,
    crypto::CryptoProvider,
    pki_types::{CertificateDer, PrivateKeyDer, pem::PemObject},
    server::{ClientCertVerifierBuilder, WebPkiClientVerifier},
};

use super::reloading::{Reloading, is_removed};

#[allow(
    deprecated,
    reason = "ring has no post-quantum key exchange, but is simple to build"
)]
pub static PROVIDER: LazyLock<Arc<CryptoProvider>> =
    LazyLock::new(|| Arc::new(rustls::crypto::ring::default_provider()));

/// A listener's side of TLS.
pub struct Acceptor(Reloading<ServerConfig>);

impl Acceptor {
    /// Reads the files. `alpn` is such as `&["h2", "http/1.1"]`.
    ///
    /// A client certificate must be from `client-ca` or one of `more_authorities`, but is not
    /// demanded: other peers come with tokens.
    pub fn new(
        tls: &ServerTls,
        more_authorities: &[PathBuf],
        alpn: &'static [&'static str],
    ) -> anyhow::Result<Self> {
        let (tls, more) = (tls.clone(), more_authorities.to_vec());
        let paths = [&tls.certificate, &tls.key].into_iter();
        let paths = paths.chain(&tls.client_ca).chain(&more).cloned().collect();
        let config = Reloading::new(paths, move || server_config(&tls, &more, alpn));
        config.get()?;
        Ok(Self(config))
    }

    /// What to accept the next connection with.
    pub fn current(&self) -> anyhow::Result<Arc<ServerConfig>> {
        self.0.get()
    }
}

pub(super) fn client_verifier(roots: Arc<RootCertStore>) -> ClientCertVerifierBuilder {
    WebPkiClientVerifier::builder_with_provider(roots, PROVIDER.clone())
}

fn server_config(tls: &ServerTls, more: &[PathBuf], alpn: &[&str]) -> anyhow::Result<ServerConfig> {
    let mut all = RootCertStore::empty();
    for path in tls
        .client_ca
        .iter()
        .chain(more)
        .filter(|it| !is_removed(it))
    {
        all.roots.extend_from_slice(&roots(path)?.roots);
    }
    let verifier = match (all.is_empty(), more) {
        (true, _) => WebPkiClientVerifier::no_client_auth(),
        (_, []) => client_verifier(all.into())
            .allow_unauthenticated()
            .build()?,
        // The hints would tell any caller who our partners are.
        _ => (client_verifier(all.into()).clear_root_hint_subjects())
            .allow_unauthenticated()
            .build()?,
    };
    let mut config = ServerConfig::builder_with_provider(PROVIDER.clone())
        .with_safe_default_protocol_versions()?
        .with_client_cert_verifier(verifier)
        .with_single_cert(certificates(&tls.certificate)?, private_key(&tls.key)?)
        .with_context(|| mismatch(&tls.certificate, &tls.key))?;
    config.alpn_protocols = alpn.iter().map(|name| name.as_bytes().to_vec()).collect();
    Ok(config)
}

/// Whether a verified client certificate has a peer's `client-name` as a DNS or URI name.
///
/// A wildcard is compared as text, so that one certificate cannot speak for several peers.
pub fn has_name(certificate: &CertificateDer<'_>, client_name: &str) -> bool {
    webpki::EndEntityCert::try_from(certificate).is_ok_and(|certificate| {
        let mut names = certificate.valid_dns_names();
        names.any(|name| name.eq_ignore_ascii_case(client_name))
            || certificate.valid_uri_names().any(|uri| uri == client_name)
    })
}

/// The files that [`client_config`] reads.
pub fn client_files(tls: &PeerTls) -> Vec<PathBuf> {
    let paths = [&tls.ca, &tls.certificate, &tls.key];
    paths.into_iter().flatten().cloned().collect()
}

/// The caller's side of TLS, from the files as they are now.
pub fn client_config(tls: &PeerTls) -> anyhow::Result<ClientConfig> {
    let roots = tls
        .ca
        .as_deref()
        .map_or_else(|| Ok(system_roots()), roots)?;
    let builder = ClientConfig::builder_with_provider(PROVIDER.clone())
        .with_safe_default_protocol_versions()?
        .with_root_certificates(roots);
    let (Some(certificate), Some(key)) = (&tls.certificate, &tls.key) else {
        return Ok(builder.with_no_client_auth());
    };
    builder
        .with_client_auth_cert(certificates(certificate)?, private_key(key)?)
        .with_context(|| mismatch(certificate, key))
}

fn system_roots() -> Arc<RootCertStore> {
    static ROOTS: LazyLock<Arc<RootCertStore>> = LazyLock::new(|| {
        let mut roots = RootCertStore::empty();
        roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
        Arc::new(roots)
    });
    ROOTS.clone()
}

pub(super) fn roots(path: &Path) -> anyhow::Result<Arc<RootCertStore>> {
    let mut roots = RootCertStore::empty();
    for certificate in certificates(path)? {
        roots
            .add(certificate)
            .with_context(|| format!("cannot use {} as an authority", path.display()))?;
    }
    Ok(Arc::new(roots))
}

pub fn certificates(path: &Path) -> anyhow::Result<Vec<CertificateDer<'static>>> {
    let read = || {
        let pem = read_text(path)?;
        let chain: Result<Vec<_>, _> = CertificateDer::pem_slice_iter(pem.as_bytes()).collect();
        let chain = chain.unwrap_or_default();
        ensure!(!chain.is_empty(), "it holds no whole certificate in PEM");
        Ok(chain)
    };
    read().with_context(|| format!("cannot read the certificates in {}", path.display()))
}

// The parser's errors are dropped, as they quote the file.
pub fn private_key(path: &Path) -> anyhow::Result<PrivateKeyDer<'static>> {
    let read = || {
        PrivateKeyDer::from_pem_slice(read_text(path)?.as_bytes())
            .ok()
            .context("it holds no unencrypted private key in PEM")
    };
    read().with_context(|| format!("cannot read the key in {}", path.display()))
}

fn mismatch(certificate: &Path, key: &Path) -> String {
    format!(
        "cannot use the certificate {} with the key {}",
        certificate.display(),
        key.display()
    )
}

#[cfg(test)]
mod tests {
    use super::*;

    fn identity(name: &str) -> rcgen::CertifiedKey<rcgen::KeyPair> {
        rcgen::generate_simple_self_signed([name.to_owned()]).unwrap()
    }

    #[test]
    fn a_wildcard_certificate_is_no_peer_in_particular() {
        assert!(has_name(identity("a.example").cert.der(), "A.example"));
        assert!(!has_name(identity("a.example").cert.der(), "b.example"));
        assert!(!has_name(identity("*.x.example").cert.der(), "a.x.example"));
    }

    #[test]
    fn a_key_of_another_certificate_is_named() {
        let folder = tempfile::tempdir().unwrap();
        let tls = ServerTls {
            certificate: folder.path().join("a.pem"),
            key: folder.path().join("b.key"),
            client_ca: None,
        };
        std::fs::write(&tls.certificate, identity("a.example").cert.pem()).unwrap();
        std::fs::write(&tls.key, identity("b.example").signing_key.serialize_pem()).unwrap();
        let error = Acceptor::new(&tls, &[], &[]).err().unwrap().to_string();
        assert!(
            error.contains("a.pem") && error.contains("b.key"),
            "{error}"
        );
    }
}
