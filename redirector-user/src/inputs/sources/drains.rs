//! The dCDNs that the operator has taken out.

use std::{collections::BTreeMap, sync::Arc};

use serde::{Deserialize, Serialize};

use super::context::{Context, blocking, to_the_end};
use crate::live::{
    Draft, Reports,
    state::{Kind, Store},
};

const DRAINS: Kind = Kind::new("drains", 1).vital();
const RECORD: &str = "all";

/// By name. An entry outlives its dCDN, so that one that is put back is still drained.
type Stored = BTreeMap<String, Drain>;

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Drain {
    pub drained: bool,
    /// Orders the changes of a fleet. Zero outside one.
    pub serial: u64,
}

pub struct Drains {
    context: Arc<Context>,
    stored: tokio::sync::Mutex<Stored>,
}

/// Gives the dCDNs that are new to a draft their stored state.
pub fn load(draft: &mut Draft, store: &Store, reports: &Reports) {
    for (name, drain) in read(store, reports) {
        if draft.config.dcdn(&name).is_some() && !draft.inputs.dcdns.contains_key(&name) {
            draft.inputs.dcdn(&name).drained = drain.drained;
        }
    }
}

fn read(store: &Store, reports: &Reports) -> Stored {
    let record = store.read(DRAINS, RECORD, reports);
    record.map(|record| record.meta).unwrap_or_default()
}

impl Drains {
    pub fn new(context: &Arc<Context>) -> Arc<Self> {
        Arc::new(Self {
            context: Arc::clone(context),
            stored: read(&context.store, &context.live.reports).into(),
        })
    }

    pub fn reports(&self) -> &Reports {
        &self.context.live.reports
    }

    pub async fn get(&self, name: &str) -> Drain {
        let stored = self.stored.lock().await;
        stored.get(name).copied().unwrap_or_default()
    }

    /// Returns once a drain is live and stored. One that a later serial has overtaken is passed over.
    pub async fn set(self: &Arc<Self>, name: &str, drain: Drain) -> anyhow::Result<()> {
        let (drains, name) = (Arc::clone(self), name.to_owned());
        to_the_end(async move {
            let mut stored = drains.stored.lock().await;
            let overtaken = |old: &Drain| (1..old.serial).contains(&drain.serial);
            if stored.get(&name).is_some_and(overtaken) {
                return Ok(());
            }
            let Context { live, store, .. } = &*drains.context;
            // First, as a failing disk must not keep an operator from taking a failing dCDN out.
            let dcdn = name.clone();
            live.update(move |draft| draft.inputs.dcdn(&dcdn).drained = drain.drained)
                .await?;
            if stored
                .insert(name.clone(), drain)
                .unwrap_or_default()
                .drained
                != drain.drained
            {
                let state = if drain.drained {
                    "drained"
                } else {
                    "undrained"
                };
                tracing::info!("dCDN {name} is {state}");
            }
            let (store, all) = (store.clone(), stored.clone());
            let written = blocking(move || store.write_now(DRAINS, RECORD, &all, &[])).await;
            let note = "it is in effect, but only until a restart, unless it can be stored by then";
            written.map_err(|cause| cause.context(note))
        })
        .await
    }
}
