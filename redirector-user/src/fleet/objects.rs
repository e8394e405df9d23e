//! Bodies too large for a message. Each is written once, gzipped, under a name of its own.

use std::{
    io::Read,
    time::{Duration, SystemTime},
};

use anyhow::Context;
use bytes::Bytes;
use futures_util::TryStreamExt;
use tokio::{io::AsyncReadExt, time::timeout};

use super::{Error, Fleet, random, session::TIMEOUT};
use crate::base::text::{self, MAX_DOCUMENT};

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
            let mut packed = Vec::with_capacity(object.info.size.min(1 << 24));
            let mut object = object.take(MAX_DOCUMENT as u64);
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
            // The store's own `delete` leaves a marker for each name, for ever.
            let info = session.objects.info(name).await?;
            for subject in [
                format!("$O.{}.C.{}", info.bucket, info.nuid),
                format!("$O.{}.M.{}", info.bucket, base64_url(name.as_bytes())),
            ] {
                session.object_stream.purge().filter(subject).await?;
            }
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

/// How the object store spells a name in a subject (RFC 4648 §5).
fn base64_url(bytes: &[u8]) -> String {
    const DIGITS: &[u8; 64] = b"ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789-_";
    let group = |chunk: &[u8]| {
        let byte = |at: usize| usize::from(chunk.get(at).copied().unwrap_or(0));
        let bits = byte(0) << 16 | byte(1) << 8 | byte(2);
        std::array::from_fn::<_, 4, _>(|at| match at <= chunk.len() {
            true => char::from(DIGITS[bits >> (18 - 6 * at) & 63]),
            false => '=',
        })
    };
    bytes.chunks(3).flat_map(group).collect()
}
