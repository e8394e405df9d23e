//! The configuration file: one module for each part. `check` has the rules that join parts.

pub mod admin;
mod check;
pub mod dcdn;
pub mod dns;
pub mod downstream;
mod error;
pub mod fleet;
pub mod guard;
pub mod host;
pub mod http;
mod include;
mod load;
mod model;
pub mod monitor;
mod origins;
pub mod peering;
mod places;
pub mod ri;
mod size;
pub mod tls;
mod value;
pub mod xdp;

pub use self::{
    error::{ConfigError, Invalid},
    model::{Config, Geo},
    places::Places,
    value::Seconds,
};
