//! HTTP and TLS between CDNs.

pub mod client;
mod reloading;
pub mod server;
pub mod tls;
mod token;

pub use self::{
    reloading::{Reloading, Stamp},
    token::Token,
};
