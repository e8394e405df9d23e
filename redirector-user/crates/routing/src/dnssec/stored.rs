//! Signatures from before a restart.

use anyhow::{Context, Result};
use foldhash::HashMap;

use crate::zone::{Digest, Signature};

#[derive(Debug, Default)]
pub struct Stored(HashMap<Digest, Signature>);

/// Each follows its length, in two bytes.
pub fn export<'a>(signatures: impl Iterator<Item = &'a Signature>) -> Vec<u8> {
    let mut bytes = Vec::new();
    for signature in signatures.map(Signature::as_bytes) {
        bytes.extend((signature.len() as u16).to_be_bytes());
        bytes.extend_from_slice(signature);
    }
    bytes
}

impl Stored {
    /// Adds what a zone exported.
    pub fn import(&mut self, mut bytes: &[u8]) -> Result<()> {
        while !bytes.is_empty() {
            let first = bytes.split_first_chunk().and_then(|(length, rest)| {
                let (first, rest) = rest.split_at_checked(u16::from_be_bytes(*length).into())?;
                bytes = rest;
                Signature::from_bytes(first)
            });
            let signature = first.context("a signature is cut short")?;
            self.0.insert(signature.digest(), signature);
        }
        Ok(())
    }

    pub(super) fn get(&self, digest: &Digest) -> Option<Signature> {
        self.0.get(digest).cloned()
    }
}
