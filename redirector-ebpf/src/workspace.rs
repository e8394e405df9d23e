//! A packet's working memory and counters, which no other packet in flight shares.

use redirector_common::{
    address::Address,
    cache::Kind,
    cookie::Cookie,
    image::Listener,
    ingress::IngressKey,
    maps::{Counters, PerCpu, Sample, WORKSPACES},
    name::MAX_WORDS,
    outcome::Outcome,
};

use crate::{
    clock::Clock,
    index::Walk,
    maps::{PER_CPU, enabled},
    verifier::{end_stage, opaque},
};

/// What the stages hand to each other. Offsets count from the start of the frame.
#[repr(C)]
pub struct Workspace {
    pub source: Address,
    pub destination: Address,
    /// The ECS address, if `options` has [`option::SUBNET`].
    pub subnet: Address,
    /// Source and destination port, as wire.
    pub ports: u32,
    pub ip_offset: u32,
    pub udp_offset: u32,
    /// Where the DNS message ends; padding may follow.
    pub end: u32,
    /// The source's class in `image::access`.
    pub access: u32,
    /// Which of the CPU's workspaces this is.
    pub number: u32,
    /// The VLAN tags, as in an `IngressKey`.
    pub tags: u32,
    /// These three are those of the frame's `Ingress`.
    pub interface: u32,
    pub mtu: u16,
    pub link_flags: u16,
    /// 1 if the reply's checksum must be left to offload.
    pub offloaded: u32,

    /// What the rate limit made of the query: one of [`charge`].
    pub charge: u32,
    /// The block of the host that steers the name, or 0.
    pub host: u32,
    /// The block of the reply, if it is a zone's or a signed one; else 0.
    pub prepared: u32,
    /// Where its list of pointers is.
    pub pointers: u32,
    /// The block of an NSEC that follows the records, unless its length is 0.
    pub link: u32,
    pub link_length: u32,
    /// Where the label below the closest encloser starts.
    pub next_closer: u32,
    /// ANCOUNT and NSCOUNT, as wire.
    pub counts: u32,
    /// The reply's `Outcome`, and its own flags as wire.
    pub outcome: u32,
    pub flags: u16,

    pub name_length: u32,
    pub question_end: u32,
    /// That of the reply's OPT record, with its options; 0 if there is none.
    pub opt_length: u32,
    /// The one's complement sum of the question as it was sent.
    pub question_sum: u64,
    pub qtype: u32,
    /// Flags from [`option`].
    pub options: u32,
    /// The OPT record's, as wire; 0 if there is none.
    pub payload_size: u16,
    pub ecs_offset: u32,
    /// The ECS option's first eight, next eight and last eight bytes, as wire. They may overlap.
    pub ecs: [u64; 3],
    pub ecs_sum: u64,
    /// The option's length with its header; 0 if there is none.
    pub ecs_length: u32,
    /// In the 128-bit space.
    pub scope: u32,
    /// How much longer that is than in the subnet's own family.
    pub scope_offset: u32,
    pub dcdn_slot: u32,
    pub since_sample: u32,
    /// When the next event may be logged, on the monotonic clock.
    pub quiet_until: u64,
    pub cookie: Cookie,
    pub clock: Clock,
    pub wanted: Wanted,
    pub known: Known,
    pub guess: Guess,
    /// From the route check: our MAC address and the next hop's, in the order that a query has them.
    pub macs: [u32; 3],

    /// The name in lower case, then a zero word. The verifier needs room for a longest name at
    /// every offset where a suffix may start.
    pub name: [u64; 2 * MAX_WORDS],
    /// Also the buffer through which a query is moved to the front of a grown packet.
    pub sample: Sample,
}

/// What the cache of recursive answers is searched for.
#[repr(C)]
pub struct Wanted {
    pub kind: Kind,
    pub hash: u64,
    pub client: Address,
    pub signers: u32,
}

/// The last listener of each family and the last ingress that were found, which most packets share.
#[repr(C)]
pub struct Known {
    /// That of the table in which they were found.
    pub generation: u32,
    pub listeners: [Listener; 2],
    pub ingress: IngressKey,
}

