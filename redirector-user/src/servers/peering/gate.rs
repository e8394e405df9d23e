//! Which peer a request comes from.

use std::{collections::BTreeSet, path::Path, sync::Arc};

use anyhow::{Context, bail};
use http::HeaderValue;
use redirector_routing::config::{Config, tls::PeerTls};
use rustls::pki_types::CertificateDer;

use crate::transport::{Authority, Token, tls::has_name};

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

/// What a request comes with.
pub struct Credentials {
    pub authorization: Option<HeaderValue>,
    pub chain: Option<Arc<[CertificateDer<'static>]>>,
}

pub struct Gate {
    /// The listener's, for the peers that have none of their own.
    authority: Option<Authority>,
    dcdns: Vec<Peer>,
    ucdns: Vec<Peer>,
}

struct Peer {
    name: String,
    token: Option<Token>,
    client_name: Option<String>,
    authority: Option<Authority>,
}

impl Gate {
    pub fn new(config: &Config) -> Self {
        let peer = |name: &str, token: Option<&Path>, tls: &PeerTls| Peer {
            name: name.to_owned(),
            token: token.map(Token::revocable),
            client_name: tls.client_name.clone(),
            authority: tls.client_ca.as_deref().map(Authority::new),
        };
        let dcdns = config.dcdns.iter().filter(|dcdn| !dcdn.surrogate);
        let ucdns = config.ucdns.iter();
        let tls = config.peering.as_ref().and_then(|it| it.tls.as_ref());
        Self {
            authority: tls
                .and_then(|tls| tls.client_ca.as_deref())
                .map(Authority::new),
            dcdns: (dcdns.map(|it| peer(&it.name, it.token_file.as_deref(), &it.tls))).collect(),
            ucdns: (ucdns.map(|it| peer(&it.name, it.token_file.as_deref(), &it.tls))).collect(),
        }
    }

    /// Fails if a token or an authority cannot be read, or a token would not tell two peers apart.
    pub fn check(&self) -> anyhow::Result<()> {
        self.check_authorities()?;
        for (role, peers) in [("dCDN", &self.dcdns), ("uCDN", &self.ucdns)] {
            let mut owners = foldhash::HashMap::default();
            for Peer {
                name,
                token,
                client_name,
                ..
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

    pub fn check_authorities(&self) -> anyhow::Result<()> {
        let own = self.peers().filter_map(|peer| peer.authority.as_ref());
        let mut all = self.authority.iter().chain(own);
        all.try_for_each(|authority| authority.size().map(drop))
    }

    /// Any authority of a bundle can sign any name, so one partner's could speak for another.
    pub fn warning(&self) -> Option<String> {
        let size = self.authority.as_ref()?.size().ok()?;
        let sharing =
            (self.peers()).filter(|it| it.authority.is_none() && it.client_name.is_some());
        let names: BTreeSet<_> = sharing.clone().map(|it| &it.client_name).collect();
        let exposed = sharing.filter(|peer| peer.token.is_none());
        let exposed: Vec<_> = exposed.map(|peer| peer.name.as_str()).collect();
        (size > 1 && names.len() > 1 && !exposed.is_empty()).then(|| {
            format!(
                "peers are told apart only by name, and each of the {size} authorities in \
                 peering.tls.client-ca can sign any name; give each of these its own tls.client-ca: {}",
                exposed.join(", ")
            )
        })
    }

    pub fn identify(&self, credentials: &Credentials) -> Caller {
        // Every peer is tried, and credentials that fit two stand for neither.
        let only_match = |peers: &[Peer]| {
            let matching = peers.iter().filter(|peer| self.fit(credentials, peer));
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

    /// Whether credentials still stand for a caller. It costs less than trying every peer.
    pub fn confirms(&self, credentials: &Credentials, caller: &Caller) -> bool {
        let roles = [(&caller.dcdn, &self.dcdns), (&caller.ucdn, &self.ucdns)];
        roles.into_iter().all(|(name, peers)| {
            let is_it =
                |name: &String, peer: &Peer| peer.name == *name && self.fit(credentials, peer);
            (name.as_ref()).is_none_or(|name: &String| peers.iter().any(|peer| is_it(name, peer)))
        })
    }

    /// A peer must show each credential that it is configured with, and one with none cannot call.
    fn fit(&self, credentials: &Credentials, peer: &Peer) -> bool {
        let authorization = credentials.authorization.as_ref();
        let by_token = (peer.token.as_ref())
            .map(|token| authorization.is_some_and(|header| token.matches(header)));
        let chain = credentials.chain.as_deref().unwrap_or_default();
        let authority = peer.authority.as_ref().or(self.authority.as_ref());
        let by_certificate = peer.client_name.as_ref().map(|name| {
            chain.first().is_some_and(|own| has_name(own, name))
                && authority.is_some_and(|authority| authority.vouches_for(chain))
        });
        match (by_token, by_certificate) {
            (None, None) => false,
            (one, other) => one.unwrap_or(true) && other.unwrap_or(true),
        }
    }

    fn peers(&self) -> impl Iterator<Item = &Peer> + Clone {
        self.dcdns.iter().chain(&self.ucdns)
    }
}
