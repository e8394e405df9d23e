//! Footprint and capabilities advertisements (RFC 8008).

mod model;

pub use model::*;
