//! The fast path: loads the XDP program, and keeps its maps in step with the table.
//!
//! [`image`], [`numbering`] and [`routes`] work out what to write, and are pure. [`kernel`] writes it.
//!
//! This crate is an internal part of `redirector` and has no stable interface.
#![doc(hidden)]

mod alignment;
mod cache;
pub mod devices;
mod fast_path;
mod fitness;
mod image;
mod ingress;
mod kernel;
mod links;
mod network;
mod numbering;
mod pins;
mod plan;
mod program;
mod report;
mod routes;
mod slots;
mod trial;

#[cfg(feature = "testing")]
pub use self::trial::load_with_image;
pub use self::{
    cache::{CacheEntry, Said},
    fast_path::FastPath,
    kernel::prepare_loader,
    links::unload,
    plan::Plan,
    report::{AttachMode, Counts, InterfaceReport, Report},
    trial::load_on_trial,
};
