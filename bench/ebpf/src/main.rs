//! The benchmark's two XDP programs. On the host this is an empty program, for clippy's sake.

#![cfg_attr(target_arch = "bpf", no_std, no_main)]
#![expect(
    unsafe_code,
    reason = "packets and maps are reached through raw pointers"
)]

mod layout;

use aya_ebpf::bindings::xdp_action::{XDP_DROP, XDP_PASS, XDP_TX};
use aya_ebpf::helpers::generated::{bpf_xdp_adjust_head, bpf_xdp_adjust_tail, bpf_xdp_load_bytes};
use aya_ebpf::macros::{map, xdp};
use aya_ebpf::maps::{Array, PerCpuArray};
use aya_ebpf::programs::XdpContext;

use layout::{Batch, Progress, Sample, Template};

const UDP_IN_IPV4: usize = 34;
const UDP_IN_IPV6: usize = 54;
/// Headers up to the DNS counts in IPv6. Every query and reply of the benchmark is longer.
const HEAD: usize = 70;
const PORT: [u8; 2] = 53u16.to_be_bytes();

#[map]
static TEMPLATES: Array<Template> = Array::with_max_entries(layout::TEMPLATES, 0);
#[map]
static VARIATIONS: Array<Batch> = Array::with_max_entries(layout::BATCHES, 0);
#[map]
static SAMPLES: Array<Sample> = Array::with_max_entries(layout::SAMPLES, 0);
#[map]
static PROGRESS: PerCpuArray<Progress> = PerCpuArray::with_max_entries(1, 0);

/// Sends each query back as it came: the most that any server could do on the link.
#[xdp]
fn reflector(context: XdpContext) -> u32 {
    let Some(head) = bytes::<HEAD>(&context, 0) else {
        return XDP_PASS;
    };
    match udp_offset(head) {
        Some(UDP_IN_IPV4) if get(head, UDP_IN_IPV4 + 2) == PORT => {
            swap::<4>(head, 26);
            swap::<2>(head, UDP_IN_IPV4);
        }
        Some(UDP_IN_IPV6) if get(head, UDP_IN_IPV6 + 2) == PORT => {
            swap::<16>(head, 22);
            swap::<2>(head, UDP_IN_IPV6);
        }
        _ => return XDP_PASS,
    }
    swap::<6>(head, 0);
    XDP_TX
}

/// Counts each reply and turns it into the next query.
#[xdp]
fn client(context: XdpContext) -> u32 {
    let Some(head) = bytes::<HEAD>(&context, 0) else {
        return XDP_PASS;
    };
    let header: [u8; 8] = match udp_offset(head) {
        Some(UDP_IN_IPV4) if get(head, UDP_IN_IPV4) == PORT => get(head, UDP_IN_IPV4 + 8),
        Some(UDP_IN_IPV6) if get(head, UDP_IN_IPV6) == PORT => get(head, UDP_IN_IPV6 + 8),
        _ => return XDP_PASS,
    };
    let Some(progress) = PROGRESS.get_ptr_mut(0) else {
        return XDP_DROP;
    };
    // SAFETY: the value is this processor's, and XDP programs do not interrupt each other.
    let progress = unsafe { &mut *progress };
    if context.ingress_ifindex() as u32 != progress.interface {
        return XDP_DROP;
    }

    let header = u64::from_be_bytes(header) & progress.header_mask;
    if header != progress.headers[0] && header != progress.headers[1] {
        if progress.passes_others != 0 {
            return XDP_PASS;
        }
        progress.unexpected += 1;
    }
    progress.replies += 1;
    if progress.running == 0 {
        return XDP_DROP;
    }
    if progress.until_sample == 0 {
        progress.until_sample = layout::SAMPLE_EVERY;
        sample(
            &context,
            progress.cursor / layout::SAMPLE_EVERY % layout::SAMPLES,
        );
    }
    progress.until_sample -= 1;

    let number = progress.cursor;
    progress.cursor = number.wrapping_add(1);
    match write_query(&context, number, progress.template_mask) {
        Some(()) => XDP_TX,
        None => XDP_DROP,
    }
}

