//! The client's side of ALTO (RFC 7285, 8895, 9241): messages and their logic, with no I/O.

mod network_map;
mod tree;
mod vtag;

pub use self::{network_map::read_map_for, vtag::Meta};
