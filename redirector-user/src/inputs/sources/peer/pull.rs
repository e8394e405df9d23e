//! Polling a plain RFC 8008 document.

use std::time::Duration;

use http::HeaderValue;
use url::Url;

use super::feed::Feed;
use crate::{
    inputs::sources::{context::blocking, delivery::Delivery, raw::RawAdvertisement},
    transport::client::Request,
};

pub async fn follow(feed: &Feed<'_>, url: &Url) {
    let (mut schedule, mut etag) = (feed.schedule(), None);
    loop {
        let outcome = poll(feed, url, &mut etag).await;
        tokio::time::sleep(schedule.after(&outcome.inspect_err(|cause| feed.fail(cause)))).await;
    }
}

/// `etag` is only ever that of an accepted document, so that a 304 vouches for the one in use.
async fn poll(
    feed: &Feed<'_>,
    url: &Url,
    etag: &mut Option<HeaderValue>,
) -> anyhow::Result<Option<Duration>> {
    let request = Request::get(url.clone()).accept("application/cdni, application/json, */*;q=0.1");
    let fetched = feed.fetch(request, etag.clone()).await?;
    let Some(body) = fetched.body else {
        feed.confirm();
        return Ok(fetched.fresh_for);
    };
    *etag = None;
    let tag = (fetched.etag.as_ref()).and_then(|tag| Some(tag.to_str().ok()?.to_owned()));
    let source = feed.intake.source.clone();
    let raw = blocking(|| RawAdvertisement::new(source, body).tagged(tag)).await;
    feed.deliver(Delivery::Labelled(raw)).await?;
    *etag = fetched.etag;
    Ok(fetched.fresh_for)
}
