//! HTTP redirection, the peering listener and the downstream role, on the real binary.

mod alto;
mod browsers;
mod downstream;
mod listener;
mod open_caching;
mod peering;
mod redirect;
mod streams;
mod support;
mod two_cdns;
