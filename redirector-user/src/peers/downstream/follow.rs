//! Keeps one uCDN's hosts in step with its metadata, and the last good metadata on disk.

use std::{
    collections::BTreeMap,
    path::Path,
    sync::{Arc, Mutex},
    time::{Duration, SystemTime},
};

use anyhow::Context;
use http::HeaderValue;
use redirector_cdni::base::lock;
use redirector_routing::config::{Config, downstream::Ucdn};
use serde::{Deserialize, Serialize};
use serde_json::Value;
use url::Url;

use super::{
    blocking::blocking,
    document::to_json,
    hosts,
    links::Links,
    metadata::{self, ACCEPT, Listed, MAX_METADATA},
    subject::Subject,
};
use crate::{
    live::{
        Live, Reports,
        reports::UcdnReport,
        state::{Kind, Store},
    },
    transport::{
        Watch,
        client::{
            Client, Request,
            poll::{Fetched, Schedule},
            redacted,
        },
    },
};

const RECORD: Kind = Kind::new("metadata", 1);
const DEFAULT_INTERVAL: Duration = Duration::from_secs(60);
/// For a HostIndex with all that it links to.
const DEADLINE: Duration = Duration::from_secs(300);

/// What the followers of all uCDNs share.
pub struct Followers {
    live: Arc<Live>,
    reports: Mutex<BTreeMap<String, UcdnReport>>,
}

impl Followers {
    pub fn new(live: &Arc<Live>) -> Self {
        Self {
            live: Arc::clone(live),
            reports: Mutex::default(),
        }
    }

    pub fn report(&self, ucdn: &str, report: Option<UcdnReport>) {
        let mut reports = lock(&self.reports);
        reports.remove(ucdn);
        reports.extend(report.map(|report| (ucdn.to_owned(), report)));
        let ucdns = reports.values().cloned().collect();
        self.live.reports.report(|it| it.ucdns.set(ucdns));
    }
}

#[derive(Serialize, Deserialize)]
struct Meta {
    source: Option<String>,
}

/// The last good metadata, if it came from where the uCDN's comes from now.
pub fn stored(ucdn: &Ucdn, store: &Store, reports: &Reports) -> Option<Vec<Listed>> {
    let record = store.read::<Meta>(RECORD, &ucdn.name, reports)?;
    let index = (record.meta.source == source(ucdn)).then(|| metadata::decode(record.body))?;
    metadata::parse(&index.ok()?).ok()
}

fn source(ucdn: &Ucdn) -> Option<String> {
    let metadata = ucdn.metadata.as_ref()?;
    let file = metadata
        .file
        .as_ref()
        .map(|path| path.display().to_string());
    file.or_else(|| metadata.url.as_ref().map(redacted))
}

pub async fn run(followers: Arc<Followers>, config: Arc<Config>, index: usize) {
    let ucdn = &config.ucdns[index];
    let hosts = followers
        .live
        .current()
        .inputs
        .ucdn_hosts
        .get(&ucdn.name)
        .map(|hosts| {
            hosts
                .iter()
                .filter(|host| host.http_default.is_some())
                .count()
        });
    let mut follower = Follower {
        followers: &followers,
        config: &config,
        ucdn,
        index,
        applied: None,
        report: UcdnReport {
            name: ucdn.name.clone(),
            metadata: source(ucdn),
            hosts: hosts.unwrap_or(0),
            checked: None,
            last_error: None,
        },
    };
    followers.report(&ucdn.name, Some(follower.report.clone()));
    let Some(metadata) = &ucdn.metadata else {
        let reports = &followers.live.reports;
        Subject::Metadata.set(ucdn, reports, None);
        return hosts::accept(&config, ucdn, &hosts::configured(ucdn)).warn(ucdn, reports);
    };
    if let Some(path) = &metadata.file {
        follower.watch(path).await;
    } else if let Some(url) = &metadata.url {
        let interval = metadata.interval.map_or(DEFAULT_INTERVAL, |span| span.0);
        follower.poll(url, interval).await;
    }
}

struct Follower<'a> {
    followers: &'a Followers,
    config: &'a Arc<Config>,
    ucdn: &'a Ucdn,
    index: usize,
    /// What is both live and stored.
    applied: Option<Arc<[Listed]>>,
    report: UcdnReport,
}

