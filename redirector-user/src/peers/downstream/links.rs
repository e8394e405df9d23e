//! Replaces Links (RFC 8006 §4.3.1) by their objects, on the way to each FallbackTarget.

use anyhow::{Context, ensure};
use foldhash::HashMap;
use redirector_cdni::base::text::{excerpt, gunzip};
use serde_json::Value;
use url::Url;

use super::metadata::{self, ACCEPT, MAX_METADATA};
use crate::transport::client::{Client, Request, redacted};

const MAX_LINKS: usize = 10_000;

pub struct Links<'a> {
    client: &'a Client,
    /// The bytes that may yet be added. An object counts each time that it is used.
    room: usize,
    fetched: HashMap<Url, Vec<u8>>,
}

impl<'a> Links<'a> {
    pub fn new(client: &'a Client, room: usize) -> Self {
        Self {
            client,
            room,
            fetched: HashMap::default(),
        }
    }

    pub fn were_followed(&self) -> bool {
        !self.fetched.is_empty()
    }

    pub async fn inline(&mut self, index: &mut Value, base: &Url) -> anyhow::Result<()> {
        for host in items(index, "hosts") {
            let base = self.follow(host, base).await?;
            let Some(host_metadata) = host.get_mut("host-metadata") else {
                continue;
            };
            let base = self.follow(host_metadata, &base).await?;
            for object in items(host_metadata, "metadata") {
                if !metadata::may_hold_fallback(object) {
                    continue;
                }
                let base = self.follow(object, &base).await?;
                if metadata::may_hold_fallback(object)
                    && let Some(value) = object.get_mut("generic-metadata-value")
                {
                    self.follow(value, &base).await?;
                }
            }
        }
        Ok(())
    }

    /// Returns the base of the links inside the object.
    async fn follow(&mut self, object: &mut Value, base: &Url) -> anyhow::Result<Url> {
        let Some(href) = object["href"].as_str() else {
            return Ok(base.clone());
        };
        let url = base.join(href).context("a link's href is not a URL")?;
        let fetch = async {
            if !self.fetched.contains_key(&url) {
                ensure!(
                    self.fetched.len() < MAX_LINKS,
                    "there are more than {MAX_LINKS} links"
                );
                let response = self
                    .client
                    .send(Request::get(url.clone()).accept(ACCEPT))
                    .await?;
                let bytes = response.success()?.bytes(self.room).await?;
                self.fetched.insert(url.clone(), gunzip(bytes)?);
            }
            let bytes = self.fetched[&url].clone();
            let room = self.room.checked_sub(bytes.len());
            self.room = room
                .with_context(|| format!("the whole is larger than {} MiB", MAX_METADATA >> 20))?;
            metadata::decode(bytes)
        };
        let fetched = fetch.await;
        *object = fetched.with_context(|| format!("the link to {}", excerpt(&redacted(&url))))?;
        Ok(url)
    }
}

fn items<'a>(object: &'a mut Value, key: &str) -> &'a mut [Value] {
    let list = object.get_mut(key).and_then(Value::as_array_mut);
    list.map_or(&mut [], Vec::as_mut_slice)
}
