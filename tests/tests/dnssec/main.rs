//! Signed zones, as validators and operators see them.

mod changes;
mod commands;
mod files;
mod keys;
#[allow(dead_code, reason = "the zones' tests use the rest")]
#[path = "../zones/primary.rs"]
mod primary;
mod random;
mod replies;
mod site;
mod sources;
