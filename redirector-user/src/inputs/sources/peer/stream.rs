//! One connection to an ALTO update stream (RFC 8895).

use std::{convert::Infallible, num::NonZeroUsize, sync::Arc};

use anyhow::{Context, ensure};
use redirector_cdni::{
    alto::{CLOSE_STREAM, Mirror, Plan, Resource, Settled, media},
    base::text::MAX_DOCUMENT,
    fci::Advertisement,
};
use sse_core::{MessageEvent, SseDecoder, SseEvent};
use tokio::time::Instant;
use url::Url;

use super::feed::{Feed, Notice, SLOW_BODY};
use crate::{
    inputs::sources::{
        context::blocking, delivery::Delivery, raw::RawAdvertisement, shared::is_outage,
    },
    transport::client::{Client, Request},
};

/// The timeouts, each as long as the gap between keep-alives, after which a stream is dead.
const SILENCE: u32 = 3;
const LARGE_EVENT: usize = 64 << 10;

pub struct Stream<'a> {
    feed: &'a Feed<'a>,
    no_stream: &'a Notice,
    /// When it first delivered a whole state.
    pub settled_since: Option<Instant>,
    /// The server's current state is the one in use.
    accepted: bool,
}

/// Asks the server to end a stream that we leave, as a proxy may keep its side open.
struct Farewell {
    client: Client,
    control: Option<Url>,
}

impl<'a> Stream<'a> {
    pub fn new(feed: &'a Feed<'a>, no_stream: &'a Notice) -> Self {
        Self {
            feed,
            no_stream,
            settled_since: None,
            accepted: false,
        }
    }

    /// No tags are sent, so each connection starts with full replacements, which is a resync.
    pub async fn follow(&mut self, plan: &Plan, updates: &Resource) -> anyhow::Result<Infallible> {
        let input = updates.input.clone().unwrap_or_default().to_string();
        let request = Request::post(updates.url.clone(), media::STREAM_PARAMETERS, input);
        let request = request.accept("text/event-stream,application/alto-error+json");
        let mut response = self.feed.send(request.streaming()).await?;
        let is_stream = response.media_type() == media::STREAM;
        ensure!(is_stream, "the response is not {}", media::STREAM);

        let mut farewell = Farewell {
            client: self.feed.client.clone(),
            control: None,
        };
        let silence = self.feed.timeout() * SILENCE;
        let mut decoder = new_decoder();
        let mut mirror = Mirror::new(plan);
        let mut waiting_since = Instant::now();
        loop {
            let mut chunk = response.chunk(silence).await?.context("it ended")?;
            // Keep-alives buy a missing update no time, but one that is arriving gets some.
            let is_idle = chunk.starts_with(b":") || chunk.trim_ascii().is_empty();
            let mut events = Vec::new();
            while let Some(event) = decoder.next(&mut chunk) {
                let too_large = || format!("an event is larger than {} MiB", MAX_DOCUMENT >> 20);
                if let SseEvent::Message(event) = event.ok().with_context(too_large)? {
                    // The decoder would keep a buffer of this size for as long as it lives.
                    if event.data.len() > LARGE_EVENT {
                        decoder = new_decoder();
                    }
                    events.push(event);
                }
            }
            if !mirror.is_waiting() {
                waiting_since = Instant::now();
            }
            if !events.is_empty() {
                let news;
                (mirror, news) = blocking(move || digest(mirror, events)).await?;
                let control = mirror.control_uri.as_deref();
                farewell.control = control.and_then(|uri| response.url.join(uri).ok());
                if let Some((settled, advertisement)) = news {
                    self.take(settled, advertisement).await?;
                    waiting_since = Instant::now();
                }
            }
            if mirror.is_waiting() {
                let patience = if is_idle { SILENCE } else { SLOW_BODY };
                ensure!(
                    waiting_since.elapsed() < self.feed.timeout() * patience,
                    "it did not deliver an advertisement with the network map that it depends on"
                );
            } else if self.accepted {
                self.feed.confirm();
            }
        }
    }

    /// An invalid state does not end the stream, as the next patch may mend it.
    async fn take(
        &mut self,
        settled: Settled,
        advertisement: anyhow::Result<Advertisement>,
    ) -> anyhow::Result<()> {
        self.settled_since.get_or_insert_with(Instant::now);
        self.no_stream.set(None);
        let source = self.feed.intake.source.clone();
        let raw = move || {
            let (document, map) = settled.to_bytes();
            RawAdvertisement::with_map(source, document, map.as_deref()).tagged(settled.tag())
        };
        let outcome = match advertisement {
            Ok(advertisement) => {
                self.feed
                    .deliver(Delivery::Parsed(Arc::new(advertisement), Box::new(raw)))
                    .await
            }
            Err(cause) => Err(cause),
        };
        self.accepted = outcome.is_ok();
        match outcome {
            // The state was good, and no further event need come to try it again.
            Err(cause) if is_outage(&cause) => return Err(cause),
            Err(cause) => self.feed.fail(&cause),
            Ok(()) => {}
        }
        Ok(())
    }
}

fn new_decoder() -> SseDecoder {
    SseDecoder::with_limit(const { NonZeroUsize::new(MAX_DOCUMENT).unwrap() })
}

type News = Option<(Settled, anyhow::Result<Advertisement>)>;

/// Events that arrived together make one table.
fn digest(mut mirror: Mirror, events: Vec<MessageEvent>) -> anyhow::Result<(Mirror, News)> {
    for event in events {
        mirror.apply(&event.event, &event.data)?;
    }
    let news = mirror.settle();
    Ok((mirror, news))
}

impl Drop for Farewell {
    fn drop(&mut self) {
        if let Some(url) = self.control.take()
            && let Ok(runtime) = tokio::runtime::Handle::try_current()
        {
            let client = self.client.clone();
            let request = Request::post(url, media::STREAM_PARAMETERS, CLOSE_STREAM);
            runtime.spawn(async move { drop(client.send(request).await) });
        }
    }
}
