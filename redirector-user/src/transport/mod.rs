//! HTTP and TLS between CDNs.

pub mod server;
