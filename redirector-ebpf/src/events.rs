//! Tells the agent's log of what should be rare. The counters have the exact numbers.

use aya_ebpf::{helpers::bpf_ktime_get_coarse_ns, programs::XdpContext};
use aya_log_ebpf::warn;
use redirector_common::outcome::Outcome;

use crate::workspace::{self, Workspace};

/// Between two events of one workspace, in nanoseconds.
const PAUSE: u64 = 10_000_000_000;

#[inline(always)]
pub fn note(work: &Workspace, outcome: Outcome) {
    if matches!(outcome, Outcome::Failed | Outcome::NoRoom) {
        crate::verifier::opaque(log_event(work.number, outcome as u32) as usize);
    }
}

/// As a function of its own, it is verified once and leaves the common path its registers.
#[unsafe(no_mangle)]
#[inline(never)]
pub extern "C" fn log_event(number: u32, outcome: u32) -> u32 {
    let Some((work, _)) = workspace::open(number) else {
        return 0;
    };
    // SAFETY: the helper takes no arguments.
    let now = unsafe { bpf_ktime_get_coarse_ns() };
    if now < work.quiet_until {
        return 0;
    }
    work.quiet_until = now + PAUSE;
    // The macro asks for a context, and does not use it.
    let context = XdpContext::new(core::ptr::null_mut());
    let interface = work.interface;
    if outcome == Outcome::Failed as u32 {
        warn!(
            &context,
            "on interface number {}, the driver refused a change to a half-written reply, which was dropped; try [xdp] mode = generic",
            interface
        );
    } else {
        warn!(
            &context,
            "on interface number {}, a query's buffer could not grow to hold its reply, so userspace answered; buffers from a socket, as on veth, have little room",
            interface
        );
    }
    1
}
