//! The targets that are down, across restarts.

use std::collections::BTreeSet;

use redirector_cdni::base::endpoint::Endpoint;
use serde::{Deserialize, Serialize};

use crate::live::{
    Reports,
    state::{Kind, Store},
};

pub const RECORDS: Kind = Kind::new("health", 1).vital();

#[derive(Default, Serialize, Deserialize)]
pub struct Stored {
    pub down: BTreeSet<Endpoint>,
}

pub fn down(store: &Store, dcdn: &str, reports: &Reports) -> BTreeSet<Endpoint> {
    let record = store.read::<Stored>(RECORDS, dcdn, reports);
    record.map(|record| record.meta.down).unwrap_or_default()
}
