//! The counters of the hosts that have `metrics`.

use redirector_common::{image::Host, maps::COUNTERS_IN_PAGE};

use crate::{
    maps::{HOST_ANSWERS, Table, enabled},
    verifier::opaque,
    workspace::{Workspace, increment},
};

/// Counts a steered answer.
#[inline(always)]
pub fn for_host(table: Table, work: &Workspace) {
    if !enabled!(HOST_METRICS) || work.host == 0 {
        return;
    }
    let counters = table.get::<Host>(work.host).counters;
    if counters == 0 {
        return;
    }
    let number = usize::from(*table.element::<u16>(counters, work.dcdn_slot));
    let Some(page) = HOST_ANSWERS.get_ptr_mut((number / COUNTERS_IN_PAGE) as u32) else {
        return;
    };
    // SAFETY: the word is an aligned part of this CPU's value. Packets that can interrupt each other
    // share it, and add atomically.
    unsafe {
        let counter = &raw mut (*page)[opaque(number) % COUNTERS_IN_PAGE];
        match enabled!(PREEMPTIBLE) {
            true => increment(counter),
            false => *counter += 1,
        }
    }
}
