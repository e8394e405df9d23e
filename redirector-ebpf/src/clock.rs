//! The time, as of the kernel's last tick.

use core::hint::cold_path;

use aya_ebpf::helpers::{bpf_jiffies64, bpf_ktime_get_coarse_ns};

use crate::maps::Table;

#[repr(C)]
pub struct Clock {
    tick: u64,
    /// In nanoseconds.
    pub monotonic: u64,
    pub since_1970: u64,
    pub seconds: u32,
}

impl Clock {
    /// The verifier turns the first helper into a load. The second is a real call, so it is made once a tick.
    #[inline(always)]
    pub fn advance(&mut self, table: Table) {
        // SAFETY: neither helper takes arguments.
        unsafe {
            let tick = bpf_jiffies64();
            if tick != self.tick {
                cold_path();
                (self.tick, self.monotonic) = (tick, bpf_ktime_get_coarse_ns());
                self.since_1970 = table.boot_time().wrapping_add(self.monotonic);
                self.seconds = (self.since_1970 / 1_000_000_000) as u32;
            }
        }
    }
}
