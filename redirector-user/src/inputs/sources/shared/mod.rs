//! What the nodes of a fleet share: advertisements, drains, weights and the cookie secret.
//!
//! Each change gets a serial above all before it, and counts once JetStream has stored it. A node
//! takes any record that is ahead of its own, and puts back any of its own that NATS has lost.

mod advertisement;
pub mod cookie;
mod lease;
pub mod order;
mod ruling;
pub mod status;

use std::time::{Duration, SystemTime};

pub use self::{advertisement::Shared, lease::Lease};
use crate::inputs::fleet::{self, Fleet};

/// Whether a failure is the fleet's, and not the advertisement's.
pub fn is_outage(cause: &anyhow::Error) -> bool {
    cause.is::<fleet::Error>()
}

/// The clock orders changes across a loss of the buckets; `after` orders them whatever the clock.
fn next_serial(after: u64) -> u64 {
    let now = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
    after.saturating_add(1).max(now.as_millis() as u64)
}

/// A wait before doing what every node would do, so that most find it done.
fn stagger(fleet: &Fleet) -> Duration {
    fleet.beat().mul_f64(fastrand::f64())
}
