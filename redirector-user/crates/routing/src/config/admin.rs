//! `[admin]`: the read-only listener for operators.

use std::net::SocketAddr;

use serde::Deserialize;

#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(rename_all = "kebab-case", deny_unknown_fields)]
pub struct Admin {
    pub listen: SocketAddr,
}
