//! Devices that accept the program, and then do not carry its replies.

use crate::devices::{self, Device, Devices};

/// Why XDP is of no use on a device.
pub fn against_xdp(device: &Device) -> Option<String> {
    let name = &device.name;
    device.mac.is_none().then(|| {
        format!("{name} has no Ethernet headers, which the program needs; remove it from [xdp] interfaces")
    })
}

/// Why native mode might lose replies. What XDP_TX sends on a veth arrives only if the peer has a
/// native program too. Later kernels also take GRO there, but their version does not tell which do.
pub fn against_native(devices: &Devices, device: &Device) -> Option<String> {
    // A bond's program runs in the drivers of its members.
    let nics = match device.is("bond") {
        true => devices.nics_beneath(device),
        false => vec![device],
    };
    let is_deaf = |nic: &&Device| {
        nic.is("veth") && !devices::peer(nic).is_some_and(|peer| peer.has_native_xdp_program)
    };
    let name = &nics.into_iter().find(is_deaf)?.name;
    Some(format!(
        "no native XDP program is seen on the other end of the veth {name}, and without one some \
         kernels lose native replies; attach one there, or set [xdp] mode"
    ))
}
