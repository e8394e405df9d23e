//! What operators write, and the routing table that is made from that and from what peers write.
//! Each group of modules imports only from those before it.
//!
//! This crate is an internal part of `redirector` and has no stable interface.
#![doc(hidden)]

pub mod file;

pub mod config;

pub mod counters;
pub mod keys;

pub mod geo;
pub mod zone;

pub mod dnssec;

pub mod table;

pub mod reach;

pub mod compiler;
pub mod guard;
