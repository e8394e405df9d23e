//! The zones' static records.

pub mod answer;
mod entries;
pub mod file;
mod load;
mod model;
#[cfg(test)]
mod tests;

pub use self::model::{Data, Found, Node, Rrset, WireName, Zone, Zones, wire_name};
