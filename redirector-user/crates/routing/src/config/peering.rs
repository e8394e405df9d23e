//! `[peering]`: what other CDNs call.

use std::{net::SocketAddr, num::NonZeroU32, time::Duration};

use serde::Deserialize;

use super::{tls::ServerTls, value::Seconds};

#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(rename_all = "kebab-case", deny_unknown_fields)]
pub struct Peering {
    pub listen: Vec<SocketAddr>,
    pub tls: Option<ServerTls>,
    /// Allows plain HTTP beyond loopback.
    #[serde(default)]
    pub insecure: bool,
    #[serde(default = "default_max_connections")]
    pub max_connections: NonZeroU32,
    /// How long a connection may go without progress.
    #[serde(default = "default_timeout")]
    pub timeout: Seconds,
}

fn default_max_connections() -> NonZeroU32 {
    const { NonZeroU32::new(4096).unwrap() }
}

fn default_timeout() -> Seconds {
    Seconds(Duration::from_secs(60))
}
