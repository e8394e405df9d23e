//! Footprint and capabilities advertisements (RFC 8008).

mod advertisement;
mod capacity;
mod cidr;
mod country;
mod document;
mod error;
mod footprint;
mod footprint_cache;
mod json;
mod model;
mod reader;
mod spelling;
mod split;
mod target;
#[cfg(test)]
mod tests;

pub use self::{
    advertisement::Advertisement,
    document::{from_value, from_value_again, parse, parse_after},
    error::ParseError,
    footprint_cache::TreeFootprintCache,
    model::*,
    spelling::respell,
};
