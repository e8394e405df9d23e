//! Following an ALTO server: by its update stream if it has one that works, else by polling.

use std::time::Duration;

use anyhow::Context;
use http::HeaderValue;
use redirector_cdni::{
    alto::{self, Directory, Meta, Plan, Resource, media},
    base::text,
};
use url::Url;

use super::{
    feed::{Feed, Notice},
    stream::Stream,
};
use crate::{
    inputs::sources::{
        context::blocking,
        delivery::Delivery,
        raw::{RawAdvertisement, as_text},
    },
    transport::client::{
        Request,
        poll::{Fetched, Schedule, retry_after},
    },
};

const MAX_DIRECTORIES: usize = 16;
const MAX_DIRECTORY: usize = 1 << 20;

const ACCEPT_DIRECTORY: &str = "application/alto-directory+json,application/alto-error+json";
const ACCEPT_CDNI: &str = "application/alto-cdni+json,application/alto-error+json";
const ACCEPT_MAP: &str = "application/alto-networkmap+json,application/alto-error+json";

pub async fn follow(feed: &Feed<'_>, directory: &Url) {
    let mut follower = Follower {
        feed,
        schedule: feed.schedule(),
        polled: None,
        ambiguity: feed.notice("resource"),
        no_stream: feed.notice("stream"),
    };
    loop {
        let wait = follower.round(directory).await.unwrap_or_else(|cause| {
            feed.fail(&cause);
            follower.schedule.failed(&cause)
        });
        tokio::time::sleep(wait).await;
    }
}

struct Follower<'a> {
    feed: &'a Feed<'a>,
    schedule: Schedule,
    /// The ETags of the advertisement and the map in use, if they came by polling.
    polled: Option<(Plan, [Option<HeaderValue>; 2])>,
    ambiguity: Notice,
    no_stream: Notice,
}

impl Follower<'_> {
    /// One poll, or one stream for as long as it lasts. Returns the wait before the next round.
    async fn round(&mut self, directory: &Url) -> anyhow::Result<Duration> {
        let plan = self.discover(directory).await.context("the directory")?;
        self.ambiguity.set((!plan.passed_over.is_empty()).then(|| {
            let (chosen, others) = (&plan.advertisement.id, &plan.passed_over);
            format!("{chosen:?} is followed and not {others:?}; choose with `fci.resource`")
        }));
        let updates = plan.stream.as_ref();
        let Some(updates) = updates.filter(|_| self.feed.fci.stream != Some(false)) else {
            self.no_stream.set(None);
            let fresh_for = self.poll(&plan).await?;
            return Ok(self.schedule.succeeded(fresh_for));
        };

        let mut stream = Stream::new(self.feed, &self.no_stream);
        let Err(cause) = stream.follow(&plan, updates).await;
        let cause = cause.context("the update stream");
        if let Some(since) = stream.settled_since {
            self.polled = None;
            if since.elapsed() > self.feed.timeout() {
                self.schedule.succeeded(None);
            }
            return Err(cause);
        }
        if retry_after(&cause).is_some() {
            return Err(cause);
        }
        self.no_stream
            .set(Some(format!("{cause:#}; polling instead")));
        self.poll(&plan).await?;
        Ok(self.schedule.failed(&cause))
    }

    /// Reads nested directories only while something is missing.
    async fn discover(&self, root: &Url) -> anyhow::Result<Plan> {
        let fci = self.feed.fci;
        let filter = fci.filter.as_deref().map(alto::filter_input);
        let mut directory = Directory::default();
        let mut urls = self.read_directory(root, &mut directory).await?;
        let mut failure = None;
        for next in 0..MAX_DIRECTORIES {
            let plan = directory.plan(fci.resource.as_deref(), filter.clone());
            let complete = plan.is_ok_and(|p| p.stream.is_some() || fci.stream == Some(false));
            let Some(url) = urls.get(next).filter(|_| !complete) else {
                break;
            };
            match self.read_directory(url, &mut directory).await {
                Ok(nested) => {
                    let is_new = |url: &Url| url != root && !urls.contains(url);
                    let nested = nested.into_iter().filter(is_new).take(MAX_DIRECTORIES);
                    urls.extend(nested.collect::<Vec<_>>());
                }
                Err(cause) => failure = Some(cause.context("a nested directory")),
            }
        }
        let plan = directory.plan(fci.resource.as_deref(), filter);
        plan.map_err(|cause| failure.unwrap_or(cause))
    }

    async fn read_directory(&self, url: &Url, into: &mut Directory) -> anyhow::Result<Vec<Url>> {
        let request = Request::get(url.clone()).accept(ACCEPT_DIRECTORY);
        let response = self.feed.send(request).await?;
        let base = response.url.clone();
        let body = response.bytes(MAX_DIRECTORY).await?;
        anyhow::ensure!(
            !body.starts_with(&[0x1f, 0x8b]),
            "it is gzipped unannounced"
        );
        into.add(&text::decode(body)?, &base)
    }

    async fn poll(&mut self, plan: &Plan) -> anyhow::Result<Option<Duration>> {
        let polled = self.polled.take().filter(|(polled, _)| polled == plan);
        let [etag, map_etag] = polled.map(|(_, etags)| etags).unwrap_or_default();
        let mut map = self.fetch_map(plan, map_etag).await?;
        // We keep no copies, so a change in either takes both.
        let etag = etag.filter(|_| map.as_ref().is_none_or(|map| map.body.is_none()));
        let fetched = self.fetch(&plan.advertisement, ACCEPT_CDNI, etag).await;
        let fetched = fetched.context("the advertisement")?;
        match fetched.body {
            None => self.feed.confirm(),
            Some(body) => {
                if map.as_ref().is_some_and(|map| map.body.is_none()) {
                    map = self.fetch_map(plan, None).await?;
                }
                let map = map.as_mut().and_then(|map| map.body.take());
                let source = self.feed.intake.source.clone();
                let raw = blocking(move || {
                    let meta = as_text(&body).map(|text| Meta::of_text(&text));
                    let tag = meta.unwrap_or_default().tag().map(str::to_owned);
                    RawAdvertisement::with_map(source, body, map.as_deref()).tagged(tag)
                });
                self.feed.deliver(Delivery::Labelled(raw.await)).await?;
            }
        }
        self.polled = Some((plan.clone(), [fetched.etag, map.and_then(|map| map.etag)]));
        Ok(fetched.fresh_for)
    }

    async fn fetch_map(
        &self,
        plan: &Plan,
        etag: Option<HeaderValue>,
    ) -> anyhow::Result<Option<Fetched>> {
        let Some(map) = &plan.network_map else {
            return Ok(None);
        };
        let fetched = self.fetch(map, ACCEPT_MAP, etag).await;
        fetched.map(Some).context("the network map")
    }

    async fn fetch(
        &self,
        resource: &Resource,
        accept: &'static str,
        etag: Option<HeaderValue>,
    ) -> anyhow::Result<Fetched> {
        let url = resource.url.clone();
        let (request, etag) = match &resource.input {
            // RFC 9110 §13.1.2: a conditional POST would fail with 412.
            Some(input) => (Request::post(url, media::FILTER, input.to_string()), None),
            None => (Request::get(url), etag),
        };
        self.feed.fetch(request.accept(accept), etag).await
    }
}
