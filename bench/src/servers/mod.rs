//! The contenders: how they start, and what they use.

mod probe;
mod recursive;
mod server;

pub use probe::Probe;
pub use server::{Server, Startup};
