//! Works out which frames the stack would deliver, by following each NIC up through VLANs, bonds
//! and bridges as the kernel's receive path does.

use std::collections::BTreeMap;

use redirector_common::ingress::{Ingress, IngressKey, flag, tag};
use redirector_routing::config::xdp::{Mode, Xdp};

use crate::devices::{Device, Devices, Protocol, Vlan};

/// The program reads no more.
const MAX_TAGS: usize = 2;
/// The kernel stacks no deeper (`MAX_NEST_DEV`).
const MAX_DEPTH: usize = 8;
/// The stack takes a frame with this tag as one without.
const PRIORITY_TAG: Vlan = Vlan {
    protocol: Protocol::Customer,
    id: 0,
};

#[derive(Default)]
pub struct Ingresses {
    known: BTreeMap<IngressKey, Ingress>,
    /// Where XDP passes up what it could answer if the host were set up otherwise, with the remedy.
    pub warnings: Vec<String>,
}

/// A frame's way from where the program sees it, as far as it has been followed.
#[derive(Clone)]
struct Way {
    /// From the outermost.
    tags: Vec<Vlan>,
    mtu: u32,
    flags: u16,
    depth: usize,
}

impl Ingresses {
    pub fn new(devices: &Devices, xdp: &Xdp) -> Self {
        let mut ingresses = Self::default();
        for device in devices.iter().filter(|device| is_listed(device, xdp)) {
            let is_native = device.has_native_xdp_program
                || xdp.mode == Mode::Native && !device.has_generic_xdp_program;
            let mode = match () {
                () if is_native => 0,
                () if device.has_generic_xdp_program || xdp.mode == Mode::Generic => flag::GENERIC,
                () => flag::MAYBE_GENERIC,
            };
            // A bond's native program runs in the drivers of its members.
            if device.is("bond") && mode != flag::GENERIC {
                for member in devices.lowers(device) {
                    ingresses.add(devices, member, mode);
                }
            }
            if !device.is("bond") || mode != 0 {
                ingresses.add(devices, device, mode);
            }
        }
        ingresses
    }

    pub fn iter(&self) -> impl Iterator<Item = &Ingress> {
        self.known.values()
    }

    /// Adds the ways from a device on which the program runs.
    fn add(&mut self, devices: &Devices, nic: &Device, flags: u16) {
        let start = Way {
            tags: Vec::new(),
            mtu: nic.mtu,
            flags,
            depth: 0,
        };
        let mut ends = Vec::new();
        self.follow(devices, nic, &start, &mut ends);
        let key = |tags: &[Vlan], mac| IngressKey::new(nic.index, pack(tags), mac);
        for &(device, mac, ref way) in &ends {
            let ingress = |tags| Ingress {
                key: key(tags, mac),
                interface: device.index,
                mtu: way.mtu.try_into().unwrap_or(u16::MAX),
                flags: way.flags,
            };
            let untagged = way.tags.is_empty().then_some(&[PRIORITY_TAG][..]);
            for tags in untagged.into_iter().chain([&way.tags[..]]) {
                self.known.entry(key(tags, mac)).or_insert(ingress(tags));
            }
        }
        // The kernel sets a tag aside at the first device, so none is left for those above it.
        let is_upper = devices.lowers(nic).next().is_some();
        for &(device, mac, ref way) in &ends {
            let Some((outer, rest)) = way.tags.split_first() else {
                continue;
            };
            if !is_upper && !nic.strips.contains(&outer.protocol) {
                continue;
            }
            let key = key(rest, mac);
            let ingress = self.known.entry(key).or_insert(Ingress {
                key,
                interface: device.index,
                mtu: 0,
                flags: 0,
            });
            ingress.flags |= flag::HIDDEN_TAG;
            let name = &nic.name;
            let remedy = match outer.protocol {
                _ if is_upper && flags == flag::MAYBE_GENERIC => continue,
                _ if is_upper => "name the NICs beneath it in [xdp] interfaces".to_owned(),
                Protocol::Customer => format!("run `ethtool -K {name} rxvlan off`"),
                Protocol::Service => format!("run `ethtool -K {name} rx-vlan-stag-hw-parse off`"),
            };
            self.warn(nic, &format!("XDP cannot see VLAN tags here; {remedy}"));
        }
    }

    /// Collects the devices from which the IP stack gets frames of this one, with their MAC addresses.
    fn follow<'a>(
        &mut self,
        devices: &'a Devices,
        device: &'a Device,
        way: &Way,
        ends: &mut Vec<(&'a Device, u64, Way)>,
    ) {
        let mut way = way.clone();
        way.tags.extend(device.vlan.filter(|_| way.depth > 0));
        way.mtu = way.mtu.min(device.mtu);
        way.depth += 1;
        let Some(mac) = device.mac else { return };
        // A NIC that is down sees no frames, and may come up while no agent runs.
        if !device.is_up && way.depth > 1 || way.tags.len() > MAX_TAGS || way.depth > MAX_DEPTH {
            return;
        }
        for upper in devices.stacked_on(device) {
            self.follow(devices, upper, &way, ends);
        }
        match devices.master(device) {
            None => {
                let mac = mac
                    .iter()
                    .rfold(0, |word, &byte| word << 8 | u64::from(byte));
                ends.push((device, mac, way));
            }
            Some(_) if device.stands_by => {}
            Some(master) if master.is("bond") => self.follow(devices, master, &way, ends),
            Some(master) if master.is("bridge") && !master.filters_vlans => {
                way.flags |= flag::BRIDGED;
                self.follow(devices, master, &way, ends);
            }
            Some(master) => {
                let cause = format!(
                    "XDP cannot tell which frames {0} delivers; name {0} itself in [xdp] interfaces",
                    master.name
                );
                self.warn(device, &cause);
            }
        }
    }

