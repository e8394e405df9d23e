//! What a dCDN keeps under each limit, across restarts.

use serde::{Deserialize, Serialize};

use super::valve::Valve;
use crate::live::{
    Reports,
    state::{Kind, Store},
};

pub const RECORDS: Kind = Kind::new("capacity", 1).vital();

/// The limits in the advertisement's order, or none if the dCDN keeps all of its share.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Stored {
    pub limits: Vec<StoredLimit>,
}

#[derive(Clone, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub struct StoredLimit {
    pub id: Option<String>,
    pub limit_type: String,
    pub valve: Valve,
    pub reading: Option<StoredReading>,
    pub stale: bool,
}

#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct StoredReading {
    pub usage: u64,
    /// In Unix seconds.
    pub time: u64,
}

impl Stored {
    pub fn read(store: &Store, dcdn: &str, reports: &Reports) -> Self {
        let record = store.read(RECORDS, dcdn, reports);
        record.map(|record| record.meta).unwrap_or_default()
    }

    pub fn has_shares_of(&self, other: &Self) -> bool {
        let share =
            |it: &StoredLimit| (it.id.clone(), it.limit_type.clone(), it.valve.keep_percent);
        (self.limits.iter().map(share)).eq(other.limits.iter().map(share))
    }
}
