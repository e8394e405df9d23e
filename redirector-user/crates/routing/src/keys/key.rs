//! One key pair, and its signatures.

use std::fmt;

use anyhow::{Result, anyhow, bail, ensure};
use redirector_cdni::base::name::Name;
use ring::{
    digest::{SHA256, digest},
    rand::SystemRandom,
    rsa,
    signature::{ECDSA_P256_SHA256_FIXED_SIGNING, EcdsaKeyPair, Ed25519KeyPair, RSA_PKCS1_SHA256},
};

use super::fields::Fields;

const RSASHA256: u8 = 8;
pub(super) const ECDSAP256SHA256: u8 = 13;
const ED25519: u8 = 15;

/// RFC 4034 §2.1.1, §2.1.2
pub(super) const ZONE_KEY: u16 = 256;
pub(super) const SEP: u16 = 1;
pub(super) const PROTOCOL: u8 = 3;
/// RFC 4509 §5
const DIGEST_SHA256: u8 = 2;

const MISMATCH: &str = "its private and public parts do not belong together; restore both files";

pub struct Key {
    /// At least the four bytes before the public key.
    dnskey: Vec<u8>,
    tag: u16,
    pair: Pair,
}

enum Pair {
    Rsa(rsa::KeyPair),
    Ecdsa(EcdsaKeyPair),
    Ed25519(Ed25519KeyPair),
}

impl Key {
    pub(super) fn new(flags: u16, algorithm: u8, public: &[u8], private: Fields) -> Result<Self> {
        ensure!(
            flags & !SEP == ZONE_KEY,
            "its flags are {flags}; only 256 and 257 are supported, so no revoked key (RFC 5011)"
        );
        let pair = match algorithm {
            RSASHA256 => Pair::Rsa(rsa_pair(public, private)?),
            ECDSAP256SHA256 => Pair::Ecdsa(ecdsa_pair(public, private)?),
            ED25519 => {
                let seed = private.bytes("PrivateKey")?;
                let pair = Ed25519KeyPair::from_seed_and_public_key(&seed, public);
                Pair::Ed25519(pair.map_err(|_| anyhow!(MISMATCH))?)
            }
            _ => bail!("its algorithm is {algorithm}; roll over to 13, 15 or 8"),
        };
        let dnskey = [&flags.to_be_bytes(), &[PROTOCOL, algorithm], public].concat();
        let tag = tag(&dnskey);
        let key = Self { dnskey, tag, pair };
        // Some of RSA's numbers are only checked by use.
        key.sign(b"").map_err(|_| anyhow!(MISMATCH))?;
        Ok(key)
    }

    pub fn tag(&self) -> u16 {
        self.tag
    }

    pub fn algorithm(&self) -> u8 {
        self.dnskey[3]
    }

    /// Whether it is a secure entry point: one that the parent's DS records may name.
    pub fn is_sep(&self) -> bool {
        u16::from(self.dnskey[1]) & SEP != 0
    }

    /// The RDATA of its DNSKEY record.
    pub fn dnskey(&self) -> &[u8] {
        &self.dnskey
    }

    /// The RDATA of its DS record, with SHA-256 (RFC 4034 §5.1).
    pub fn ds(&self, zone: &Name) -> Vec<u8> {
        let hash = digest(&SHA256, &[zone.wire(), &self.dnskey].concat());
        let kind = [self.algorithm(), DIGEST_SHA256];
        [&self.tag.to_be_bytes(), &kind, hash.as_ref()].concat()
    }

    /// The signature as an RRSIG holds it.
    pub fn sign(&self, data: &[u8]) -> Result<Vec<u8>> {
        let random = SystemRandom::new();
        let signature = match &self.pair {
            Pair::Rsa(pair) => {
                let mut signature = vec![0; pair.public().modulus_len()];
                let signed = pair.sign(&RSA_PKCS1_SHA256, &random, data, &mut signature);
                signed.map(|()| signature)
            }
            Pair::Ecdsa(pair) => pair.sign(&random, data).map(|it| it.as_ref().to_vec()),
            Pair::Ed25519(pair) => Ok(pair.sign(data).as_ref().to_vec()),
        };
        signature.map_err(|_| anyhow!("cannot sign with the key {}", self.tag))
    }
}

impl PartialEq for Key {
    fn eq(&self, other: &Self) -> bool {
        self.dnskey == other.dnskey
    }
}

impl fmt::Debug for Key {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Key({}, algorithm {})", self.tag, self.algorithm())
    }
}

/// RFC 4034 appendix B
fn tag(dnskey: &[u8]) -> u16 {
    let shifted = dnskey.iter().zip([8, 0].into_iter().cycle());
    let sum: u64 = shifted.map(|(&byte, by)| u64::from(byte) << by).sum();
    (sum + (sum >> 16)) as u16
}

fn ecdsa_pair(public: &[u8], private: Fields) -> Result<EcdsaKeyPair> {
    // BIND drops leading zeros.
    let scalar = private.bytes("PrivateKey")?;
    let scalar = [vec![0; 32usize.saturating_sub(scalar.len())], scalar].concat();
    // RFC 6605 §4 leaves out the byte that marks an uncompressed point.
    let point = [&[4], public].concat();
    let (kind, random) = (&ECDSA_P256_SHA256_FIXED_SIGNING, SystemRandom::new());
    EcdsaKeyPair::from_private_key_and_public_key(kind, &scalar, &point, &random)
        .map_err(|_| anyhow!(MISMATCH))
}

fn rsa_pair(public: &[u8], private: Fields) -> Result<rsa::KeyPair> {
    // RFC 3110 §2
    let parts = match public {
        [0, high, low, rest @ ..] => {
            rest.split_at_checked(u16::from_be_bytes([*high, *low]).into())
        }
        [length, rest @ ..] => rest.split_at_checked((*length).into()),
        [] => None,
    };
    let (e, n) = parts.ok_or_else(|| anyhow!("its public key is cut short"))?;
    let bits = (n.first()).map_or(0, |top| n.len() * 8 - top.leading_zeros() as usize);
    ensure!(
        [2048, 3072, 4096].contains(&bits),
        "it has {bits} bits, and RSA keys need 2048, 3072 or 4096; \
         roll over to one from `dnssec-keygen -a RSASHA256 -b 2048` before this router signs the zone"
    );
    ensure!(
        (3..=5).contains(&e.len()),
        "its exponent is not supported; roll over to a key with 65537"
    );
    let components = rsa::KeyPairComponents {
        public_key: rsa::PublicKeyComponents { n, e },
        d: private.bytes("PrivateExponent")?,
        p: private.bytes("Prime1")?,
        q: private.bytes("Prime2")?,
        dP: private.bytes("Exponent1")?,
        dQ: private.bytes("Exponent2")?,
        qInv: private.bytes("Coefficient")?,
    };
    rsa::KeyPair::from_components(&components).map_err(|_| anyhow!(MISMATCH))
}
