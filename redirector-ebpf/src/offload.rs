//! Queries whose checksum is left to offload, as those from a container or a hypervisor are.
//!
//! In generic mode the reply is the query's own `sk_buff`, which goes on asking for offload. Whoever
//! honours that expects the sum of the pseudo-header in the checksum's place.

use aya_ebpf::{
    helpers::{bpf_csum_diff, bpf_xdp_load_bytes},
    programs::XdpContext,
};
use redirector_common::{fold_checksum, ingress::flag, outcome::Outcome};

use crate::{
    frame::{UDP, UDP_HEADER},
    packet::{Packet, halves, wire},
    verifier::{end_stage, opaque},
    workspace::Workspace,
};

/// The most that `bpf_csum_diff` takes before Linux 6.13.
const MAX_SUMMED: usize = 512;

#[inline(always)]
pub fn detect(context: &XdpContext, work: &mut Workspace) -> Result<(), Outcome> {
    work.offloaded = 0;
    if work.link_flags & (flag::GENERIC | flag::MAYBE_GENERIC) == 0 {
        return Ok(());
    }
    core::hint::cold_path();
    let udp = Packet::new(context).at(work.udp_offset as usize);
    let udp = udp.window::<UDP_HEADER>().ok_or(Outcome::Malformed)?;
    let pseudo_header = pseudo_header_sum(work);
    if udp.get::<6, u16>() != pseudo_header {
        return Ok(());
    }
    // One finished checksum in 65,536 looks the same. If this is a right one, it may be either.
    let is_unfinished = datagram_sum(context, work)
        .is_some_and(|sum| fold_checksum(sum + u64::from(pseudo_header)) != 0xffff);
    if !is_unfinished || work.link_flags & flag::GENERIC == 0 {
        return Err(Outcome::ChecksumOffload);
    }
    work.offloaded = 1;
    end_stage(work);
    Ok(())
}

/// As wire, for the datagram that ends at `work.end`. The prefix of a mapped address sums to zero.
#[inline(always)]
pub fn pseudo_header_sum(work: &Workspace) -> u16 {
    let sum = halves(work.source.high)
        + halves(work.source.low)
        + halves(work.destination.high)
        + halves(work.destination.low)
        + u64::from(UDP)
        + u64::from(work.end - work.udp_offset);
    wire(fold_checksum(sum).into())
}

#[inline(always)]
fn datagram_sum(context: &XdpContext, work: &mut Workspace) -> Option<u64> {
    let last = (work.end - work.udp_offset - 1) as usize;
    if last >= MAX_SUMMED {
        return None;
    }
    let last = opaque(last) % MAX_SUMMED;
    let buffer = work.sample.message.as_mut_ptr();
    // SAFETY: the buffer is aligned and longer than `MAX_SUMMED`, which bounds all three lengths.
    unsafe {
        // The helper sums whole words.
        buffer.add(opaque(last & !3)).cast::<u32>().write(0);
        let length = opaque(last + 1) as u32;
        if bpf_xdp_load_bytes(context.ctx, work.udp_offset, buffer.cast(), length) != 0 {
            return None;
        }
        let words = opaque((last & !3) + 4) as u32;
        u64::try_from(bpf_csum_diff(
            core::ptr::null_mut(),
            0,
            buffer.cast(),
            words,
            0,
        ))
        .ok()
    }
}
