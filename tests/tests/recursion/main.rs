//! Recursive redirection: RFC 7975 and the proxy protocol, on both sides.

mod capabilities;
mod chain;
mod client;
mod failures;
mod kernel;
mod peer;
mod proxy;
mod server;
mod sticky;
mod support;
