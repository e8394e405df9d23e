//! An RRSIG record's data (RFC 4034 §3.1).

use std::sync::Arc;

use domain::base::iana::Rtype;

/// Stands for a key and all that it signed, bar the times.
pub type Digest = [u8; 16];

const EXPIRATION: usize = 8;
const INCEPTION: usize = 12;
/// The fields before the signer's name.
const FIXED: usize = 18;

/// A digest, and then the data.
#[derive(Clone, Debug)]
pub struct Signature(Arc<[u8]>);

impl Signature {
    /// Takes what [`Self::as_bytes`] gave.
    pub fn from_bytes(bytes: &[u8]) -> Option<Self> {
        (bytes.len() > size_of::<Digest>() + FIXED).then(|| Self(bytes.into()))
    }

    pub fn as_bytes(&self) -> &[u8] {
        &self.0
    }

    pub fn digest(&self) -> Digest {
        self.0.first_chunk().copied().unwrap_or_default()
    }

    pub fn data(&self) -> &[u8] {
        &self.0[size_of::<Digest>()..]
    }

    pub fn inception(&self) -> u64 {
        self.time(INCEPTION)
    }

    pub fn expiration(&self) -> u64 {
        self.time(EXPIRATION)
    }

    /// Appends all of the record that follows its owner.
    pub fn write(&self, ttl: u32, out: &mut Vec<u8>) {
        write_after_owner(Rtype::RRSIG, ttl, self.data(), out);
    }

    fn time(&self, at: usize) -> u64 {
        let field = self.data()[at..].first_chunk().copied();
        u32::from_be_bytes(field.unwrap_or_default()).into()
    }
}

pub fn write_after_owner(rtype: Rtype, ttl: u32, data: &[u8], out: &mut Vec<u8>) {
    out.extend(rtype.to_int().to_be_bytes());
    out.extend([0, 1]);
    out.extend(ttl.to_be_bytes());
    out.extend((data.len() as u16).to_be_bytes());
    out.extend_from_slice(data);
}
