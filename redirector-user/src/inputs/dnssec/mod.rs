//! Keeps signed zones signed: follows their key files, renews their signatures, and stores those.

mod keys;
mod renewal;
mod stored;

use std::sync::Arc;

pub use self::stored::Keeper;
use super::sources::Purpose;
use crate::live::{Draft, Live, Reports};

/// Gives a first table the stored signatures, and `check` the keys' warnings.
pub fn load(draft: &mut Draft, reports: &Reports, purpose: Purpose) {
    match purpose {
        Purpose::Start | Purpose::Offline => {
            let store = purpose.store(&draft.config);
            let stored = stored::read(&store, draft.zones.keys.keys(), reports);
            draft.inputs.stored_signatures = Arc::new(stored);
        }
        Purpose::Check => {
            for warning in keys::warnings(&draft.zones, draft.inputs.now) {
                reports.warn(&warning, warning.clone());
            }
        }
        Purpose::Reload => {}
    }
}

pub fn start(live: &Arc<Live>) -> Arc<Keeper> {
    let keeper = Keeper::new(live);
    tokio::spawn(keys::follow(Arc::clone(live)));
    tokio::spawn(renewal::run(Arc::clone(live)));
    tokio::spawn(Arc::clone(&keeper).run());
    keeper
}
