//! Bodies too large for a message. Each is written once, gzipped, under a name of its own.

use std::{
    io::Read,
    time::{Duration, SystemTime},
};

use anyhow::Context;
use base64::{Engine, engine::general_purpose::URL_SAFE};
use bytes::Bytes;
use futures_util::TryStreamExt;
use redirector_cdni::base::text::{self, MAX_DOCUMENT};
use tokio::{io::AsyncReadExt, time::timeout};

use super::{Error, Fleet, random, session::TIMEOUT};

/// For a whole object, of up to 256 MiB.
const TRANSFER: Duration = Duration::from_secs(300);
/// After this, an object that no record names is not just waiting for its record.
const ABANDONED: Duration = Duration::from_secs(3600);

impl Fleet {
    /// Returns the object's name, which starts with `owner`.
    pub async fn upload(&self, owner: &str, body: Bytes) -> Result<String, Error> {
        let upload = self.call(TRANSFER, |session| async move {
            let packed = tokio::task::spawn_blocking(move || {
                let mut packed = Vec::new();
                let mut gzip =
                    flate2::bufread::GzEncoder::new(&body[..], flate2::Compression::fast());
                gzip.read_to_end(&mut packed).map(|_| packed)
            });
            let name = format!("{owner}/{:016x}", random());
            let packed = packed.await??;
            session.objects.put(&*name, &mut &packed[..]).await?;
            Ok(name)
        });
        upload.await
    }

    pub async fn download(&self, name: &str) -> Result<Vec<u8>, Error> {
        let download = self.call(TRANSFER, |session| async move {
            let object = session.objects.get(name).await?;
            let size = object.info.size.min(MAX_DOCUMENT);
            let mut packed = Vec::with_capacity(size.min(1 << 24));
            let mut object = object.take(size as u64);
            loop {
                let read = timeout(TIMEOUT, object.read_buf(&mut packed)).await;
                if read.context("the download stalled")?? == 0 {
                    return Ok(tokio::task::spawn_blocking(|| text::gunzip(packed)).await?);
                }
            }
        });
        (download.await?).map_err(|cause| Error::Damaged(cause.to_string()))
    }

    /// Removes an object with every trace of it. What a failure leaves is for [`Self::sweep`].
    pub async fn discard(&self, name: &str) {
        let discard = self.call(TIMEOUT * 2, |session| async move {
            // The store's own `delete` purges by subject, which a restart of NATS 2.9.10 replays
            // on all subjects. It also leaves a marker for each name, for ever.
            let (info, stream) = (session.objects.info(name).await?, &session.object_stream);
            let chunks = format!("$O.{}.C.{}", info.bucket, info.nuid);
            let mut rollup = async_nats::HeaderMap::new();
            rollup.insert("Nats-Rollup", "sub");
            let marker = (session.context).publish_with_headers(chunks, rollup, Bytes::new());
            stream.delete_message(marker.await?.await?.sequence).await?;
            let meta = format!("$O.{}.M.{}", info.bucket, URL_SAFE.encode(name));
            let meta = stream.get_last_raw_message_by_subject(&meta).await?;
            stream.delete_message(meta.sequence).await?;
            Ok(())
        });
        if let Err(cause) = discard.await {
            tracing::debug!("fleet: cannot remove {name}: {cause}");
        }
    }

    /// Removes an owner's old objects but `keep`: those of nodes that died while they published.
    pub async fn sweep(&self, owner: &str, keep: &str) {
        let list = self.call(TIMEOUT * 2, |session| async move {
            let (mut objects, mut abandoned) = (session.objects.list().await?, Vec::new());
            while let Some(object) = objects.try_next().await? {
                let age = object.modified.map(SystemTime::from);
                let is_old = age.is_some_and(|at| at.elapsed().is_ok_and(|age| age > ABANDONED));
                if is_old && object.name != keep && owns(owner, &object.name) {
                    abandoned.push(object.name);
                }
            }
            Ok(abandoned)
        });
        for name in list.await.unwrap_or_default() {
            self.discard(&name).await;
        }
    }
}

pub fn owns(owner: &str, object: &str) -> bool {
    object
        .split_once('/')
        .is_some_and(|(start, _)| start == owner)
}
