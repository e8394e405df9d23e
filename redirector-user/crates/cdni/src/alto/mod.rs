//! The client's side of ALTO (RFC 7285, 8895, 9241): messages and their logic, with no I/O.

mod directory;
mod message;
mod mirror;
mod network_map;
mod tree;
mod vtag;

pub use self::{
    directory::{Directory, Plan, Resource},
    message::{CLOSE_STREAM, error_in, filter_input, is_identifier, media},
    mirror::{Mirror, Settled},
    network_map::read_map_for,
    vtag::Meta,
};
