//! The messages beneath an object: its chunks, and then its description (NATS ADR-20).
//!
//! The client's own `put` does not tell where it has left the chunks of an upload that failed, and
//! its `delete` needs room in the store.

use std::{
    collections::BTreeSet,
    time::{Duration, SystemTime},
};

use async_nats::{
    HeaderMap,
    jetstream::{object_store::ObjectInfo, stream::RawMessageErrorKind},
};
use base64::{Engine, engine::general_purpose::URL_SAFE};
use bytes::Bytes;
use futures_util::TryStreamExt;
use ring::digest::{SHA256, digest};
use serde_json::json;
use tokio::time::timeout;

use super::session::Session;

/// For a whole object, of up to 256 MiB.
pub const TRANSFER: Duration = Duration::from_secs(300);
const CHUNK: usize = 128 << 10;

impl Session {
    /// Stores an object under a new name, with a new `nuid`, or else leaves nothing of it.
    pub async fn put(&self, name: &str, nuid: &str, body: Bytes) -> anyhow::Result<()> {
        let written = timeout(TRANSFER, self.write(name, nuid, body)).await;
        let written = written.unwrap_or_else(|late| Err(late.into()));
        if written.is_err()
            && let Err(cause) = self.remove(name, nuid).await
        {
            tracing::debug!("fleet: cannot remove the start of {name}: {cause}");
        }
        written
    }

    async fn write(&self, name: &str, nuid: &str, body: Bytes) -> anyhow::Result<()> {
        for chunk in body.chunks(CHUNK) {
            let sent = (self.context).publish(self.chunks_of(nuid), body.slice_ref(chunk));
            sent.await?.await?;
        }
        let description = json!({
            "name": name,
            "bucket": self.object_bucket,
            "nuid": nuid,
            "size": body.len(),
            "chunks": body.len().div_ceil(CHUNK),
            "digest": format!("SHA-256={}", URL_SAFE.encode(digest(&SHA256, &body))),
            "mtime": humantime::format_rfc3339(SystemTime::now()).to_string(),
            "options": { "max_chunk_size": CHUNK },
        });
        let sent =
            (self.context).publish(self.description_of(name), description.to_string().into());
        sent.await?.await?;
        Ok(())
    }

    /// Removes an object with every trace of it. The store's own `delete` purges by subject, which a
    /// restart of NATS 2.9.10 replays on all subjects. It also leaves a marker for each name, for ever.
    pub async fn remove(&self, name: &str, nuid: &str) -> anyhow::Result<()> {
        self.remove_chunks(self.chunks_of(nuid)).await?;
        self.delete_each(&self.description_of(name)).await
    }

    /// Removes the chunks that no object has, and no upload can still be adding to: those of a node
    /// that died, lost its connection, or is of a release that left them.
    pub async fn remove_orphans(&self) -> anyhow::Result<()> {
        let stream = &self.object_stream;
        let subjects = stream.info_with_subjects(self.chunks_of("*")).await?;
        let mut orphans: BTreeSet<_> = subjects
            .map_ok(|(subject, _)| subject)
            .try_collect()
            .await?;
        // Not the store's `list`: if that ended early, objects in use would lose their chunks.
        let mut descriptions = stream.info_with_subjects(self.subject('M', "*")).await?;
        while let Some((subject, _)) = descriptions.try_next().await? {
            let description = stream.get_last_raw_message_by_subject(&subject).await?;
            let object: ObjectInfo = serde_json::from_slice(&description.payload)?;
            orphans.remove(&self.chunks_of(&object.nuid));
        }
        for subject in orphans {
            let first = stream.get_first_raw_message_by_subject(&subject, 1).await?;
            if (SystemTime::from(first.time).elapsed()).is_ok_and(|age| age > TRANSFER * 2) {
                self.remove_chunks(subject).await?;
            }
        }
        Ok(())
    }

    async fn remove_chunks(&self, subject: String) -> anyhow::Result<()> {
        // One marker replaces them all, unless the store is too full to take it.
        let mut rollup = HeaderMap::new();
        rollup.insert("Nats-Rollup", "sub");
        let marker = (self.context).publish_with_headers(subject.clone(), rollup, Bytes::new());
        let _ = marker.await?.await;
        self.delete_each(&subject).await
    }

    async fn delete_each(&self, subject: &str) -> anyhow::Result<()> {
        let (stream, mut from) = (&self.object_stream, 1);
        // From the first: once a subject's last message is deleted, NATS 2.9.10 finds no last.
        loop {
            let sequence = match stream.get_first_raw_message_by_subject(subject, from).await {
                Err(cause) if cause.kind() == RawMessageErrorKind::NoMessageFound => return Ok(()),
                first => first?.sequence,
            };
            stream.delete_message(sequence).await?;
            from = sequence + 1;
        }
    }

    fn chunks_of(&self, nuid: &str) -> String {
        self.subject('C', nuid)
    }

    fn description_of(&self, name: &str) -> String {
        self.subject('M', &URL_SAFE.encode(name))
    }

    fn subject(&self, kind: char, last: &str) -> String {
        format!("$O.{}.{kind}.{last}", self.object_bucket)
    }
}
