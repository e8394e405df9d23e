//! HTTP, TLS and DNS towards peers, polling a URL, and watching a file.

mod authority;
pub mod client;
pub mod dns;
pub mod listen;
mod reloading;
pub mod server;
pub mod tls;
mod token;
mod watch;

pub use self::{authority::Authority, reloading::Reloading, token::Token, watch::Watch};
