//! The authorities in a `client-ca` file, as judges of the clients that are already connected.

use std::{
    path::Path,
    sync::{Arc, Mutex},
    time::{Duration, Instant},
};

use redirector_cdni::base::lock;
use rustls::{
    pki_types::{CertificateDer, UnixTime},
    server::danger::ClientCertVerifier,
};

use super::{reloading::Reloading, tls};

/// Checking signatures takes longer than most requests, so good certificates are remembered.
const REMEMBERED: usize = 1024;
const REMEMBERED_FOR: Duration = Duration::from_secs(60);

/// It follows its file. Without the file, it vouches for nobody.
pub struct Authority(Reloading<Judge>);

struct Judge {
    verifier: Arc<dyn ClientCertVerifier>,
    /// How many certificates the file has.
    size: usize,
    good: Mutex<foldhash::HashMap<Vec<u8>, Instant>>,
}

impl Authority {
    pub fn new(path: &Path) -> Self {
        let path = path.to_owned();
        let judge = Reloading::new(vec![path.clone()], move || {
            let roots = tls::roots(&path)?;
            Ok(Judge {
                size: roots.len(),
                verifier: tls::client_verifier(roots).build()?,
                good: Mutex::default(),
            })
        });
        Self(judge.revocable())
    }

    /// How many authorities the file has, if it can be used.
    pub fn size(&self) -> anyhow::Result<usize> {
        Ok(self.0.get()?.size)
    }

    /// The handshake has proved that the client has the key of the chain's first certificate.
    pub fn vouches_for(&self, chain: &[CertificateDer<'_>]) -> bool {
        let (Ok(judge), Some((own, rest))) = (self.0.get(), chain.split_first()) else {
            return false;
        };
        let is_recent = |at: &Instant| at.elapsed() < REMEMBERED_FOR;
        if lock(&judge.good).get(&own[..]).is_some_and(is_recent) {
            return true;
        }
        let verified = (judge.verifier).verify_client_cert(own, rest, UnixTime::now());
        if verified.is_ok() {
            let mut good = lock(&judge.good);
            if good.len() >= REMEMBERED {
                good.clear();
            }
            good.insert(own.to_vec(), Instant::now());
        }
        verified.is_ok()
    }
}
