//! Keeps a valid but wrong advertisement from going live unseen, and keeps a way back.

mod book;
mod ledger;
mod ruling;
mod targets;

pub use self::{
    book::{Version, is_gated},
    ledger::Ledger,
    ruling::{Aside, Decision, Ruling},
};
