//! Making one kind of order live, and storing it.

use std::{collections::BTreeMap, sync::Arc};

use redirector_routing::compiler::DcdnState;
use serde::{Deserialize, Serialize, de::DeserializeOwned};

use crate::{
    inputs::sources::context::{Context, blocking, to_the_end},
    live::{
        Reports,
        state::{Kind, Store},
    },
};

const RECORD: &str = "all";

/// The default is to have none.
pub trait Order:
    Clone + Default + PartialEq + Serialize + DeserializeOwned + Send + Sync + 'static
{
    const KIND: Kind;
    /// Names it in messages, and in a fleet's keys.
    const NOUN: &str;

    fn apply(&self, state: &mut DcdnState);

    /// What the log says of the dCDN when this replaces `old`.
    fn news(&self, old: &Self) -> Vec<String>;
}

#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Numbered<T> {
    #[serde(flatten)]
    pub order: T,
    /// Orders the changes of a fleet. Zero outside one.
    pub serial: u64,
}

/// By name. An entry outlives its dCDN, so that one that is put back is still drained, say.
type Stored<T> = BTreeMap<String, Numbered<T>>;

pub struct Orders<T> {
    context: Arc<Context>,
    stored: tokio::sync::Mutex<Stored<T>>,
}

pub(super) fn read<T: Order>(store: &Store, reports: &Reports) -> Stored<T> {
    let record = store.read(T::KIND, RECORD, reports);
    record.map(|record| record.meta).unwrap_or_default()
}

impl<T: Order> Orders<T> {
    pub fn new(context: &Arc<Context>) -> Arc<Self> {
        Arc::new(Self {
            context: Arc::clone(context),
            stored: read(&context.store, &context.live.reports).into(),
        })
    }

    pub fn reports(&self) -> &Reports {
        &self.context.live.reports
    }

    pub async fn get(&self, name: &str) -> Numbered<T> {
        let stored = self.stored.lock().await;
        stored.get(name).cloned().unwrap_or_default()
    }

    /// Takes the fleet's order, unless a later serial has overtaken it.
    pub async fn set(self: &Arc<Self>, name: &str, new: Numbered<T>) -> anyhow::Result<()> {
        let later = |old: Numbered<T>| Ok((!(1..old.serial).contains(&new.serial)).then_some(new));
        self.replace(name, later).await
    }

    /// Changes an order outside a fleet.
    pub async fn edit(
        self: &Arc<Self>,
        name: &str,
        edit: impl FnOnce(&mut T) -> anyhow::Result<()> + Send + 'static,
    ) -> anyhow::Result<()> {
        let edited = |Numbered { mut order, .. }| {
            edit(&mut order)?;
            Ok(Some(Numbered { order, serial: 0 }))
        };
        self.replace(name, edited).await
    }

    /// Returns once what `change` makes of the order, if anything, is live and stored.
    async fn replace(
        self: &Arc<Self>,
        name: &str,
        change: impl FnOnce(Numbered<T>) -> anyhow::Result<Option<Numbered<T>>> + Send + 'static,
    ) -> anyhow::Result<()> {
        let (orders, name) = (Arc::clone(self), name.to_owned());
        to_the_end(async move {
            let mut stored = orders.stored.lock().await;
            let old = stored.get(&name).cloned().unwrap_or_default();
            let Some(new) = change(old.clone())? else {
                return Ok(());
            };
            let Context { live, store, .. } = &*orders.context;
            // First, as a failing disk must not keep an operator from taking a failing dCDN out.
            let (dcdn, order) = (name.clone(), new.order.clone());
            live.update(move |draft| order.apply(draft.inputs.dcdn(&dcdn)))
                .await?;
            for news in new.order.news(&old.order) {
                tracing::info!("dCDN {name} {news}");
            }
            stored.insert(name, new);
            let (store, all) = (store.clone(), stored.clone());
            let written = blocking(move || store.write_now(T::KIND, RECORD, &all, &[])).await;
            let note = "it is in effect, but only until a restart, unless it can be stored by then";
            written.map_err(|cause| cause.context(note))
        })
        .await
    }
}