impl Follower<'_> {
    async fn watch(&mut self, path: &Path) {
        let mut watch = Watch::new(vec![path.to_owned()]);
        loop {
            let path = path.to_owned();
            let outcome = match blocking(move || metadata::read_file(&path)).await {
                Ok((listed, index)) => self.apply(listed, index).await,
                Err(cause) => Err(cause),
            };
            self.note(outcome.as_ref().err());
            watch.changed().await;
        }
    }

    async fn poll(&mut self, url: &Url, interval: Duration) {
        let client = Client::new(url, &self.ucdn.access());
        let (mut schedule, mut etag) = (Schedule::every(interval), None);
        loop {
            let outcome = self.refresh(&client, url, &mut etag).await;
            let outcome =
                outcome.with_context(|| format!("cannot use the metadata at {}", redacted(url)));
            self.note(outcome.as_ref().err());
            tokio::time::sleep(schedule.after(&outcome)).await;
        }
    }

    /// Returns for how long the uCDN says that its metadata is fresh.
    async fn refresh(
        &mut self,
        client: &Client,
        url: &Url,
        etag: &mut Option<HeaderValue>,
    ) -> anyhow::Result<Option<Duration>> {
        let request = Request::get(url.clone()).accept(ACCEPT).slow_body(DEADLINE);
        let response = client.send(request.unless(etag.clone())).await?;
        let base = response.url.clone();
        let fetched = Fetched::read(response, etag.clone(), MAX_METADATA).await?;
        let Some(bytes) = fetched.body else {
            return Ok(fetched.fresh_for);
        };
        let mut links = Links::new(client, MAX_METADATA - bytes.len());
        let mut index = blocking(|| metadata::decode(bytes)).await?;
        let inlined = tokio::time::timeout(DEADLINE, links.inline(&mut index, &base)).await;
        inlined.context("its links take too long")??;
        self.apply(metadata::parse(&index)?, index).await?;
        // What a link leads to can change while the index stays the same.
        *etag = fetched.etag.filter(|_| !links.were_followed());
        Ok(fetched.fresh_for)
    }

    async fn apply(&mut self, listed: Vec<Listed>, index: Value) -> anyhow::Result<()> {
        let listed: Arc<[Listed]> = listed.into();
        if self.applied.as_ref() == Some(&listed) {
            return Ok(());
        }
        self.applied = None;
        let (live, name) = (&self.followers.live, self.ucdn.name.clone());
        let (config, at, entries) = (Arc::clone(self.config), self.index, Arc::clone(&listed));
        let accepted = blocking(move || hosts::accept(&config, &config.ucdns[at], &entries)).await;
        accepted.warn(self.ucdn, &live.reports);
        let count = accepted.count();
        if live.current().inputs.ucdn_hosts.get(&name) != Some(&accepted.hosts) {
            let (config, name) = (Arc::clone(self.config), name.clone());
            let change = move |draft: &mut crate::live::Draft| {
                // After a reload, the follower of the new configuration has the word.
                if Arc::ptr_eq(&draft.config, &config) {
                    draft
                        .inputs
                        .ucdn_hosts
                        .insert(name.clone(), accepted.hosts.clone());
                }
            };
            live.update(change).await?;
        }
        self.report.hosts = count;
        let store = Store::new(&self.config.state_dir);
        let meta = Meta {
            source: source(self.ucdn),
        };
        blocking(move || {
            // A follower that a reload has ended may still be writing.
            static WRITING: std::sync::Mutex<()> = std::sync::Mutex::new(());
            let _turn = redirector_cdni::base::lock(&WRITING);
            store.write(RECORD, &name, &meta, &to_json(&index))
        })
        .await?;
        self.applied = Some(listed);
        Ok(())
    }

    fn note(&mut self, error: Option<&anyhow::Error>) {
        self.report.last_error = error.map(|cause| format!("{cause:#}"));
        if error.is_none() {
            let now = humantime::format_rfc3339_seconds(SystemTime::now());
            self.report.checked = Some(now.to_string());
        }
        let reports = &self.followers.live.reports;
        Subject::Metadata.set(self.ucdn, reports, self.report.last_error.clone());
        self.followers
            .report(&self.ucdn.name, Some(self.report.clone()));
    }
}
