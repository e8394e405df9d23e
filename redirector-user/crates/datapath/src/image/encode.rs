//! Names and records in the forms that the XDP program reads.

use bytemuck::Zeroable;
use redirector_cdni::base::name::Name;
use redirector_common::{fold_checksum, image::Answer, name::mix};

/// The header for records that are `counts` of the answer and of the authority section.
pub fn describe(records: &[u8], counts: [u16; 2]) -> Answer {
    Answer {
        length: records.len() as u16,
        checksum: checksum(records),
        counts: bytemuck::cast(counts.map(u16::to_be)),
        ..Answer::zeroed()
    }
}

pub fn words(name: &Name) -> impl Iterator<Item = u64> {
    name.wire().chunks(8).map(little_endian)
}

pub fn hash_name(name: &Name, seed: u64) -> u64 {
    words(name).fold(seed, mix)
}

pub fn checksum(bytes: &[u8]) -> u16 {
    fold_checksum(bytes.chunks(2).map(little_endian).sum())
}

fn little_endian(bytes: &[u8]) -> u64 {
    bytes
        .iter()
        .rfold(0, |word, &byte| word << 8 | u64::from(byte))
}
