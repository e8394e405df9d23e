//! What answers clients and peers.

pub mod dns;
pub mod http;
pub mod peering;
