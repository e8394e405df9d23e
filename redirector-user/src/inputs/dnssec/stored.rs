//! Each zone's signatures, so that a restart need not make them again.

use std::{
    sync::{Arc, Mutex},
    time::Instant,
};

use foldhash::HashMap;
use redirector_cdni::base::{lock, name::Name};
use redirector_routing::dnssec::Stored;
use serde::{Deserialize, Serialize};
use tokio::task::spawn_blocking;

use crate::live::{
    Live, Reports,
    state::{Kind, Store},
};

/// The body is what the zone exports.
const SIGNATURES: Kind = Kind::new("signatures", 1);
/// After a write, the keeper rests this many times as long.
const REST: u32 = 9;

/// For people.
#[derive(Serialize, Deserialize)]
struct Summary {
    signatures: usize,
    expires: u64,
}

pub struct Keeper {
    live: Arc<Live>,
    store: Store,
    /// How many signatures each zone had made when it was stored; `None` before the first look.
    made: Mutex<Option<HashMap<Name, u64>>>,
}

pub fn read<'a>(store: &Store, zones: impl Iterator<Item = &'a Name>, reports: &Reports) -> Stored {
    let mut stored = Stored::default();
    for apex in zones {
        if let Some(record) = store.read::<Summary>(SIGNATURES, &apex.to_string(), reports)
            && let Err(cause) = stored.import(&record.body)
        {
            tracing::warn!("the stored signatures of {apex} are made again: {cause:#}");
        }
    }
    stored
}

impl Keeper {
    pub(super) fn new(live: &Arc<Live>) -> Arc<Self> {
        Arc::new(Self {
            live: Arc::clone(live),
            store: Store::new(&live.current().config.state_dir),
            made: Mutex::default(),
        })
    }

    pub(super) async fn run(self: Arc<Self>) {
        let mut changes = self.live.subscribe();
        loop {
            let (keeper, start) = (Arc::clone(&self), Instant::now());
            let saved = spawn_blocking(move || keeper.save()).await;
            tokio::time::sleep(start.elapsed() * REST).await;
            if saved.is_err() || changes.changed().await.is_err() {
                return;
            }
        }
    }

    /// Writes the zones that have new signatures. It blocks.
    pub fn save(&self) {
        let mut made = lock(&self.made);
        let (table, before) = (Arc::clone(&self.live.current().table), made.take());
        let made = made.insert(HashMap::default());
        for zone in table.signed.zones() {
            let (apex, name) = (&zone.apex, zone.apex.to_string());
            let stored = before.as_ref().and_then(|it| it.get(apex).copied());
            let mut stored = stored.unwrap_or(0);
            if stored != zone.made {
                let (signatures, expires) = (zone.signatures, zone.expires);
                let summary = Summary {
                    signatures,
                    expires,
                };
                match self
                    .store
                    .write(SIGNATURES, &name, &summary, &zone.export())
                {
                    Ok(()) => stored = zone.made,
                    Err(cause) => tracing::warn!("a restart would sign {apex} again: {cause:#}"),
                }
            }
            made.insert(apex.clone(), stored);
        }
        if before.is_none_or(|before| before.keys().any(|apex| !made.contains_key(apex))) {
            let names: Vec<_> = made.keys().map(Name::to_string).collect();
            self.store.retain(SIGNATURES, &names);
        }
    }
}
