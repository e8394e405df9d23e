//! The downstream role: taking a uCDN's clients, and telling it where we can.
//!
//! [`load`] gives the compiler our surrogates and the uCDNs' hosts. [`start`] then follows each
//! uCDN's metadata, and keeps what we publish to it in step with the table.

pub mod alto;
mod blocking;
mod busy;
pub mod document;
mod follow;
pub mod host_index;
pub mod hosts;
mod links;
pub mod metadata;
mod notify;
pub mod offer;
mod publisher;
mod query;
mod subject;
mod subscribers;
mod surrogates;

use std::{
    collections::BTreeMap,
    sync::{Arc, Mutex},
    time::Duration,
};

use anyhow::Context;
use http::{HeaderMap, Method};
use redirector_cdni::base::lock;
use redirector_routing::config::{Config, downstream::Ucdn};

pub use self::{
    alto::Entity,
    query::{Finding, query},
};
use self::{
    busy::unavailable, follow::Followers, offer::Offer, publisher::Publisher, subject::Subject,
    subscribers::Subscribers,
};
use crate::{
    inputs::sources::Purpose,
    live::{Draft, Live, Reports, Tasks, state::Store},
    transport::{
        client::Client,
        server::{Connection, Request, Response, not_allowed, read_body},
    },
};

/// Fills `draft.inputs` from the configuration, local files and stored metadata.
pub fn load(draft: &mut Draft, reports: &Reports, purpose: Purpose) -> anyhow::Result<()> {
    let config = Arc::clone(&draft.config);
    for surrogate in &config.surrogates {
        let advertisement = Arc::new(surrogates::advertisement(surrogate));
        draft.inputs.dcdn(&surrogate.name).advertisement = Some(advertisement);
    }
    draft.inputs.ucdn_hosts.clear();
    for ucdn in &config.ucdns {
        load_ucdn(draft, ucdn, reports, purpose).with_context(|| format!("uCDN {}", ucdn.name))?;
    }
    Ok(())
}

fn load_ucdn(
    draft: &mut Draft,
    ucdn: &Ucdn,
    reports: &Reports,
    purpose: Purpose,
) -> anyhow::Result<()> {
    let (is_strict, store) = (purpose.is_strict(), purpose.store(&draft.config));
    let file = ucdn.metadata.as_ref().and_then(|from| from.file.as_deref());
    let listed = match file.map(metadata::read_file) {
        Some(Ok((listed, _))) => listed,
        Some(Err(cause)) if is_strict => return Err(cause),
        None if ucdn.metadata.is_none() => hosts::configured(ucdn),
        _ if purpose == Purpose::Check => Vec::new(),
        _ => follow::stored(ucdn, &store, reports).unwrap_or_default(),
    };
    let accepted = hosts::accept(&draft.config, ucdn, &listed);
    if purpose != Purpose::Reload {
        accepted.warn(ucdn, reports);
    }
    if is_strict {
        Client::check(&ucdn.access())?;
        let offer = Offer::read(&draft.config, ucdn, &accepted.hosts)?;
        if purpose == Purpose::Check {
            offer.warn(ucdn, reports);
        }
    }
    draft
        .inputs
        .ucdn_hosts
        .insert(ucdn.name.clone(), accepted.hosts);
    Ok(())
}

pub struct Downstream {
    live: Arc<Live>,
    /// By the configuration at the start, as a reload does not change the listener's timeout.
    keep_alive: Duration,
    store: Store,
    publishers: Mutex<BTreeMap<String, Arc<Publisher>>>,
    followers: Arc<Followers>,
}

/// Starts the tasks that follow each uCDN. They start afresh after a reload.
pub fn start(live: &Arc<Live>) -> anyhow::Result<Arc<Downstream>> {
    let downstream = Arc::new(Downstream {
        live: Arc::clone(live),
        keep_alive: keep_alive(&live.current().config),
        store: Store::new(&live.current().config.state_dir),
        publishers: Mutex::default(),
        followers: Arc::new(Followers::new(live)),
    });
    tokio::spawn(Arc::clone(&downstream).supervise());
    Ok(downstream)
}

