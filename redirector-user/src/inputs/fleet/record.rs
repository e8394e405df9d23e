//! Small records, each `{"format": 1, "record": ...}` under one key.

use std::{marker::PhantomData, time::Duration};

use async_nats::jetstream::{kv::UpdateErrorKind, stream::LastRawMessageErrorKind};
use bytes::Bytes;
use redirector_cdni::base::json;
use serde::{Deserialize, Serialize, de::DeserializeOwned};
use serde_json::{Value, json};
use tokio::sync::watch;

use super::{Error, Fleet, session::TIMEOUT};

const FORMAT: u32 = 1;
/// Tries of a change that other nodes' changes get in the way of.
const ATTEMPTS: u32 = 20;

/// One key's record, as it changes.
pub struct Watch<T> {
    bytes: watch::Receiver<Option<Bytes>>,
    record: PhantomData<fn() -> T>,
}

/// Joins names into a key. A dot would part a name, and few other marks are allowed.
pub fn key(parts: &[&str]) -> String {
    let safe = |c: char| match c {
        'a'..='z' | 'A'..='Z' | '0'..='9' | '-' | '_' => c,
        _ => '=',
    };
    let parts = parts.iter().map(|part| part.chars().map(safe).collect());
    parts.collect::<Vec<String>>().join(".")
}

impl Fleet {
    pub fn watch<T>(&self, key: &str) -> Watch<T> {
        let mut bytes = self.sender(key).subscribe();
        bytes.mark_changed();
        Watch {
            bytes,
            record: PhantomData,
        }
    }

    /// The record as the bucket's leader has it.
    pub async fn read<T: DeserializeOwned>(&self, key: &str) -> Result<Option<T>, Error> {
        decode(&self.latest(key).await?.1)
    }

    /// Replaces a record by what `change` makes of it, unless that is `None`. No other write comes
    /// between the two. A damaged record counts as absent; one of a later format is left alone.
    pub async fn modify<T: Serialize + DeserializeOwned>(
        &self,
        key: &str,
        mut change: impl FnMut(Option<T>) -> Option<T>,
    ) -> Result<Option<T>, Error> {
        for attempt in 0..ATTEMPTS {
            let (revision, bytes) = self.latest(key).await?;
            let old = match decode(&bytes) {
                Err(Error::Damaged(_)) => None,
                old => old?,
            };
            let Some(new) = change(old) else {
                return Ok(None);
            };
            let bytes = encode(&new);
            let swap = self.call(TIMEOUT, |session| async move {
                match session.state.update(key, bytes, revision).await {
                    Err(cause) if cause.kind() == UpdateErrorKind::WrongLastRevision => Ok(false),
                    swapped => Ok(swapped.map(|_| true)?),
                }
            });
            if swap.await? {
                return Ok(Some(new));
            }
            tokio::time::sleep(Duration::from_millis(fastrand::u64(..10)) * attempt).await;
        }
        Err(Error::Unavailable("too many nodes write at once".into()))
    }

    /// Not the bucket's own `entry`: in a bucket made by hand, a replica that is behind may answer.
    async fn latest(&self, key: &str) -> Result<(u64, Bytes), Error> {
        let read = self.call(TIMEOUT, |session| async move {
            let (bucket, stream) = (&session.state, &session.state.stream);
            let subject = format!("{}{key}", bucket.prefix);
            match stream.get_last_raw_message_by_subject(&subject).await {
                Err(cause) if cause.kind() == LastRawMessageErrorKind::NoMessageFound => {
                    Ok((0, Bytes::new()))
                }
                found => Ok(found.map(|message| (message.sequence, message.payload))?),
            }
        });
        read.await
    }
}

impl<T: DeserializeOwned> Watch<T> {
    /// Waits for news: at first for the record as it is, then for each change and each new session.
    pub async fn next(&mut self) -> Result<Option<T>, Error> {
        loop {
            if self.bytes.changed().await.is_err() {
                std::future::pending::<()>().await;
            }
            if let Some(bytes) = &*self.bytes.borrow_and_update() {
                return decode(bytes);
            }
        }
    }

    /// Makes the next call of `next` return at once.
    pub fn repeat(&mut self) {
        self.bytes.mark_changed();
    }

    /// The record as last seen, if it could be read.
    pub fn current(&self) -> Option<T> {
        decode(self.bytes.borrow().as_ref()?).ok()?
    }
}

pub fn encode(record: &impl Serialize) -> Bytes {
    let envelope = json!({ "format": FORMAT, "record": record });
    envelope.to_string().into()
}

/// A deleted key has no bytes. No message quotes the record, which may be a secret.
pub fn decode<T: DeserializeOwned>(bytes: &[u8]) -> Result<Option<T>, Error> {
    #[derive(Deserialize)]
    struct Envelope {
        format: u32,
        #[serde(default)]
        record: Value,
    }
    if bytes.is_empty() {
        return Ok(None);
    }
    let envelope: Envelope = serde_json::from_slice(bytes)
        .map_err(|_| Error::Damaged("it is not JSON with a format".into()))?;
    if envelope.format > FORMAT {
        return Err(Error::Newer(envelope.format));
    }
    json::read(envelope.record).map(Some).map_err(|cause| {
        Error::Damaged(format!("{:?} is not as expected", cause.path().to_string()))
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_later_format_is_told_from_damage() {
        assert_eq!(decode::<u8>(&encode(&7)).unwrap(), Some(7));
        assert_eq!(decode::<u8>(b"").unwrap(), None);
        assert!(matches!(
            decode::<u8>(br#"{"format":2}"#),
            Err(Error::Newer(2))
        ));
        assert!(matches!(
            decode::<u8>(br#"{"format":1}"#),
            Err(Error::Damaged(_))
        ));
    }

    #[test]
    fn a_dotted_name_stays_one_part_of_its_key() {
        assert_eq!(key(&["drain", "isp.a."]), "drain.isp=a=");
    }
}
