//! Asking a dCDN to push, by the SVTA Open Caching API's subscription call.

use anyhow::Context as _;
use http::{Method, StatusCode, header};
use redirector_routing::config::{dcdn::Subscribe, tls::Access};
use serde::{Deserialize, Serialize};
use serde_json::json;
use url::Url;

use super::{cancel::Standing, feed::Feed};
use crate::{
    inputs::sources::{
        context::blocking,
        delivery::{Delivery, Origin},
        raw::{RawAdvertisement, version_of},
    },
    live::state::Kind,
    transport::client::{Error, Request},
};

const MEDIA_TYPE: &str = "application/cdni";
const SUBSCRIPTIONS: Kind = Kind::new("subscriptions", 1);

/// Remembered, so that restarts do not pile up subscriptions at the dCDN.
#[derive(Clone, Serialize, Deserialize)]
struct Subscription {
    /// A digest of what was asked for.
    request: String,
    location: Option<Url>,
}

/// Subscribes, and does so again whenever the dCDN has forgotten.
pub async fn keep(feed: &Feed<'_>, wanted: &Subscribe, access: &Access) {
    let (mut schedule, notice) = (feed.schedule(), feed.notice("subscription"));
    let mut current = recall(feed).await;
    // Pushes may have been missed before this task, and while there was no subscription.
    let mut is_behind = true;
    loop {
        let mut renewed = renew(feed, wanted, &mut current, &mut is_behind).await;
        if let Some(location) = current.as_ref().and_then(|it| it.location.as_ref()) {
            let standing = Standing::new(&feed.intake.name, &wanted.url, location, access);
            renewed = renewed.and(standing.note(&feed.intake.context).await);
        }
        let failure = renewed.as_ref().err();
        notice.set(failure.map(|cause| format!("cannot subscribe: {cause:#}")));
        let mut fetched = Ok(());
        if is_behind && current.is_some() {
            fetched = catch_up(feed, &wanted.url).await;
            is_behind = fetched.as_ref().inspect_err(|it| feed.fail(it)).is_err();
        }
        tokio::time::sleep(schedule.after(&renewed.and(fetched).map(|()| None))).await;
    }
}

/// Fetches the advertisement, as the dCDN pushes only its changes.
async fn catch_up(feed: &Feed<'_>, subscriptions: &Url) -> anyhow::Result<()> {
    let mut url = subscriptions.clone();
    if let Ok(mut path) = url.path_segments_mut() {
        path.pop_if_empty().pop().push("advertisement");
    }
    let version = || feed.intake.in_use().map(|it| it.label.version);
    let before = version();
    let body = match feed.fetch(Request::get(url).accept(MEDIA_TYPE), None).await {
        // It has none yet.
        Err(cause) if is_gone(&cause) => return Ok(()),
        fetched => fetched.context("cannot fetch the advertisement")?.body,
    };
    let source = feed.intake.source.clone();
    let raw = blocking(|| RawAdvertisement::new(source, body.unwrap_or_default())).await;
    // A push that has come meanwhile may be newer. If it is older, another follows.
    if version() != before {
        return Ok(());
    }
    if feed.lease.is_some() {
        return feed.deliver(Delivery::Labelled(raw)).await;
    }
    (feed.intake.take(Delivery::Labelled(raw), Origin::Pushed)).await?;
    Ok(())
}

async fn renew(
    feed: &Feed<'_>,
    wanted: &Subscribe,
    current: &mut Option<Subscription>,
    is_behind: &mut bool,
) -> anyhow::Result<()> {
    let request = version_of(format!("{} {}", wanted.url, wanted.target).as_bytes());
    match current
        .as_ref()
        .map(|old| (old.request == request, &old.location))
    {
        Some((true, None)) => return Ok(()),
        Some((true, Some(location))) => match feed
            .send(Request::get(location.clone()).accept(MEDIA_TYPE))
            .await
        {
            Err(cause) if is_gone(&cause) => {}
            checked => return checked.map(drop),
        },
        // At worst, the dCDN goes on pushing to the old target too.
        Some((false, Some(location))) => {
            let delete = Request::new(Method::DELETE, location.clone());
            drop(feed.send(delete).await);
        }
        _ => {}
    }
    (*current, *is_behind) = (None, true);
    let body = json!({ "notificationTarget": wanted.target, "notificationType": "fci" });
    let call = Request::post(wanted.url.clone(), MEDIA_TYPE, body.to_string());
    let response = feed.send(call).await?;
    let location = response.headers.get(header::LOCATION);
    let location = location.and_then(|location| response.url.join(location.to_str().ok()?).ok());
    let subscription = current.insert(Subscription { request, location });
    let remembered = remember(feed, subscription.clone()).await;
    remembered.context("the subscription stands, but is not recorded")
}

fn is_gone(cause: &anyhow::Error) -> bool {
    let gone = [StatusCode::NOT_FOUND, StatusCode::GONE];
    matches!(cause.downcast_ref(), Some(Error::Status { status, .. }) if gone.contains(status))
}

/// One without a location cannot be checked, so each start makes it anew.
async fn recall(feed: &Feed<'_>) -> Option<Subscription> {
    let intake = feed.intake.clone();
    let stored = move || {
        let (store, reports) = (&intake.context.store, &intake.context.live.reports);
        Some(store.read(SUBSCRIPTIONS, &intake.name, reports)?.meta)
    };
    let recalled = match feed.lease {
        Some(lease) => serde_json::from_value(lease.note.clone()).ok(),
        None => blocking(stored).await,
    };
    recalled.filter(|subscription: &Subscription| subscription.location.is_some())
}

async fn remember(feed: &Feed<'_>, subscription: Subscription) -> anyhow::Result<()> {
    if let Some(lease) = feed.lease {
        return lease.leave_note(json!(subscription)).await;
    }
    let intake = feed.intake.clone();
    blocking(move || {
        let _disk = intake.context.disk.blocking_lock();
        (intake.context.store).write(SUBSCRIPTIONS, &intake.name, &subscription, &[])
    })
    .await
}