impl Downstream {
    /// Answers a uCDN's request for `/alto/SEGMENTS`.
    pub async fn serve_alto(
        &self,
        ucdn: &str,
        segments: &[&str],
        request: Request,
        connection: &Connection,
    ) -> Response {
        match self.publisher(ucdn) {
            Some(it) => {
                alto::serve(it.subscribe(), &it.streams, segments, request, connection).await
            }
            None => unavailable(),
        }
    }

    /// Answers with a uCDN's advertisement as a plain RFC 8008 document.
    pub fn serve_plain(&self, ucdn: &str, headers: &HeaderMap) -> Response {
        let publication = self
            .publisher(ucdn)
            .and_then(|publisher| publisher.current());
        publication.map_or_else(unavailable, |publication| publication.plain.serve(headers))
    }

    /// `POST /OC/FCI/subscription`.
    pub async fn subscribe(&self, ucdn: &str, post: Request, connection: &Connection) -> Response {
        let body = match read_body(post.into_body(), subscribers::MAX_REQUEST, connection).await {
            Ok(body) => body,
            Err(error) => return error.into(),
        };
        let config = Arc::clone(&self.live.current().config);
        let table = config.ucdns.iter().find(|it| it.name == ucdn);
        let Some((table, publisher)) = table.zip(self.publisher(ucdn)) else {
            return unavailable();
        };
        let since = publisher.current().map(|it| it.plain.digest.clone());
        (Arc::clone(&publisher.subscribers).add(table, &body, since)).await
    }

    /// Answers a uCDN's request for `/OC/FCI/subscription/ID`.
    pub async fn serve_subscription(&self, ucdn: &str, id: &str, method: &Method) -> Response {
        let Some(publisher) = self.publisher(ucdn) else {
            return unavailable();
        };
        match *method {
            Method::GET | Method::HEAD => publisher.subscribers.show(id),
            Method::DELETE => Arc::clone(&publisher.subscribers).delete(id).await,
            _ => not_allowed("GET, HEAD, DELETE"),
        }
    }

    fn publisher(&self, ucdn: &str) -> Option<Arc<Publisher>> {
        lock(&self.publishers).get(ucdn).cloned()
    }

    async fn supervise(self: Arc<Self>) {
        let (mut tasks, mut before) = (Tasks::default(), Vec::new());
        loop {
            let config = Arc::clone(&self.live.current().config);
            self.start_tasks(&mut tasks, &config, &before);
            self.live.reloaded(&config).await;
            tasks.stop(|_| true).await;
            before.clone_from(&config.ucdns);
        }
    }

    fn start_tasks(&self, tasks: &mut Tasks<(&str, usize)>, config: &Arc<Config>, before: &[Ucdn]) {
        let mut publishers = lock(&self.publishers);
        let is_gone = |old: &&Ucdn| !config.ucdns.iter().any(|ucdn| ucdn.name == old.name);
        for gone in before.iter().filter(is_gone) {
            publishers.remove(&gone.name);
            self.followers.report(&gone.name, None);
            for subject in [Subject::Metadata, Subject::Hosts, Subject::Offer] {
                subject.set(gone, &self.live.reports, None);
            }
        }

        for (index, ucdn) in config.ucdns.iter().enumerate() {
            let publisher = (publishers.entry(ucdn.name.clone())).or_insert_with(|| {
                let stored =
                    Subscribers::recall(&ucdn.name, self.store.clone(), &self.live.reports);
                Arc::new(Publisher::new(self.keep_alive, stored))
            });
            let (live, config) = (Arc::clone(&self.live), Arc::clone(config));
            let follow = follow::run(Arc::clone(&self.followers), Arc::clone(&config), index);
            tasks.start(("follow", index), follow);
            let reports = Arc::clone(&live.reports);
            let notify = notify::run(Arc::clone(publisher), reports, Arc::clone(&config), index);
            tasks.start(("notify", index), notify);
            let publish = Arc::clone(publisher).run(live, config, index);
            tasks.start(("publish", index), publish);
        }
    }
}

/// RFC 8895 §6.8 wants a sign of life every 15 s, and our own listener needs one within its timeout.
fn keep_alive(config: &Config) -> Duration {
    let usual = Duration::from_secs(10);
    (config.peering.as_ref()).map_or(usual, |peering| usual.min(peering.timeout.0 / 3))
}
