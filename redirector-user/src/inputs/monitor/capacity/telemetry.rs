//! Reads telemetry. RFC 9808 leaves the format open; ours is a JSON object of numbers by metric.

use anyhow::Context;
use redirector_routing::config::{monitor::Telemetry, tls::Access};
use serde_json::{Map, Value};
use tokio::{
    sync::mpsc,
    time::{Instant, sleep_until},
};

use super::limits::Readings;
use crate::transport::client::{Client, Request, jitter, poll::retry_after};

const MAX_BODY: usize = 1 << 20;

/// A source's position in the configuration, and what it gave.
pub type Poll = (usize, anyhow::Result<Readings>);

/// Polls a source at once and then at each interval, until nobody listens.
pub async fn repeat(position: usize, source: Telemetry, access: Access, polls: mpsc::Sender<Poll>) {
    let client = Client::new(&source.url, &access);
    let mut not_before = Instant::now();
    loop {
        let next = Instant::now() + jitter(source.interval.0);
        // The polls that Retry-After rules out count as failed, so that readings still go stale.
        let outcome = if Instant::now() < not_before {
            Err(anyhow::anyhow!("the peer asked to be called later"))
        } else {
            fetch(&client, &source).await
        };
        if let Some(wait) = outcome.as_ref().err().and_then(retry_after) {
            not_before = Instant::now() + wait;
        }
        if polls.send((position, outcome)).await.is_err() {
            return;
        }
        sleep_until(next).await;
    }
}

async fn fetch(client: &Client, source: &Telemetry) -> anyhow::Result<Readings> {
    let request = Request::get(source.url.clone())
        .accept("application/json")
        .timeout(source.timeout.0);
    let body = client
        .send(request)
        .await?
        .success()?
        .bytes(MAX_BODY)
        .await?;
    parse(&body)
}

/// Members that are not amounts are ignored.
pub fn parse(body: &[u8]) -> anyhow::Result<Readings> {
    let body = body.strip_prefix("\u{feff}".as_bytes()).unwrap_or(body);
    let members: Map<String, Value> = serde_json::from_slice(body)
        .ok()
        .context(r#"the body is not a JSON object of numbers, such as {"egress": 4000000}"#)?;
    let reading = |(metric, value): (String, Value)| {
        let real = value
            .as_f64()
            .or_else(|| value.as_str()?.trim().parse().ok());
        let real = real.filter(|real| real.is_finite() && *real >= 0.0);
        Some((
            metric,
            value.as_u64().or(real.map(|real| real.round() as u64))?,
        ))
    };
    Ok(members.into_iter().filter_map(reading).collect())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_amounts_are_readings() {
        let body =
            br#"{"a": 18446744073709551615, "b": 4.1e3, "c": "7", "d": -1, "e": "NaN", "f": null}"#;
        let expected =
            [("a", u64::MAX), ("b", 4100), ("c", 7)].map(|(name, n)| (name.to_owned(), n));
        assert_eq!(parse(body).unwrap(), expected.into());
        assert!(parse(b"[1]").is_err() && parse(b"").is_err());
    }
}
