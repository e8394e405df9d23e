//! The zones' static records.

mod alias;
pub mod answer;
pub mod file;
mod load;
mod model;
#[cfg(test)]
mod tests;
mod transfer;

pub use self::model::{Data, Found, Node, Rrset, WireName, Zone, Zones, wire_name};
pub use self::transfer::{Receiver, Transfer};
