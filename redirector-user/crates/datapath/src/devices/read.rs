//! Reads the devices and the local routes of this network namespace.

use std::{io, net::IpAddr};

use libc::{
    IFLA_ADDRESS, IFLA_IFNAME, IFLA_INFO_DATA, IFLA_INFO_KIND, IFLA_INFO_SLAVE_DATA,
    IFLA_INFO_SLAVE_KIND, IFLA_LINK, IFLA_LINK_NETNSID, IFLA_LINKINFO, IFLA_MASTER, IFLA_MTU,
    IFLA_XDP,
};

use super::{
    ethtool,
    model::{Device, Devices, Protocol, Vlan},
    netlink::{ask, attribute, half, word},
};

// From linux/if_link.h and linux/if_bridge.h.
const IFLA_VLAN_ID: u16 = 1;
const IFLA_VLAN_PROTOCOL: u16 = 5;
const IFLA_BR_VLAN_FILTERING: u16 = 7;
/// Of a bond's member and of a bridge's port alike.
const IFLA_MEMBER_STATE: u16 = 1;
const BOND_STATE_ACTIVE: u8 = 0;
const BR_STATE_FORWARDING: u8 = 3;
const IFLA_XDP_DRV_PROG_ID: u16 = 5;
const IFLA_XDP_SKB_PROG_ID: u16 = 6;
/// The size of `struct ifinfomsg`.
const LINK_HEADER: usize = 16;

pub fn read() -> io::Result<Devices> {
    // The kernel breaks off a list that changes meanwhile.
    const TRIES: usize = 5;
    let list = || ask(libc::RTM_GETLINK, true, &[0; LINK_HEADER]);
    let messages = (1..TRIES).fold(list(), |outcome, _| outcome.or_else(|_| list()))?;
    let mut devices: Vec<_> = messages.iter().filter_map(|it| parse(it)).collect();
    if devices.iter().any(|device| device.vlan.is_some()) {
        for device in devices.iter_mut().filter(|it| it.vlan.is_none()) {
            device.strips = ethtool::stripped_tags(&device.name);
        }
    }
    Ok(devices.into_iter().collect())
}

/// A veth's other end, in whichever namespace. Looking into another takes CAP_NET_ADMIN there.
pub fn peer(veth: &Device) -> Option<Device> {
    let link = |index: &[u8], namespace: Option<&[u8]>| {
        let mut request = [&[0; 4], index, &[0; 8]].concat();
        if let Some(id) = namespace {
            request.extend(
                [8, libc::IFLA_TARGET_NETNSID]
                    .map(u16::to_ne_bytes)
                    .concat(),
            );
            request.extend(id);
        }
        ask(libc::RTM_GETLINK, false, &request).ok()?.pop()
    };
    let own = link(&veth.index.to_ne_bytes(), None)?;
    let get = |kind| attribute(own.get(LINK_HEADER..)?, &[kind]);
    parse(&link(get(IFLA_LINK)?, get(IFLA_LINK_NETNSID))?)
}

/// Whether the stack takes packets to this address: it is assigned, or a `local` route covers it.
pub fn is_local(address: IpAddr) -> bool {
    /// Where `struct rtmsg` has the route's type.
    const TYPE: usize = 7;
    let (family, octets) = match address.to_canonical() {
        IpAddr::V4(address) => (libc::AF_INET, address.octets().to_vec()),
        IpAddr::V6(address) => (libc::AF_INET6, address.octets().to_vec()),
    };
    let mut request = vec![family as u8, 8 * octets.len() as u8];
    request.resize(12, 0);
    request.extend(
        [4 + octets.len() as u16, libc::RTA_DST]
            .map(u16::to_ne_bytes)
            .concat(),
    );
    request.extend(octets);
    let routes = ask(libc::RTM_GETROUTE, false, &request).unwrap_or_default();
    (routes.iter()).any(|route| route.get(TYPE) == Some(&libc::RTN_LOCAL))
}

fn parse(message: &[u8]) -> Option<Device> {
    let attributes = message.get(LINK_HEADER..)?;
    let get = |path: &[u16]| attribute(attributes, path);
    let number = |kind| word(get(&[kind])?, 0);
    let text = |path: &[u16]| {
        let bytes = get(path)?.split(|&byte| byte == 0).next()?;
        Some(String::from_utf8_lossy(bytes).into_owned())
    };
    let kind = text(&[IFLA_LINKINFO, IFLA_INFO_KIND]);
    let data = |of, wanted| {
        get(&[IFLA_LINKINFO, IFLA_INFO_DATA, wanted]).filter(|_| kind.as_deref() == Some(of))
    };
    let vlan = || {
        let protocol = match data("vlan", IFLA_VLAN_PROTOCOL)? {
            [0x88, 0xa8] => Protocol::Service,
            _ => Protocol::Customer,
        };
        let id = half(data("vlan", IFLA_VLAN_ID)?, 0)?;
        Some(Vlan { protocol, id })
    };
    let state = get(&[IFLA_LINKINFO, IFLA_INFO_SLAVE_DATA, IFLA_MEMBER_STATE]);
    let is_ethernet = matches!(
        half(message, 2)?,
        libc::ARPHRD_ETHER | libc::ARPHRD_LOOPBACK
    );
    Some(Device {
        index: word(message, 4)?,
        name: text(&[IFLA_IFNAME])?,
        is_up: word(message, 8)? & libc::IFF_UP as u32 != 0,
        mac: get(&[IFLA_ADDRESS]).and_then(|mac| mac.try_into().ok().filter(|_| is_ethernet)),
        mtu: number(IFLA_MTU)?,
        master: number(IFLA_MASTER),
        lower: number(IFLA_LINK).filter(|_| get(&[IFLA_LINK_NETNSID]).is_none()),
        vlan: vlan(),
        stands_by: match text(&[IFLA_LINKINFO, IFLA_INFO_SLAVE_KIND]).as_deref() {
            Some("bond") => state != Some(&[BOND_STATE_ACTIVE]),
            Some("bridge") => state != Some(&[BR_STATE_FORWARDING]),
            _ => false,
        },
        filters_vlans: data("bridge", IFLA_BR_VLAN_FILTERING) == Some(&[1]),
        strips: Vec::new(),
        has_native_xdp_program: get(&[IFLA_XDP, IFLA_XDP_DRV_PROG_ID]).is_some(),
        has_generic_xdp_program: get(&[IFLA_XDP, IFLA_XDP_SKB_PROG_ID]).is_some(),
        kind,
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_loopback_device_and_its_addresses_are_found() {
        let devices = read().unwrap();
        let lo = devices.named("lo").unwrap();
        assert_eq!((lo.index, lo.mac, lo.is_up), (1, Some([0; 6]), true));
        assert!(is_local([127, 1, 2, 3].into()));
        assert!(!is_local([203, 0, 113, 77].into()));
    }
}
