//! Recursive redirection: the Redirection Interface (RFC 7975), and the proxy protocol before it
//! (draft-xiaoyan-cdni-request-routing-protocol-00).
//!
//! [`Client`] asks dCDNs, for our own clients and for the uCDNs that [`Server`] answers. Both speak
//! in the terms of `model`, whatever the protocol; `wire` is the RFC's JSON.

mod cap;
mod client;
mod metrics;
pub mod model;
mod server;
pub mod wire;

use anyhow::Context;
use redirector_routing::config::Config;

#[cfg(any(test, fuzzing))]
pub use self::{
    cap::report,
    client::{forward, vet},
};
pub use self::{
    cap::{Capabilities, load},
    client::{Client, Resolution, Winner},
    model::{Answer, Asker, HttpQuestion, Question, Redirect, Request},
    server::Server,
};
use crate::transport;

/// Reads the credentials and files that recursion needs, to see that they can be used.
pub fn check(config: &Config) -> anyhow::Result<()> {
    for dcdn in &config.dcdns {
        if dcdn.ri.is_some() || dcdn.cap.is_some() {
            transport::client::Client::check(&dcdn.access())
                .with_context(|| format!("dCDN {}", dcdn.name))?;
        }
    }
    cap::check(config)
}
