//! HTTP, TLS and DNS between CDNs.

pub mod client;
pub mod dns;
pub mod listen;
mod reloading;
pub mod server;
pub mod tls;
mod token;

pub use self::{
    reloading::{Reloading, Stamp},
    token::Token,
};
