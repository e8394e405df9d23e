//! The bytes of a record:
//!
//! ```text
//! redirector KIND FORMAT CRC-32 of the rest, in hex
//! one line of JSON
//! the body
//! ```
//!
//! The first three words keep their meaning in every format.

use serde::{Serialize, de::DeserializeOwned};

/// A sort of record, with the format that this release writes. It reads that and earlier ones.
#[derive(Clone, Copy, Debug)]
pub struct Kind {
    pub name: &'static str,
    pub format: u32,
    pub(super) vital: bool,
}

#[derive(Debug)]
pub struct Record<M> {
    pub meta: M,
    pub body: Vec<u8>,
}

#[derive(Debug, PartialEq, thiserror::Error)]
pub enum Fault {
    #[error("it has format {0}, from a later release")]
    Newer(u32),
    #[error("its first line is not that of such a record")]
    Head,
    #[error("its checksum is wrong")]
    Checksum,
    #[error("its second line is not as expected")]
    Meta,
}

impl Kind {
    pub const fn new(name: &'static str, format: u32) -> Self {
        Self {
            name,
            format,
            vital: false,
        }
    }

    /// For small records that steer: on a full disk, they may use the room that is set aside.
    pub const fn vital(self) -> Self {
        Self {
            vital: true,
            ..self
        }
    }

    /// The two lines that go before `body`.
    pub fn head(self, meta: &impl Serialize, body: &[u8]) -> serde_json::Result<Vec<u8>> {
        let meta = serde_json::to_string(meta)? + "\n";
        let checksum = crc(&[meta.as_bytes(), body]);
        let Self { name, format, .. } = self;
        Ok(format!("redirector {name} {format} {checksum:08x}\n{meta}").into_bytes())
    }

    pub fn decode<M: DeserializeOwned>(self, mut bytes: Vec<u8>) -> Result<Record<M>, Fault> {
        let mut lines = bytes.split_inclusive(|&byte| byte == b'\n');
        let (first, second) = (lines.next(), lines.next());
        let (first, second) = (first.unwrap_or_default(), second.unwrap_or_default());
        if self.checksum(first)? != crc(&[&bytes[first.len()..]]) {
            return Err(Fault::Checksum);
        }
        let meta = serde_json::from_slice(second).map_err(|_| Fault::Meta)?;
        bytes.drain(..first.len() + second.len());
        Ok(Record { meta, body: bytes })
    }

    /// The checksum that a first line gives.
    pub(super) fn checksum(self, line: &[u8]) -> Result<u32, Fault> {
        let mut words = str::from_utf8(line).unwrap_or("").trim_end().split(' ');
        if (words.next(), words.next()) != (Some("redirector"), Some(self.name)) {
            return Err(Fault::Head);
        }
        let mut number = |radix| {
            let word = words.next().ok_or(Fault::Head)?;
            u32::from_str_radix(word, radix).map_err(|_| Fault::Head)
        };
        match number(10)? {
            format if format > self.format => Err(Fault::Newer(format)),
            _ => number(16),
        }
    }
}

fn crc(parts: &[&[u8]]) -> u32 {
    let mut crc = flate2::Crc::new();
    parts.iter().for_each(|part| crc.update(part));
    crc.sum()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_cut_and_every_flipped_byte_is_noticed() {
        let kind = Kind::new("notes", 1);
        let whole = [kind.head(&[1, 2], b"body").unwrap(), b"body".to_vec()].concat();
        assert!(kind.decode::<Vec<u32>>(whole.clone()).is_ok());
        for at in 0..whole.len() {
            assert!(kind.decode::<Vec<u32>>(whole[..at].to_vec()).is_err());
            let mut flipped = whole.clone();
            flipped[at] ^= 0x10;
            assert!(kind.decode::<Vec<u32>>(flipped).is_err(), "{at}");
        }
    }
}
