//! `max-age`: retiring an advertisement that its peer no longer vouches for.

use std::time::Duration;

use redirector_routing::{
    compiler::{DcdnState, Restraint},
    config::dcdn::Dcdn,
};
use serde::{Deserialize, Serialize};

use super::raw::Label;
use crate::live::{
    Reports,
    state::{Kind, Moment, Store, unix_now},
};

const RESTRAINT: &str = "max-age";
/// Apart from the advertisements, which are too large to write at each check.
pub const CHECKS: Kind = Kind::new("checks", 1).vital();

#[derive(Serialize, Deserialize)]
pub struct Check {
    pub version: String,
    pub checked: u64,
}

pub fn max_age(dcdn: &Dcdn) -> Option<Duration> {
    Some(dcdn.fci.as_ref()?.max_age?.0)
}

/// The time until an advertisement is stale. Times are cut to seconds, hence the one more.
pub fn time_left(dcdn: &Dcdn, checked: Moment) -> Option<Duration> {
    let seconds = max_age(dcdn)?.as_secs_f64().ceil() as u64;
    Some(Duration::from_secs(seconds.saturating_add(1)).saturating_sub(checked.age()))
}

pub fn is_stale(dcdn: &Dcdn, checked: Moment) -> bool {
    time_left(dcdn, checked).is_some_and(|left| left.is_zero())
}

pub fn is_retired(state: &DcdnState) -> bool {
    state.restraints.contains_key(RESTRAINT)
}

pub fn set_retired(state: &mut DcdnState, retired: bool) {
    state.restraints.remove(RESTRAINT);
    if retired {
        let restraint = Restraint {
            reason: "its advertisement is older than max-age".into(),
            footprints: Default::default(),
            outside: false,
            hosts: Vec::new(),
            keep_percent: 0,
        };
        state.restraints.insert(RESTRAINT, vec![restraint]);
    }
}

/// When a stored version was last vouched for.
pub fn last_checked(store: &Store, dcdn: &str, label: &Label, reports: &Reports) -> u64 {
    let check = store.read::<Check>(CHECKS, dcdn, reports);
    let check = check.filter(|check| check.meta.version == label.version);
    match check.map(|check| check.meta.checked) {
        // The clock has been set back since the version came, so the check is the later.
        Some(checked) if label.updated > unix_now() => checked,
        checked => checked.unwrap_or(0).max(label.updated),
    }
}
