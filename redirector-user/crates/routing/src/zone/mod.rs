//! The zones' static records.

mod alias;
pub mod answer;
mod chain;
pub mod file;
mod load;
mod model;
mod signature;
mod signed;
#[cfg(test)]
mod tests;
mod transfer;

pub use self::alias::alias_name;
pub use self::chain::{Chain, Link, canonical_key};
pub use self::model::{Data, Found, Node, Rrset, WireName, Zone, Zones, owner_of, wire_name};
pub use self::signature::{Digest, Signature, write_after_owner};
pub use self::transfer::{Receiver, Transfer};
