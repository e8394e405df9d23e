//! What peers write: addresses, names, advertisements and ALTO documents. It does no I/O.
//!
//! This crate is an internal part of `redirector` and has no stable interface.
#![doc(hidden)]

pub mod base;

pub mod alto;
pub mod fci;
