//! All that can change the table: advertisements, drains, geo databases, probes, zone transfers, keys and the fleet.

pub mod fleet;

pub mod monitor;
pub mod sources;

pub mod dnssec;
pub mod transfers;
