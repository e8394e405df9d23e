//! This host's network devices, and how they stand on each other.

mod ethtool;
mod model;
mod netlink;
mod read;

pub use self::{
    model::{Device, Devices, ONE_PAGE_MTU, Protocol, Vlan},
    read::{is_local, peer, read},
};
