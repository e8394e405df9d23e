//! How many addresses the dCDNs reach, and which of them a change moves.

mod addresses;
mod by_host;
mod diff;
mod tally;

use serde::{Deserialize, Serialize};

pub(crate) use self::tally::Tally;
pub use self::{
    addresses::{Addresses, Amount, Family},
    by_host::ByHost,
    diff::{Difference, diff},
};

/// What a dCDN offers one host, by [`Service`](crate::table::Service).
pub type Counts = [Addresses; 3];

/// The addresses for which a dCDN has a target that it may be given, whatever its health, load or drain.
#[derive(Debug, Default)]
pub struct Offered {
    pub by_host: ByHost<Counts>,
    /// For any host, by any protocol.
    pub total: Addresses,
}

/// Each address counts once, if it does for any host and protocol.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Reach {
    pub offered: Addresses,
    /// Where it gets some or all of the clients now.
    pub won: Addresses,
}
