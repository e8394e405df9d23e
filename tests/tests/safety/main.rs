//! Safety on the open Internet, and answers through crashes, upgrades and shortages.

mod backend;
mod chain;
mod continuity;
mod cookies;
mod delivery;
mod interfaces;
mod knot;
mod limits;
mod query_log;
mod rate_limit;
#[path = "../dns/site.rs"]
mod site;
mod tcp;
mod zones;
