//! The client's maps. The benchmark includes this file too.

/// The longest query frame.
pub const MAX_QUERY: usize = 240;
/// The longest reply frame that is sampled whole.
pub const MAX_SAMPLE: usize = 764;

/// Enough for a query to each of 10,000 hosts. Most loads use the first few.
pub const TEMPLATES: u32 = 16_384;
pub const BATCHES: u32 = 256;
pub const BATCH_SIZE: u32 = 4096;
pub const SAMPLES: u32 = 32;
/// A prime, so that the samples come from all templates.
pub const SAMPLE_EVERY: u32 = 509;

/// Where the four bytes that vary in a source address are: all of IPv4, bits 32 to 63 of IPv6.
pub const SOURCE_AT: usize = 26;

/// A whole query frame. Query `n` is template `n & template_mask` with variation `n`.
#[derive(Clone, Copy)]
#[repr(C)]
pub struct Template {
    pub frame: [u8; MAX_QUERY],
    /// The frame's last bytes.
    pub tail: [u8; 8],
    /// Eight less than the length. Given a length, LLVM reaches the tail by a negative offset,
    /// which the verifier rejects.
    pub tail_at: u32,
    /// Where a variation's `bytes` go.
    pub varied_at: u16,
    pub is_ipv6: u16,
}

/// What differs between the queries of one template, in wire order. It is small so that a million
/// of them leave the processor's caches to the server.
#[derive(Clone, Copy, Default)]
#[repr(C)]
pub struct Variation {
    /// The frame's last bytes, which hold the client subnet, or else the name's first label.
    pub bytes: [u8; 8],
    pub source: [u8; 4],
    pub ip_checksum: [u8; 2],
    pub udp_checksum: [u8; 2],
}

/// Variations go into their map many at a time, to save system calls.
#[derive(Clone, Copy)]
#[repr(C)]
pub struct Batch(pub [Variation; BATCH_SIZE as usize]);

#[derive(Clone, Copy)]
#[repr(C)]
pub struct Sample {
    pub length: u32,
    pub frame: [u8; MAX_SAMPLE],
}

/// One processor's part of a turn.
#[derive(Clone, Copy, Default)]
#[repr(C)]
pub struct Progress {
    pub replies: u64,
    /// Replies with another header.
    pub unexpected: u64,
    /// A right reply's first eight bytes, as a big-endian number, are one of these under the mask.
    pub headers: [u64; 2],
    pub header_mask: u64,
    /// The number of the next query.
    pub cursor: u32,
    pub template_mask: u32,
    /// Zero drops the replies, which ends the turn.
    pub running: u32,
    pub until_sample: u32,
    /// The index of the interface whose turn it is. Late replies on the others do not count.
    pub interface: u32,
    /// Not zero leaves the replies with another header to the sockets, uncounted.
    pub passes_others: u32,
}
