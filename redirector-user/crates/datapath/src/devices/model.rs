//! What is known of each device.

use std::collections::BTreeMap;

/// The most that fits a 4 KiB page, beside XDP's headroom and the kernel's tail.
pub const ONE_PAGE_MTU: u32 = 3498;

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Devices(BTreeMap<u32, Device>);

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Device {
    pub index: u32,
    pub name: String,
    /// As `ip link add type` has it, such as `bond`. A physical NIC has none.
    pub kind: Option<String>,
    pub is_up: bool,
    /// `None` unless its frames have Ethernet headers.
    pub mac: Option<[u8; 6]>,
    pub mtu: u32,
    /// The bond or bridge, say, that it is a member of.
    pub master: Option<u32>,
    /// What it is stacked on, or a veth's peer, if that is in this namespace.
    pub lower: Option<u32>,
    pub vlan: Option<Vlan>,
    /// A backup member of a bond, or a port of a bridge that does not forward.
    pub stands_by: bool,
    /// A bridge that filters by VLAN.
    pub filters_vlans: bool,
    /// The kinds of tag that it removes on receipt. It is only asked on a host that has VLANs.
    pub strips: Vec<Protocol>,
    pub has_native_xdp_program: bool,
    pub has_generic_xdp_program: bool,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Vlan {
    pub protocol: Protocol,
    pub id: u16,
}

/// A tag's EtherType.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Protocol {
    /// IEEE 802.1Q.
    Customer = 0x8100,
    /// IEEE 802.1ad.
    Service = 0x88a8,
}

impl Device {
    pub fn is(&self, kind: &str) -> bool {
        self.kind.as_deref() == Some(kind)
    }

    /// Whether it takes some of another device's frames, by their tag or their MAC address.
    fn is_stacked(&self) -> bool {
        self.is("vlan") || self.is("macvlan")
    }
}

impl FromIterator<Device> for Devices {
    fn from_iter<I: IntoIterator<Item = Device>>(devices: I) -> Self {
        Self(devices.into_iter().map(|it| (it.index, it)).collect())
    }
}

impl Devices {
    pub fn iter(&self) -> impl Iterator<Item = &Device> {
        self.0.values()
    }

    pub fn get(&self, index: u32) -> Option<&Device> {
        self.0.get(&index)
    }

    pub fn named(&self, name: &str) -> Option<&Device> {
        self.iter().find(|device| device.name == name)
    }

    pub fn master(&self, device: &Device) -> Option<&Device> {
        self.get(device.master?)
    }

    /// The VLANs and macvlans right on a device.
    pub fn stacked_on(&self, device: &Device) -> impl Iterator<Item = &Device> {
        let index = Some(device.index);
        (self.iter()).filter(move |it| it.is_stacked() && it.lower == index)
    }

    /// What is right beneath a device: its members, or what it is stacked on.
    pub fn lowers(&self, device: &Device) -> impl Iterator<Item = &Device> {
        let (index, lower) = (device.index, device.lower.filter(|_| device.is_stacked()));
        (self.iter()).filter(move |it| it.master == Some(index) || Some(it.index) == lower)
    }

    /// The device and all that is beneath it, from the top down.
    pub fn with_all_beneath<'a>(&'a self, device: &'a Device) -> Vec<&'a Device> {
        self.walk(device, |device| self.lowers(device).collect())
    }

    /// The device and all that is above it, from the bottom up.
    pub fn with_all_above<'a>(&'a self, device: &'a Device) -> Vec<&'a Device> {
        self.walk(device, |device| {
            self.stacked_on(device).chain(self.master(device)).collect()
        })
    }

    /// The devices at the bottom of a bond, VLAN or bridge. For a NIC, that is itself.
    pub fn nics_beneath<'a>(&'a self, device: &'a Device) -> Vec<&'a Device> {
        let mut all = self.with_all_beneath(device);
        all.retain(|it| self.lowers(it).next().is_none());
        all
    }

    fn walk<'a>(
        &'a self,
        start: &'a Device,
        next: impl Fn(&'a Device) -> Vec<&'a Device>,
    ) -> Vec<&'a Device> {
        let (mut found, mut done) = (vec![start], 0);
        while let Some(&device) = found.get(done) {
            for other in next(device) {
                if found.iter().all(|known| known.index != other.index) {
                    found.push(other);
                }
            }
            done += 1;
        }
        found
    }
}
