//! Makes a key that signs everything: algorithm 13, with the SEP flag.

use anyhow::{Context, Result, anyhow};
use domain::utils::base64;
use redirector_cdni::base::name::Name;
use ring::{
    rand::SystemRandom,
    signature::{ECDSA_P256_SHA256_FIXED_SIGNING, EcdsaKeyPair, KeyPair},
};

use super::{
    fields::write_time,
    files,
    key::{ECDSAP256SHA256, PROTOCOL, SEP, ZONE_KEY},
};

/// So that a node whose clock is behind takes the key too.
const BACKDATING: u64 = 3600;
/// A parent may turn validation on once it sees CDS (RFC 8078 §3.3), so there is time to try things.
const SYNC_DELAY: u64 = 7 * 86_400;

/// The texts of a new key's files.
pub struct NewKey {
    /// Their name, without `.key` or `.private`.
    pub stem: String,
    pub public: String,
    pub private: String,
    /// When its CDS and CDNSKEY records appear.
    pub sync_publish: u64,
}

impl NewKey {
    pub fn generate(zone: &Name, now: u64) -> Result<Self> {
        let (kind, random) = (&ECDSA_P256_SHA256_FIXED_SIGNING, SystemRandom::new());
        let failed = || anyhow!("cannot make a key, as the kernel gives no random numbers");
        let document = EcdsaKeyPair::generate_pkcs8(kind, &random).map_err(|_| failed())?;
        let pair =
            EcdsaKeyPair::from_pkcs8(kind, document.as_ref(), &random).map_err(|_| failed())?;
        // In an ECPrivateKey, version 1 and then 32 octets (RFC 5915 §3).
        let mut places = document.as_ref().windows(5 + 32);
        let scalar = places.find_map(|it| it.strip_prefix(&[2, 1, 1, 4, 32]));
        let scalar = base64::encode_string(scalar.context("the new key has no private part")?);
        let point = base64::encode_string(&pair.public_key().as_ref()[1..]);

        let (start, sync_publish) = (now.saturating_sub(BACKDATING), now + SYNC_DELAY);
        let times = [
            ("Created", now),
            ("Publish", start),
            ("Activate", start),
            ("SyncPublish", sync_publish),
        ];
        let times = times
            .map(|(name, time)| format!("{name}: {}\n", write_time(time)))
            .concat();
        let public = format!(
            "{zone}. IN DNSKEY {} {PROTOCOL} {ECDSAP256SHA256} {point}\n",
            ZONE_KEY | SEP
        );
        let private = format!(
            "Private-key-format: v1.3\nAlgorithm: {ECDSAP256SHA256} (ECDSAP256SHA256)\nPrivateKey: {scalar}\n{times}"
        );
        Ok(Self {
            stem: files::stem(zone, &files::parse(zone, &public, &private, "")?.key),
            public,
            private,
            sync_publish,
        })
    }
}

#[cfg(any(test, feature = "testing"))]
impl super::Keys {
    /// One key that is always active, and always has its CDS.
    pub fn generated(zone: &Name) -> Self {
        let new = NewKey::generate(zone, 0).unwrap();
        let mut timed = files::parse(zone, &new.public, &new.private, "").unwrap();
        timed.timing.synced.start = 0;
        Self {
            zone: zone.clone(),
            all: vec![timed],
        }
    }
}
