//! Bounds-checked access to the packet.

use aya_ebpf::{helpers::bpf_xdp_get_buff_len, programs::XdpContext};
use redirector_common::image::Records;

use crate::{
    maps::enabled,
    verifier::{low_half, opaque},
};

/// Longer frames are passed up. Offsets are masked with this, which bounds them for the verifier.
pub const MAX_OFFSET: usize = 0x7ff;

/// The packet from some offset on. Resizing the packet invalidates it, as the verifier checks.
#[derive(Clone, Copy)]
pub struct Packet {
    start: usize,
    end: usize,
}

/// `N` bytes that are known to lie in the packet.
#[derive(Clone, Copy)]
pub struct Window<const N: usize>(usize);

/// An integer that any bytes are a valid value of.
pub trait Word: Copy {}
impl Word for u8 {}
impl Word for u16 {}
impl Word for u32 {}
impl Word for u64 {}

/// Makes a short frame linear. mlx5 at a jumbo MTU puts even the headers in fragments.
#[inline(always)]
pub fn pull_in(context: &XdpContext) {
    /// Enough for a padded query (RFC 8467 §4.1), and within the room that the driver leaves.
    const LONGEST: usize = 512;
    if !enabled!(PULL) {
        return;
    }
    // SAFETY: the context is the program's own.
    let length = unsafe { bpf_xdp_get_buff_len(context.ctx) } as usize;
    if length <= LONGEST && length > Packet::new(context).length() {
        #[cfg(target_arch = "bpf")]
        // SAFETY: the registers are those of a call, and no packet pointer is kept across it. If it
        // fails, the frame is as it was, and is passed up.
        unsafe {
            core::arch::asm!(
                "r0 = {mark}",
                mark = const redirector_common::maps::mark::PULL,
                inout("r1") context.ctx => _, inout("r2") length => _,
                out("r0") _, out("r3") _, out("r4") _, out("r5") _,
            );
        }
    }
}

impl Packet {
    #[inline(always)]
    pub fn new(context: &XdpContext) -> Self {
        // The context's fields look 32 bits wide, but a 32-bit move would spoil them as pointers.
        Self {
            start: opaque(context.data()),
            end: opaque(context.data_end()),
        }
    }

    #[inline(always)]
    pub fn length(self) -> usize {
        self.end - self.start
    }

    /// Skips a number of bytes that the verifier knows.
    #[inline(always)]
    pub fn skip(self, bytes: usize) -> Self {
        Self {
            start: opaque(self.start + bytes),
            ..self
        }
    }

    /// Skips a computed number of bytes.
    #[inline(always)]
    pub fn at(self, offset: usize) -> Self {
        self.skip(opaque(offset) & MAX_OFFSET)
    }

    #[inline(always)]
    pub fn window<const N: usize>(self) -> Option<Window<N>> {
        if opaque(self.start + N) > self.end {
            core::hint::cold_path();
            return None;
        }
        Some(Window(self.start))
    }
}

impl<const N: usize> Window<N> {
    /// Reads wire bytes as a little-endian number.
    #[inline(always)]
    pub fn get<const AT: usize, T: Word>(self) -> T {
        const { assert!(AT + size_of::<T>() <= N) };
        // SAFETY: the bytes are within the window, and any bytes make a `Word`.
        unsafe { (self.0 as *const u8).add(AT).cast::<T>().read_unaligned() }
    }

    /// Its last bytes.
    #[inline(always)]
    pub fn end<const M: usize>(self) -> Window<M> {
        const { assert!(M <= N) };
        Window(self.0 + (N - M))
    }

    /// Reads a 16-bit field in network order.
    #[inline(always)]
    pub fn number<const AT: usize>(self) -> usize {
        u16::from_be(self.get::<AT, u16>()).into()
    }

    /// Fills the window with records, from this offset in them.
    #[inline(always)]
    pub fn fill(self, records: &Records, offset: usize) {
        for index in 0..N / 8 {
            // SAFETY: as in `set`.
            unsafe {
                (self.0 as *mut u64)
                    .add(index)
                    .write_unaligned(records.word_at(offset, index))
            }
        }
    }

    #[inline(always)]
    pub fn set<const AT: usize, T: Word>(self, value: T) {
        const { assert!(AT + size_of::<T>() <= N) };
        // SAFETY: the bytes are within the window, and the program owns the packet.
        unsafe {
            (self.0 as *mut u8)
                .add(AT)
                .cast::<T>()
                .write_unaligned(value)
        }
    }
}

/// A word's share of a one's complement sum, with room for carries.
#[inline(always)]
pub fn halves(word: u64) -> u64 {
    (word >> 32) + u64::from(low_half(word))
}

/// A 16-bit field's wire bytes.
#[inline(always)]
pub const fn wire(number: usize) -> u16 {
    (number as u16).to_be()
}
