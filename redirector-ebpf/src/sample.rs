//! Copies some exchanges to the agent, as tcpdump cannot see them.

use aya_ebpf::{
    helpers::{bpf_ktime_get_ns, bpf_xdp_load_bytes},
    programs::XdpContext,
};
use redirector_common::{
    maps::{Counters, MAX_SAMPLED, Sample},
    outcome::Outcome,
};

use crate::{
    frame::UDP_HEADER,
    maps::{SAMPLES, Table},
    verifier::opaque,
    workspace::Workspace,
};

/// Never waits: if the ring buffer is full, the sample is counted as dropped.
#[inline(always)]
pub fn take(context: &XdpContext, table: Table, work: &mut Workspace, counters: &mut Counters) {
    let every = table.sample_every();
    if every == 0 {
        return;
    }
    core::hint::cold_path();
    work.since_sample += 1;
    if work.since_sample < every {
        return;
    }
    work.since_sample = 0;

    let offset = work.udp_offset + UDP_HEADER as u32;
    let length = buffer_length((work.end.wrapping_sub(offset) as usize).min(MAX_SAMPLED));
    let sample = &mut work.sample;
    sample.client = work.source;
    sample.server = work.destination;
    sample.client_port = u16::from_be(work.ports as u16);
    sample.server_port = u16::from_be((work.ports >> 16) as u16);
    sample.outcome = work.outcome;
    sample.dcdn_slot = if work.outcome == Outcome::Answered as u32 {
        work.dcdn_slot
    } else {
        0
    };
    // SAFETY: the buffer holds `length` bytes, and the slice ends within the sample.
    let sent = unsafe {
        sample.time = table.boot_time().wrapping_add(bpf_ktime_get_ns());
        let loaded = bpf_xdp_load_bytes(
            context.ctx,
            offset,
            sample.message.as_mut_ptr().cast(),
            length,
        );
        sample.length = if loaded == 0 { length } else { 0 };
        let size = core::mem::offset_of!(Sample, message) + length as usize;
        SAMPLES.output::<[u8]>(
            core::slice::from_raw_parts(core::ptr::from_ref(sample).cast(), size),
            0,
        )
    };
    if sent.is_err() {
        counters.samples_dropped += 1;
    }
}

/// Bounds a length to 1..=`MAX_SAMPLED` by arithmetic: Linux 6.1 does not learn from a comparison
/// with 0 that a helper's length is positive.
#[inline(always)]
pub fn buffer_length(length: usize) -> u32 {
    opaque(opaque(length.wrapping_sub(1)) % MAX_SAMPLED + 1) as u32
}
