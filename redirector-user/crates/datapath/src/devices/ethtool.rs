//! Asks a driver which VLAN tags its NIC removes, as `ethtool -k` does.
#![allow(unsafe_code, reason = "an ioctl that decides what XDP may answer")]

use std::{io, os::fd::AsRawFd, os::unix::net::UnixDatagram};

use super::model::Protocol;

// From linux/ethtool.h.
const ETHTOOL_GSTRINGS: u32 = 0x1b;
const ETHTOOL_GFEATURES: u32 = 0x3a;
const ETH_SS_FEATURES: u32 = 4;
const NAME_WORDS: usize = 8;
/// Each block has four words for 32 features, of which the third tells which are active.
const BLOCK_WORDS: usize = 4;

const FEATURES: [(Protocol, &str); 2] = [
    (Protocol::Customer, "rx-vlan-hw-parse"),
    (Protocol::Service, "rx-vlan-stag-hw-parse"),
];

/// If the driver will not tell, that may be any.
pub fn stripped_tags(device: &str) -> Vec<Protocol> {
    let active = active_features(device);
    let is_active = |name: &str| {
        active
            .as_ref()
            .map_or(true, |it| it.iter().any(|it| it == name))
    };
    let stripped = FEATURES.iter().filter(|(_, name)| is_active(name));
    stripped.map(|&(protocol, _)| protocol).collect()
}

fn active_features(device: &str) -> io::Result<Vec<String>> {
    let mut size = [ETHTOOL_GFEATURES, 0];
    // SAFETY: with room for no block, the kernel writes only how many there are.
    unsafe { call(device, &mut size)? };
    let blocks = size[1] as usize;
    let (mut states, mut names) = (size.to_vec(), vec![ETHTOOL_GSTRINGS, ETH_SS_FEATURES, 0]);
    states.resize(2 + blocks * BLOCK_WORDS, 0);
    names.resize(3 + blocks * 32 * NAME_WORDS, 0);
    // SAFETY: there is room for every block, and for a name for each of their bits.
    unsafe {
        call(device, &mut states)?;
        call(device, &mut names)?;
    }
    let is_active = |bit: usize| states[2 + bit / 32 * BLOCK_WORDS + 2] >> (bit % 32) & 1 != 0;
    let names = names[3..].chunks(NAME_WORDS).enumerate();
    let active = names.filter(|&(bit, _)| is_active(bit)).map(|(_, name)| {
        let name = String::from_utf8_lossy(bytemuck::cast_slice(name));
        name.trim_end_matches('\0').to_owned()
    });
    Ok(active.collect())
}

/// # Safety
/// `request` must have room for all that its command writes.
unsafe fn call(device: &str, request: &mut [u32]) -> io::Result<()> {
    let mut ifreq = libc::ifreq {
        ifr_name: [0; libc::IFNAMSIZ],
        ifr_ifru: libc::__c_anonymous_ifr_ifru {
            ifru_data: request.as_mut_ptr().cast(),
        },
    };
    for (to, from) in ifreq.ifr_name[..libc::IFNAMSIZ - 1]
        .iter_mut()
        .zip(device.bytes())
    {
        *to = from as libc::c_char;
    }
    // Any socket leads to its namespace's devices.
    let socket = UnixDatagram::unbound()?;
    // SAFETY: the name is terminated, and the caller vouches for the data.
    match unsafe { libc::ioctl(socket.as_raw_fd(), libc::SIOCETHTOOL as _, &raw mut ifreq) } {
        ..0 => Err(io::Error::last_os_error()),
        _ => Ok(()),
    }
}
