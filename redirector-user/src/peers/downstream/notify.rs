//! Pushes a uCDN's advertisement to its subscribers.
//!
//! Nothing is queued: one that falls behind gets the current version next, and holds up no other.

use std::{sync::Arc, time::Duration};

use anyhow::Context;
use http::Method;
use redirector_cdni::base::printable::printable;
use redirector_routing::config::{Config, downstream::Ucdn};
use url::Url;

use super::{
    document::{Document, MEDIA_TYPE},
    publisher::Publisher,
    subscribers::{Subscription, check_target},
};
use crate::{
    live::{Reports, Tasks},
    transport::client::{Client, Request, poll::Schedule, redacted},
};

/// The uCDN answers once a large advertisement is live.
const TIMEOUT: Duration = Duration::from_secs(120);

/// Keeps one task for each subscription.
pub async fn run(publisher: Arc<Publisher>, reports: Arc<Reports>, config: Arc<Config>, at: usize) {
    let mut standing = publisher.subscribers.standing.subscribe();
    let mut tasks = Tasks::default();
    loop {
        let all = standing.borrow_and_update().clone();
        tasks.stop(|id| !all.contains_key(id)).await;
        for (id, subscription) in all {
            let pusher = Pusher {
                subject: format!("subscriber {}", fastrand::u128(..)),
                ucdn: config.ucdns[at].clone(),
                reports: Arc::clone(&reports),
                subscription,
            };
            tasks.start(id, pusher.run(Arc::clone(&publisher)));
        }
        if standing.changed().await.is_err() {
            return;
        }
    }
}

struct Pusher {
    /// Of its warning. No other has it, as one may end after its successor has started.
    subject: String,
    ucdn: Ucdn,
    reports: Arc<Reports>,
    subscription: Subscription,
}

impl Pusher {
    async fn run(self, publisher: Arc<Publisher>) {
        let target = &self.subscription.target;
        let client = Client::new(target, &self.ucdn.access());
        let (mut publications, mut schedule) =
            (publisher.subscribe(), Schedule::new(None, Duration::MAX));
        let mut known = self.subscription.since.clone();
        loop {
            let current = publications.borrow_and_update().clone();
            let document = current.map(|it| Arc::clone(&it.plain));
            let Some(document) = document.filter(|it| Some(&it.digest) != known.as_ref()) else {
                match publications.changed().await {
                    Ok(()) => continue,
                    Err(_) => return,
                }
            };
            // A push that seems to fail may still have arrived.
            self.note(&publisher, None);
            known = None;
            match self.push(&client, target, &document).await {
                Ok(()) => {
                    known = Some(document.digest.clone());
                    self.note(&publisher, known.clone());
                    self.reports.clear_warning(&self.subject);
                    schedule.succeeded(None);
                }
                Err(cause) => {
                    let warning = format!("uCDN {}: {cause:#}", self.ucdn.name);
                    self.reports.warn(&self.subject, printable(&warning));
                    tokio::time::sleep(schedule.failed(&cause)).await;
                }
            }
        }
    }

    /// Leaves word for the task that follows this one after a reload.
    fn note(&self, publisher: &Publisher, known: Option<String>) {
        publisher.subscribers.standing.send_if_modified(|all| {
            let mut all = all.values_mut();
            if let Some(ours) = all.find(|it| it.target == self.subscription.target) {
                ours.since = known;
            }
            false
        });
    }

    async fn push(&self, client: &Client, target: &Url, document: &Document) -> anyhow::Result<()> {
        let push = async {
            check_target(&self.ucdn, target).map_err(anyhow::Error::msg)?;
            let list = [&b"["[..], &document.bytes, b"]"].concat();
            let mut put = Request::post(target.clone(), MEDIA_TYPE, list);
            put.method = Method::PUT;
            let response = client.send(put.no_redirects().timeout(TIMEOUT)).await?;
            anyhow::Ok(response.success().map(drop)?)
        };
        (push.await).with_context(|| format!("cannot push to {}", redacted(target)))
    }
}

impl Drop for Pusher {
    fn drop(&mut self) {
        self.reports.clear_warning(&self.subject);
    }
}
