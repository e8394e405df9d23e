//! The XDP program: answers plain queries, and passes all else up unchanged.
//!
//! It makes no policy. On other targets it compiles to an empty program, so that it can be linted.
#![cfg_attr(target_arch = "bpf", no_std, no_main, feature(asm_experimental_arch))]
#![allow(unsafe_code, reason = "the whole crate is the BPF boundary")]

mod ahead;
mod cache;
mod clock;
mod count;
mod draw;
mod events;
mod frame;
mod guard;
mod host;
mod index;
mod maps;
mod offload;
mod packet;
mod patch;
mod query;
mod reply;
mod route;
mod sample;
mod signed;
mod verifier;
mod workspace;
mod zone;

use aya_ebpf::{
    bindings::xdp_action::{XDP_DROP, XDP_PASS, XDP_TX},
    macros::xdp,
    programs::XdpContext,
};
use redirector_common::{
    DCDN_SLOTS,
    maps::Counters,
    outcome::{OUTCOME_SLOTS, Outcome},
};

use crate::{
    maps::{CHAIN, Table, enabled, setting},
    packet::Packet,
    workspace::Workspace,
};

// With `frags`, drivers accept the program at jumbo MTUs.
#[xdp(frags)]
#[inline(always)]
pub fn redirector(context: XdpContext) -> u32 {
    packet::pull_in(&context);
    ahead::fetch_second_line(Packet::new(&context));
    let (number, mut verdict) = (workspace::claim(), XDP_PASS);
    if let Some((work, counters)) = workspace::open(number) {
        work.number = number;
        verdict = serve(&context, work, counters);
        workspace::release(work);
    }
    if enabled!(CHAIN) && verdict == XDP_PASS {
        // SAFETY: the context is the program's own. The call returns only if the slot is empty.
        unsafe { CHAIN.tail_call(&context, setting(|settings| &settings.next_slot)) };
    }
    verdict
}

#[inline(always)]
fn serve(context: &XdpContext, work: &mut Workspace, counters: &mut Counters) -> u32 {
    let Some(table) = Table::current() else {
        return XDP_PASS;
    };
    let Some(frame) = frame::parse(context, table, work) else {
        return XDP_PASS;
    };
    let mut verdict = XDP_TX;
    let answered = match frame {
        Ok(()) => answer(context, table, work),
        refused => refused,
    };
    if let Err(outcome) = answered {
        events::note(work, outcome);
        let outcome = guard::limit_passed_up(table, work, outcome);
        if outcome.is_passed_up() {
            counters.outcomes[verifier::opaque(outcome as usize) % OUTCOME_SLOTS] += 1;
            return XDP_PASS;
        }
        (work.outcome, verdict) = (outcome as u32, XDP_DROP);
        verifier::end_stage(work);
    }
    counters.outcomes[work.outcome as usize % OUTCOME_SLOTS] += 1;
    if work.outcome == Outcome::Answered as u32 {
        counters.answers[work.dcdn_slot as usize % DCDN_SLOTS] += 1;
        count::for_host(table, work);
    }
    sample::take(context, table, work, counters);
    verdict
}

/// Only the last step writes to the packet.
#[inline(always)]
fn answer(context: &XdpContext, table: Table, work: &mut Workspace) -> Result<(), Outcome> {
    if enabled!(CLOCK) {
        work.clock.advance(table);
    }
    let packet = Packet::new(context);
    ahead::descend(packet, table, work);
    guard::check_access(table, work)?;
    let hash = query::parse_question(packet, table, work)?;
    ahead::fetch_node(table, work);
    host::find(table, work, hash);
    query::parse_edns(packet, table, work)?;
    if enabled!(DNSSEC) {
        work.link_length = 0;
    }
    let answer = match work.host {
        0 => zone::choose(table, work)?,
        _ => route::choose(table, work)?,
    };
    let answer = signed::choose(table, work, answer)?;
    guard::check_route(context, work)?;
    offload::detect(context, work)?;
    let slipped = guard::limit_rate(table, work)?;
    reply::write(context, table, work, answer, slipped)
}

#[cfg(target_arch = "bpf")]
#[unsafe(link_section = "license")]
#[unsafe(no_mangle)]
static LICENSE: [u8; 13] = *b"Dual MIT/GPL\0";

#[cfg(target_arch = "bpf")]
#[panic_handler]
fn panic(_: &core::panic::PanicInfo) -> ! {
    // The verifier refuses a program that can get here.
    loop {}
}

#[cfg(not(target_arch = "bpf"))]
fn main() {}
