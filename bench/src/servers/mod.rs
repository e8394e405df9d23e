//! The contenders: what they are, how they start, and what they use.

mod contender;
mod probe;
mod server;

pub use contender::Contender;
pub use probe::Probe;
pub use server::{Server, Startup};