/// A lookup that is begun before the query is parsed.
#[repr(C)]
pub struct Guess {
    /// Where an ECS option seems to start that ends the message, and has been read; else 0.
    pub ecs_offset: u32,
    /// That of the last host that was asked for with a subnet.
    pub partition: u32,
    pub walk: Walk,
}

const _: () = assert!(size_of::<Workspace>() <= core::mem::offset_of!(PerCpu, taken));

pub mod charge {
    pub const NOT_YET: u32 = 0;
    pub const EXEMPT: u32 = 1;
    pub const ADMITTED: u32 = 2;
    pub const SLIPPED: u32 = 3;
}

pub mod option {
    pub const EDNS: u32 = 1;
    /// ECS with a source length above 0.
    pub const SUBNET: u32 = 2;
    pub const COOKIE: u32 = 4;
    pub const NSID: u32 = 8;
    /// The DO bit, where it stands in its byte.
    pub const DNSSEC_OK: u32 = 0x80;
}

/// Gives the number of a workspace that is this packet's until [`release`], or else one past the last.
#[inline(always)]
pub fn claim() -> u32 {
    if enabled!(PREEMPTIBLE) {
        opaque(claim_free_workspace() as usize) as u32
    } else {
        0
    }
}

/// As a function of its own, it does not have the verifier walk the program once for each workspace.
#[unsafe(no_mangle)]
#[inline(never)]
pub extern "C" fn claim_free_workspace() -> u32 {
    for number in 0..WORKSPACES {
        let Some(state) = PER_CPU.get_ptr_mut(number) else {
            break;
        };
        // SAFETY: the word is an aligned part of the map's value.
        if unsafe { exchange(&raw mut (*state).taken, 1) } == 0 {
            return number;
        }
    }
    if let Some(state) = PER_CPU.get_ptr_mut(0) {
        // SAFETY: as above. The workspace's holder never writes this counter.
        unsafe { increment(&raw mut (*state).counters.outcomes[Outcome::Busy as usize]) };
    }
    WORKSPACES
}

/// A workspace that the packet has claimed.
#[inline(always)]
pub fn open(number: u32) -> Option<(&'static mut Workspace, &'static mut Counters)> {
    // SAFETY: no other packet uses it: XDP runs once at a time on a CPU, or else `claim` saw to it.
    // A running program never moves to another CPU. The workspace fits, and is plain integers.
    unsafe {
        let state = PER_CPU.get_ptr_mut(number)?;
        Some((
            &mut *(&raw mut (*state).workspace).cast(),
            &mut (*state).counters,
        ))
    }
}

#[inline(always)]
pub fn release(work: &mut Workspace) {
    if !enabled!(PREEMPTIBLE) {
        return;
    }
    end_stage(work);
    if let Some(state) = PER_CPU.get_ptr_mut(work.number) {
        // SAFETY: as in `claim_free_workspace`.
        unsafe { (&raw mut (*state).taken).write_volatile(0) };
    }
}

// Rust has no atomic read-modify-write for BPF, which has had these since Linux 5.12.

/// # Safety
/// The word must be valid and aligned.
#[inline(always)]
unsafe fn exchange(word: *mut u64, value: u64) -> u64 {
    // SAFETY: the caller vouches for the word.
    unsafe {
        #[cfg(target_arch = "bpf")]
        {
            let mut value = value;
            core::arch::asm!("{0} = xchg_64({1} + 0, {0})", inout(reg) value, in(reg) word, options(nostack));
            value
        }
        #[cfg(not(target_arch = "bpf"))]
        word.replace(value)
    }
}

/// # Safety
/// As for [`exchange`].
#[inline(always)]
pub unsafe fn increment(word: *mut u64) {
    // SAFETY: the caller vouches for the word.
    unsafe {
        #[cfg(target_arch = "bpf")]
        core::arch::asm!("lock *(u64 *)({1} + 0) += {0}", in(reg) 1u64, in(reg) word, options(nostack));
        #[cfg(not(target_arch = "bpf"))]
        word.write(word.read() + 1);
    }
}