#[inline(always)]
fn write_query(context: &XdpContext, number: u32, template_mask: u32) -> Option<()> {
    let template = TEMPLATES.get(number & template_mask)?;
    let batch = VARIATIONS.get(number / layout::BATCH_SIZE % layout::BATCHES)?;
    let variation = &batch.0[(number % layout::BATCH_SIZE) as usize];
    let tail_at = bounded(template.tail_at.into(), HEAD - 8, layout::MAX_QUERY - 8)?;
    let length = tail_at + 8;

    let growth = length as i32 - (context.data_end() - context.data()) as i32;
    // SAFETY: the helpers check their ranges, and no reference into the packet is alive.
    unsafe {
        // A reply from a socket may have no room at its tail.
        if bpf_xdp_adjust_tail(context.ctx, growth) != 0 {
            bpf_xdp_adjust_head(context.ctx, -growth);
        }
    }

    // Whole words, which is quicker than `bpf_xdp_store_bytes`. The tail covers the rest.
    let (data, data_end) = (context.data(), context.data_end());
    for (index, word) in template.frame.as_chunks::<8>().0.iter().enumerate() {
        let Some(place) = bytes_between(data + 8 * index, data_end) else {
            break;
        };
        *place = *word;
    }
    *bytes(context, tail_at)? = template.tail;
    let varied_at = bounded(
        template.varied_at.into(),
        UDP_IN_IPV4,
        layout::MAX_QUERY - 8,
    )?;
    *bytes(context, varied_at)? = variation.bytes;
    let head = bytes::<HEAD>(context, 0)?;
    put(head, layout::SOURCE_AT, variation.source);
    if template.is_ipv6 == 0 {
        put(head, 24, variation.ip_checksum);
        put(head, UDP_IN_IPV4 + 6, variation.udp_checksum);
    } else {
        put(head, UDP_IN_IPV6 + 6, variation.udp_checksum);
    }
    Some(())
}

#[inline(always)]
fn sample(context: &XdpContext, slot: u32) -> Option<()> {
    let sample = SAMPLES.get_ptr_mut(slot)?;
    let length = (context.data_end() - context.data()).min(layout::MAX_SAMPLE);
    let length = bounded(length as u64, HEAD, layout::MAX_SAMPLE)? as u32;
    // SAFETY: the length fits the slot, which is read only once the turn is over.
    unsafe {
        (*sample).length = length;
        bpf_xdp_load_bytes(context.ctx, 0, (&raw mut (*sample).frame).cast(), length);
    }
    Some(())
}

#[inline(always)]
fn udp_offset(head: &[u8; HEAD]) -> Option<usize> {
    match u16::from_be_bytes(get(head, 12)) {
        0x0800 if head[23] == 17 => Some(UDP_IN_IPV4),
        0x86dd if head[20] == 17 => Some(UDP_IN_IPV6),
        _ => None,
    }
}

/// Checks a range in a way that the compiler cannot fold into one that the verifier does not follow.
#[inline(always)]
fn bounded(value: u64, least: usize, most: usize) -> Option<usize> {
    aya_ebpf::check_bounds_signed(value as i64, least as i64, most as i64).then_some(value as usize)
}

#[inline(always)]
fn bytes<'a, const N: usize>(context: &XdpContext, at: usize) -> Option<&'a mut [u8; N]> {
    bytes_between(context.data() + at, context.data_end())
}

#[inline(always)]
fn bytes_between<'a, const N: usize>(start: usize, data_end: usize) -> Option<&'a mut [u8; N]> {
    // SAFETY: the range is inside the packet, and callers hold one such reference at a time.
    (start + N <= data_end).then(|| unsafe { &mut *(start as *mut [u8; N]) })
}

#[inline(always)]
fn swap<const N: usize>(head: &mut [u8; HEAD], at: usize) {
    let (first, second) = (get::<N>(head, at), get::<N>(head, at + N));
    put(head, at, second);
    put(head, at + N, first);
}

#[inline(always)]
fn get<const N: usize>(head: &[u8; HEAD], at: usize) -> [u8; N] {
    let mut value = [0; N];
    value.copy_from_slice(&head[at..at + N]);
    value
}

#[inline(always)]
fn put<const N: usize>(head: &mut [u8; HEAD], at: usize, value: [u8; N]) {
    head[at..at + N].copy_from_slice(&value);
}

#[unsafe(link_section = "license")]
#[unsafe(no_mangle)]
static LICENSE: [u8; 13] = *b"Dual MIT/GPL\0";

#[cfg(target_arch = "bpf")]
#[panic_handler]
fn panic(_: &core::panic::PanicInfo) -> ! {
    loop {}
}

#[cfg(not(target_arch = "bpf"))]
fn main() {}
