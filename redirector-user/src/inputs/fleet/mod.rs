//! State that the nodes of a fleet share, on NATS JetStream.
//!
//! This is the plumbing: records that change by compare-and-swap, large objects, and the list of
//! nodes. What the records mean is for `sources` to say.

mod chunks;
mod link;
mod nodes;
mod objects;
pub mod record;
mod session;
mod status;

use std::{
    collections::BTreeMap,
    sync::{Arc, Mutex},
    time::Duration,
};

use bytes::Bytes;
use redirector_cdni::base::lock;
use redirector_routing::config;
use tokio::sync::watch;

use self::session::Session;
pub use self::{
    objects::owns,
    record::{Watch, key},
    session::check,
    status::{FleetStatus, Node, Served},
};
use crate::live::Live;

pub struct Fleet {
    config: config::fleet::Fleet,
    /// This node's name.
    pub node: String,
    /// Tells this process from any other, whatever their names.
    pub instance: u64,
    session: watch::Sender<Result<Arc<Session>, String>>,
    records: Mutex<Records>,
    served: watch::Sender<BTreeMap<String, Served>>,
}

/// The latest that the watch has shown of each key. An absent record is empty.
#[derive(Default)]
struct Records {
    by_key: BTreeMap<String, watch::Sender<Option<Bytes>>>,
    /// Until then, nothing is known, not even that a record is absent.
    synced: bool,
}

#[derive(Debug, thiserror::Error)]
pub enum Error {
    /// A write that fails so may have been stored all the same.
    #[error("the fleet's store (NATS) is unavailable: {0}")]
    Unavailable(String),
    #[error("the fleet's record has format {0}, from a later release; upgrade this node")]
    Newer(u32),
    #[error("the fleet's record is damaged: {0}")]
    Damaged(String),
}

impl Fleet {
    /// Connects in the background, and again after every failure.
    pub fn start(config: &config::fleet::Fleet, live: &Arc<Live>) -> Arc<Self> {
        let hostname = || nix::unistd::gethostname().unwrap_or_default();
        let node = config.node.clone();
        let fleet = Arc::new(Self {
            config: config.clone(),
            node: node.unwrap_or_else(|| hostname().to_string_lossy().into_owned()),
            instance: random(),
            session: watch::Sender::new(Err("not connected yet".into())),
            records: Mutex::default(),
            served: watch::Sender::default(),
        });
        tokio::spawn(link::keep_up(Arc::clone(&fleet), Arc::clone(&live.reports)));
        let connected = link::Connected(Arc::downgrade(&fleet));
        live.register("fleet_connected", "Whether NATS can be used", connected);
        fleet
    }

    pub fn lease(&self) -> Duration {
        self.config.lease.0
    }

    /// The time between two signs of life.
    pub fn beat(&self) -> Duration {
        self.lease() / 3
    }

    /// Sets what this node tells the others that it serves.
    pub fn announce(&self, served: BTreeMap<String, Served>) {
        self.served.send_if_modified(|old| {
            let modified = *old != served;
            *old = served;
            modified
        });
    }

    /// Runs a call to NATS, but no longer than `limit`, or than the session lasts.
    async fn call<T, F>(
        &self,
        limit: Duration,
        call: impl FnOnce(Arc<Session>) -> F,
    ) -> Result<T, Error>
    where
        F: Future<Output = anyhow::Result<T>>,
    {
        let mut sessions = self.session.subscribe();
        let session = sessions.borrow_and_update().clone();
        let call = call(session.map_err(Error::Unavailable)?);
        let cause = tokio::select! {
            outcome = call => match outcome {
                Ok(value) => return Ok(value),
                Err(cause) => describe(&cause),
            },
            _ = sessions.changed() => "the connection was lost".into(),
            () = tokio::time::sleep(limit) => "it did not answer in time".into(),
        };
        Err(Error::Unavailable(cause))
    }

    fn sender(&self, key: &str) -> watch::Sender<Option<Bytes>> {
        let mut records = lock(&self.records);
        let initial = records.synced.then(Bytes::new);
        let sender = records.by_key.entry(key.to_owned());
        sender
            .or_insert_with(|| watch::Sender::new(initial))
            .clone()
    }
}

/// A number that no other node draws. `fastrand` is seeded by the clock alone.
pub fn random() -> u64 {
    std::hash::BuildHasher::hash_one(&std::hash::RandomState::new(), 0)
}

/// The client's errors each repeat their source's text, which is left out here.
fn describe(cause: &anyhow::Error) -> String {
    let mut text = cause.to_string();
    for part in cause.chain().map(|cause| cause.to_string()) {
        if !text.contains(&part) {
            text = format!("{text}: {part}");
        }
    }
    text
}