    fn warn(&mut self, device: &Device, cause: &str) {
        let warning = format!(
            "{}: userspace answers some queries, as {cause}",
            device.name
        );
        if !self.warnings.contains(&warning) {
            self.warnings.push(warning);
        }
    }
}

/// Behind a root program, the interfaces need not be listed.
pub fn is_listed(device: &Device, xdp: &Xdp) -> bool {
    xdp.interfaces.is_empty() || xdp.interfaces.contains(&device.name)
}

fn pack(tags: &[Vlan]) -> u32 {
    let wire = |vlan: &Vlan| ((vlan.protocol as u32) << 16 | u32::from(vlan.id)).swap_bytes();
    (tags.iter().rev()).fold(0, |packed, vlan| packed << 16 | tag(wire(vlan)))
}

#[cfg(test)]
mod tests {
    use super::*;

    const MAC: u64 = 2;

    fn device(index: u32, kind: &str) -> Device {
        Device {
            index,
            name: format!("d{index}"),
            kind: (!kind.is_empty()).then(|| kind.into()),
            is_up: true,
            mac: Some([2, 0, 0, 0, 0, 0]),
            mtu: 1500,
            ..Device::default()
        }
    }

    fn tagged(id: u16) -> Vlan {
        Vlan { id, ..PRIORITY_TAG }
    }

    /// NICs 1 and 2 in the active-backup bond 3, with VLAN 7 as device 4.
    fn host(change: impl FnOnce(&mut [Device; 4])) -> Ingresses {
        let mut devices =
            [(1, ""), (2, ""), (3, "bond"), (4, "vlan")].map(|(n, kind)| device(n, kind));
        (devices[0].master, devices[1].master, devices[1].stands_by) = (Some(3), Some(3), true);
        (devices[3].lower, devices[3].vlan, devices[3].mtu) = (Some(3), Some(tagged(7)), 1400);
        devices[2].has_native_xdp_program = true;
        change(&mut devices);
        let xdp = Xdp {
            interfaces: vec!["d3".into()],
            ..Xdp::default()
        };
        Ingresses::new(&devices.into_iter().collect(), &xdp)
    }

    fn find(all: &Ingresses, nic: u32, tags: &[Vlan], mac: u64) -> Option<(u32, u16, u16)> {
        let found = all.known.get(&IngressKey::new(nic, pack(tags), mac));
        found.map(|it| (it.interface, it.mtu, it.flags))
    }

    #[test]
    fn frames_reach_a_bond_and_its_vlan_by_the_active_member_only() {
        let all = host(|_| ());
        assert_eq!(find(&all, 1, &[], MAC), Some((3, 1500, 0)));
        assert_eq!(find(&all, 1, &[tagged(0)], MAC), Some((3, 1500, 0)));
        assert_eq!(find(&all, 1, &[tagged(7)], MAC), Some((4, 1400, 0)));
        assert_eq!((all.iter().count(), all.warnings.len()), (3, 0));
    }

    #[test]
    fn a_nic_that_strips_tags_makes_untagged_frames_doubtful() {
        let all = host(|devices| devices[0].strips = vec![Protocol::Customer]);
        assert_eq!(find(&all, 1, &[], MAC), Some((3, 1500, flag::HIDDEN_TAG)));
        assert!(all.warnings[0].ends_with("run `ethtool -K d1 rxvlan off`"));
    }

    #[test]
    fn generic_mode_on_a_bond_sees_no_tags() {
        let all = host(|[.., bond, _]| {
            (bond.has_native_xdp_program, bond.has_generic_xdp_program) = (false, true);
        });
        let doubtful = flag::GENERIC | flag::HIDDEN_TAG;
        assert_eq!(find(&all, 3, &[], MAC), Some((3, 1500, doubtful)));
        assert!(all.warnings[0].contains("name the NICs beneath it"));
    }

    #[test]
    fn a_bridge_takes_frames_for_its_own_address_unless_it_filters_vlans() {
        for filters_vlans in [false, true] {
            let all = host(|[.., bond, last]| {
                bond.master = Some(4);
                *last = Device {
                    mac: Some([6, 0, 0, 0, 0, 0]),
                    filters_vlans,
                    ..device(4, "bridge")
                };
            });
            let expected = (!filters_vlans).then_some((4, 1500, flag::BRIDGED));
            assert_eq!(find(&all, 1, &[], 6), expected);
            assert_eq!(find(&all, 1, &[], MAC), None);
            assert_eq!(all.warnings.len(), usize::from(filters_vlans));
        }
    }
}
