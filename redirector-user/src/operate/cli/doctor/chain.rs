//! Checks for `[xdp] chain`, with which another's root program calls ours.

use redirector_datapath::devices;
use redirector_routing::config::xdp::Chain;

use super::finding::Finding;
use crate::operate::status::Status;

/// The interfaces that have an XDP program. The kernel does not tell which of those is the root.
pub fn interfaces() -> Vec<String> {
    let devices = devices::read().unwrap_or_default();
    let with_program =
        (devices.iter()).filter(|it| it.has_native_xdp_program || it.has_generic_xdp_program);
    with_program.map(|it| it.name.clone()).collect()
}

pub fn check(chain: &Chain, running: Option<&Status>) -> Finding {
    const CHECK: &str = "chain";
    const START: &str =
        "start what loads the root program and pins its array, or correct [xdp] chain";
    let array = chain.array.display();
    let error = running.and_then(|it| it.xdp.interfaces.iter().find_map(|it| it.error.clone()));
    if let Ok(false) = chain.array.try_exists() {
        Finding::failure(CHECK, format!("nothing is pinned at {array}"), START)
    } else if let Some(cause) = error {
        Finding::failure(CHECK, cause, "mend that, then run `redirector reload`")
    } else if interfaces().is_empty() {
        let message = "no interface has an XDP program, so nothing calls ours";
        Finding::warning(CHECK, message, START)
    } else {
        let message = format!("the program goes in slot {} of {array}", chain.index);
        Finding::ok(CHECK, message)
    }
}
