//! Deleting the subscriptions that are no longer configured.
//!
//! The dCDN's table may be gone by then, so each is stored with the way to call it.

use std::{path::PathBuf, sync::Arc, time::Duration};

use futures_util::future::join_all;
use http::{Method, StatusCode};
use redirector_cdni::base::printable::printable;
use redirector_routing::config::{
    Config,
    tls::{Access, PeerTls},
};
use serde::{Deserialize, Serialize};
use url::Url;

use crate::{
    inputs::sources::context::{Context, blocking},
    live::state::Kind,
    transport::client::{Client, Request, poll::Schedule, redacted},
};

const SUBSCRIBED: Kind = Kind::new("subscribed", 1);
/// About a day's worth, as the waits grow to [`LONGEST_WAIT`].
const TRIES: usize = 45;
const LONGEST_WAIT: Duration = Duration::from_secs(3600);

/// A subscription that stands at a dCDN. It names the files of credentials, and holds none.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub struct Standing {
    dcdn: String,
    /// As configured. Credentials go to its origin alone.
    url: Url,
    location: Url,
    token_file: Option<PathBuf>,
    ca: Option<PathBuf>,
    certificate: Option<PathBuf>,
    key: Option<PathBuf>,
    insecure: bool,
    origins: Vec<String>,
}

impl Standing {
    pub fn new(dcdn: &str, url: &Url, location: &Url, access: &Access) -> Self {
        let origins = access.origins.iter();
        Self {
            dcdn: dcdn.to_owned(),
            url: url.clone(),
            location: location.clone(),
            token_file: access.token_file.clone(),
            ca: access.tls.ca.clone(),
            certificate: access.tls.certificate.clone(),
            key: access.tls.key.clone(),
            insecure: access.insecure,
            origins: origins.map(|it| it.0.ascii_serialization()).collect(),
        }
    }

    /// Replaces the dCDN's earlier one at the same origin, which its own task has dealt with.
    pub async fn note(self, context: &Arc<Context>) -> anyhow::Result<()> {
        let noted = change(context, move |all| {
            if !all.contains(&self) {
                all.retain(|old| old.dcdn != self.dcdn || old.url.origin() != self.url.origin());
                all.push(self);
            }
        });
        noted.await.map(drop)
    }

    fn is_wanted(&self, config: &Config) -> bool {
        let fci = config.dcdn(&self.dcdn).and_then(|dcdn| dcdn.fci.as_ref());
        (fci.and_then(|fci| fci.subscribe.as_ref()))
            .is_some_and(|wanted| wanted.url.origin() == self.url.origin())
    }

    async fn delete(&self) -> anyhow::Result<()> {
        let access = Access {
            token_file: self.token_file.clone(),
            tls: PeerTls {
                ca: self.ca.clone(),
                certificate: self.certificate.clone(),
                key: self.key.clone(),
                ..PeerTls::default()
            },
            insecure: self.insecure,
            origins: self.origins.iter().flat_map(|it| it.parse()).collect(),
        };
        let delete = Request::new(Method::DELETE, self.location.clone());
        let response = Client::new(&self.url, &access).send(delete).await?;
        if !matches!(response.status, StatusCode::NOT_FOUND | StatusCode::GONE) {
            response.success()?;
        }
        Ok(())
    }

    async fn cancel(&self, context: &Arc<Context>) {
        let mut schedule = Schedule::every(LONGEST_WAIT);
        for _ in 0..TRIES {
            let Err(cause) = self.delete().await else {
                break;
            };
            let (dcdn, location) = (&self.dcdn, redacted(&self.location));
            let warning =
                format!("dCDN {dcdn}: cannot delete the subscription {location}: {cause:#}");
            (context.live.reports).warn(&self.subject(), printable(&warning));
            tokio::time::sleep(schedule.failed(&cause)).await;
        }
        context.live.reports.clear_warning(&self.subject());
        let gone = self.clone();
        if let Err(cause) = change(context, move |all| all.retain(|it| *it != gone)).await {
            tracing::warn!("{cause:#}");
        }
    }

    fn subject(&self) -> String {
        format!("cancellation {} {}", self.dcdn, self.location)
    }
}

/// Does so at the start and after each reload.
pub async fn cancel_unwanted(context: Arc<Context>) {
    loop {
        let config = Arc::clone(&context.live.current().config);
        let mut unwanted = change(&context, |_| ()).await.unwrap_or_default();
        unwanted.retain(|it| !it.is_wanted(&config));
        let cancel = async {
            join_all(unwanted.iter().map(|it| it.cancel(&context))).await;
            std::future::pending().await
        };
        tokio::select! {
            () = cancel => {}
            () = context.live.reloaded(&config) => {}
        }
        (unwanted.iter()).for_each(|it| context.live.reports.clear_warning(&it.subject()));
    }
}

/// Gives the list as it is afterwards.
async fn change(
    context: &Arc<Context>,
    change: impl FnOnce(&mut Vec<Standing>) + Send + 'static,
) -> anyhow::Result<Vec<Standing>> {
    let context = Arc::clone(context);
    blocking(move || {
        let _disk = context.disk.blocking_lock();
        let stored = context.store.read(SUBSCRIBED, "all", &context.live.reports);
        let before: Vec<_> = stored.map(|it| it.meta).unwrap_or_default();
        let mut all = before.clone();
        change(&mut all);
        if all != before {
            context.store.write(SUBSCRIBED, "all", &all, &[])?;
        }
        Ok(all)
    })
    .await
}
