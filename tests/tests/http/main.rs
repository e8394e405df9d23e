//! HTTP redirection, the peering listener and the downstream role, on the real binary.

mod alto;
mod browsers;
mod downstream;
mod listener;
mod open_caching;
mod partners;
mod peering;
mod redirect;
mod streams;
mod support;
mod tail;
mod two_cdns;
