//! Keeps a valid but wrong advertisement from going live unseen, and keeps a way back.

mod book;
mod geo;
mod ledger;
mod ruling;
mod targets;

pub use self::{
    book::{Version, is_gated},
    geo::{GeoLedger, geo_version},
    ledger::Ledger,
    ruling::{Aside, Decision, Ruling},
};
