//! Which peer a request comes from.

use std::path::Path;

use anyhow::{Context, bail};
use http::HeaderValue;
use redirector_routing::config::{Config, tls::PeerTls};
use rustls::pki_types::CertificateDer;

use crate::transport::{Token, tls::has_name};

/// A CDN that is both upstream and downstream of us may use one credential for both.
#[derive(Clone, Debug, PartialEq)]
pub struct Caller {
    pub dcdn: Option<String>,
    pub ucdn: Option<String>,
}

impl Caller {
    pub fn is_stranger(&self) -> bool {
        self.dcdn.is_none() && self.ucdn.is_none()
    }
}

pub struct Gate {
    dcdns: Vec<Peer>,
    ucdns: Vec<Peer>,
}

struct Peer {
    name: String,
    token: Option<Token>,
    client_name: Option<String>,
}

impl Gate {
    pub fn new(config: &Config) -> Self {
        let peer = |name: &str, token: Option<&Path>, tls: &PeerTls| Peer {
            name: name.to_owned(),
            token: token.map(Token::new),
            client_name: tls.client_name.clone(),
        };
        let dcdns = config.dcdns.iter().filter(|dcdn| !dcdn.surrogate);
        let ucdns = config.ucdns.iter();
        Self {
            dcdns: (dcdns.map(|it| peer(&it.name, it.token_file.as_deref(), &it.tls))).collect(),
            ucdns: (ucdns.map(|it| peer(&it.name, it.token_file.as_deref(), &it.tls))).collect(),
        }
    }

    /// Fails if a token cannot be read, or would not tell two peers apart.
    pub fn check(&self) -> anyhow::Result<()> {
        for (role, peers) in [("dCDN", &self.dcdns), ("uCDN", &self.ucdns)] {
            let mut owners = foldhash::HashMap::default();
            for Peer {
                name,
                token,
                client_name,
            } in peers
            {
                let Some(token) = token else { continue };
                let token = token.reveal().with_context(|| format!("{role} {name}"))?;
                if let Some(other) = owners.insert((token, client_name), name) {
                    bail!("the {role}s {other} and {name} have the same token; give each its own");
                }
            }
        }
        Ok(())
    }

    pub fn identify(
        &self,
        authorization: Option<&HeaderValue>,
        certificate: Option<&CertificateDer<'_>>,
    ) -> Caller {
        // Every peer is tried, and credentials that fit two stand for neither.
        let only_match = |peers: &[Peer]| {
            let matching = peers
                .iter()
                .filter(|peer| peer.is(authorization, certificate));
            match matching.collect::<Vec<_>>()[..] {
                [only] => Some(only.name.clone()),
                _ => None,
            }
        };
        Caller {
            dcdn: only_match(&self.dcdns),
            ucdn: only_match(&self.ucdns),
        }
    }
}

impl Peer {
    /// A peer must show each credential that it is configured with, and one with none cannot call.
    fn is(
        &self,
        authorization: Option<&HeaderValue>,
        certificate: Option<&CertificateDer<'_>>,
    ) -> bool {
        let by_token = (self.token.as_ref())
            .map(|token| authorization.is_some_and(|header| token.matches(header)));
        let by_certificate = (self.client_name.as_ref())
            .map(|name| certificate.is_some_and(|certificate| has_name(certificate, name)));
        match (by_token, by_certificate) {
            (None, None) => false,
            (one, other) => one.unwrap_or(true) && other.unwrap_or(true),
        }
    }
}
