//! What the agent hands to the fast path.

use std::sync::Arc;

use redirector_common::{cookie::Secrets, rate_limit::RateLimit};
use redirector_routing::{config::Config, counters::HostCounters, table::Table, zone::Zones};

/// What the kernel should serve.
#[derive(Clone)]
pub struct Plan {
    pub config: Arc<Config>,
    pub zones: Arc<Zones>,
    pub table: Arc<Table>,
    pub host_counters: Arc<HostCounters>,
    pub rate_limit: Option<RateLimit>,
    pub cookie_secrets: Option<Secrets>,
}
