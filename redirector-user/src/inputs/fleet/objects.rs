//! Bodies too large for a message. Each is written once, gzipped, under a name of its own.

use std::{
    io::Read,
    time::{Duration, SystemTime},
};

use anyhow::Context;
use bytes::Bytes;
use futures_util::TryStreamExt;
use redirector_cdni::base::text::{self, MAX_DOCUMENT};
use tokio::{io::AsyncReadExt, time::timeout};

use super::{Error, Fleet, chunks::TRANSFER, random, session::TIMEOUT};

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
            let (nuid, packed) = (format!("{:016x}", random()), packed.await??);
            // A task of its own, as a full store may end the session before it has been cleaned.
            let put = tokio::spawn(async move {
                let put = session.put(&name, &nuid, packed.into()).await;
                if put.is_err() {
                    let _ = timeout(TIMEOUT * 2, session.remove_orphans()).await;
                }
                put.map(|()| name)
            });
            put.await?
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
            let object = session.objects.info(name).await?;
            session.remove(name, &object.nuid).await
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
        let orphans = self.call(TRANSFER, |it| async move { it.remove_orphans().await });
        if let Err(cause) = orphans.await {
            tracing::debug!("fleet: cannot remove the chunks of failed uploads: {cause}");
        }
    }
}

pub fn owns(owner: &str, object: &str) -> bool {
    object
        .split_once('/')
        .is_some_and(|(start, _)| start == owner)
}
