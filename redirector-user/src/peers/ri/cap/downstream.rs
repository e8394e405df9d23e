//! Our own capability information: the operator's file, and whether anything can serve.

use std::{sync::Arc, time::Instant};

use anyhow::Context;
use http::StatusCode;
use redirector_routing::{
    config::{Config, downstream::Ucdn},
    file::read_text,
};
use serde_json::{Value, json};
use tokio::{task::spawn_blocking, time::sleep};

use super::{Capabilities, DEFAULT_INTERVAL, JSON, TICK, report::Report};
use crate::{
    live::Snapshot,
    transport::{
        client::{self, Client, jitter, poll::Schedule},
        server::{self, Response},
    },
};

pub fn check(config: &Config) -> anyhow::Result<()> {
    let check = |ucdn: &Ucdn| read(ucdn).with_context(|| format!("uCDN {}", ucdn.name));
    config
        .ucdns
        .iter()
        .try_for_each(|ucdn| check(ucdn).map(drop))
}

/// Of the standing warning about a uCDN.
pub fn subject(ucdn: &Ucdn) -> String {
    format!("cap for {}", ucdn.name)
}

impl Capabilities {
    /// `GET /CdniCapQuery`.
    pub async fn serve_query(&self, ucdn: &str) -> Response {
        let config = Arc::clone(&self.live.current().config);
        let Some(ucdn) = config.ucdns.iter().find(|it| it.name == ucdn) else {
            return server::text(StatusCode::FORBIDDEN, "this uCDN is no longer configured");
        };
        match self.document(ucdn).await {
            Ok(document) => server::reply(StatusCode::OK, JSON, document),
            // The cause names our files, and is in our own status.
            Err(_) => server::text(
                StatusCode::SERVICE_UNAVAILABLE,
                "there is no information now",
            ),
        }
    }

    /// Reports at each change and at each interval, and warns while the file is broken.
    pub(super) async fn keep_reporting(self: Arc<Self>, ucdn: Ucdn) {
        let Some(cap) = &ucdn.cap else { return };
        let interval = cap.interval.unwrap_or(DEFAULT_INTERVAL).0;
        let peer = (cap.url.as_ref()).map(|url| (url, Client::new(url, &ucdn.access())));
        let mut schedule = Schedule::every(interval);
        let (mut sent, mut due) = (String::new(), Instant::now());
        loop {
            let step = async {
                let document = self.document(&ucdn).await?;
                let is_due = document != sent || Instant::now() >= due;
                if let Some((url, client)) = peer.as_ref().filter(|_| is_due) {
                    let post = client::Request::post(url::Url::clone(url), JSON, document.clone());
                    (client.send(post).await.and_then(client::Response::success))
                        .context("CdniCapReport fails")?;
                    (sent, due) = (document, Instant::now() + jitter(interval));
                }
                anyhow::Ok(())
            };
            let (reports, subject) = (&self.live.reports, subject(&ucdn));
            match step.await {
                Ok(()) => {
                    reports.clear_warning(&subject);
                    sleep(schedule.succeeded(None).min(TICK)).await;
                }
                Err(cause) => {
                    reports.warn(&subject, format!("uCDN {}: {cause:#}", ucdn.name));
                    sleep(schedule.failed(&cause)).await;
                }
            }
        }
    }

    async fn document(&self, ucdn: &Ucdn) -> anyhow::Result<String> {
        let copy = ucdn.clone();
        let mut document = spawn_blocking(move || read(&copy)).await??;
        if !can_serve(&self.live.current(), ucdn) {
            document["ServiceStatus"] = 2.into();
        }
        Ok(document.to_string())
    }
}

fn read(ucdn: &Ucdn) -> anyhow::Result<Value> {
    let Some(path) = ucdn.cap.as_ref().and_then(|cap| cap.file.as_ref()) else {
        return Ok(json!({ "ServiceStatus": 1 }));
    };
    let read = || {
        let mut members: serde_json::Map<_, _> = serde_json::from_str(&read_text(path)?)?;
        let written = (members.keys()).find(|key| key.eq_ignore_ascii_case("ServiceStatus"));
        let status = written.cloned().and_then(|key| members.remove(&key));
        members.insert("ServiceStatus".into(), status.unwrap_or(1.into()));
        let document = Value::Object(members);
        Report::read(&document).map_err(anyhow::Error::msg)?;
        anyhow::Ok(document)
    };
    read().with_context(|| format!("cannot use the capability file {}", path.display()))
}

/// Whether a surrogate or a dCDN is on offer to any client of any of the uCDN's hosts.
fn can_serve(snapshot: &Snapshot, ucdn: &Ucdn) -> bool {
    let table = &snapshot.table;
    let hosts = snapshot
        .inputs
        .ucdn_hosts
        .get(&ucdn.name)
        .into_iter()
        .flatten();
    let hosts = hosts.filter_map(|host| table.names.covering(&host.name).next());
    let routes: foldhash::HashSet<_> = hosts
        .map(|&position| &table.hosts[position])
        .flat_map(|host| host.routes.into_iter().chain([host.ri_dns_route]).flatten())
        .collect();
    let mut offers = (routes.into_iter()).flat_map(|route| table.offers(&table.routes[route]));
    // A uCDN without `hosts` asks about ours, which have defaults.
    ucdn.hosts.is_empty() || offers.next().is_some()
}
