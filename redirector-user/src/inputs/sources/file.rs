//! An advertisement in a local file.

use std::{path::Path, sync::Arc};

use redirector_cdni::fci;
use redirector_routing::file::read_bytes;

use super::{
    context::blocking,
    intake::Intake,
    raw::{RawAdvertisement, as_text},
};
use crate::transport::Watch;

pub async fn follow(intake: &Arc<Intake>, path: &Path) {
    let mut watch = Watch::new(vec![path.to_owned()]);
    let mut outcome = catch_up(intake, path).await;
    loop {
        if let Err(cause) = outcome {
            intake.fail(&cause);
        }
        watch.changed().await;
        outcome = take_change(intake, path).await;
    }
}

/// The start leaves the storing of what it read to us, and the file may have changed since.
async fn catch_up(intake: &Arc<Intake>, path: &Path) -> anyhow::Result<()> {
    let (source, path) = (intake.source.clone(), path.to_owned());
    let read = move || read_bytes(&path).map(|bytes| RawAdvertisement::new(source, bytes));
    let raw = blocking(read).await?;
    if intake
        .in_use()
        .is_some_and(|in_use| in_use.label.version == raw.label.version)
    {
        intake.store_later(raw.clone());
    }
    intake.offer(raw).await
}

/// The version is made once the change is live, as its digest takes longer than the reading.
async fn take_change(intake: &Arc<Intake>, path: &Path) -> anyhow::Result<()> {
    let (path, before) = (path.to_owned(), intake.advertisement());
    let read = move || {
        let bytes = read_bytes(&path)?;
        let advertisement = fci::parse_after(&as_text(&bytes)?, &before)?;
        anyhow::Ok((advertisement, bytes))
    };
    let ((advertisement, bytes), source) = (blocking(read).await?, intake.source.clone());
    (intake.accept(Arc::new(advertisement), || {
        RawAdvertisement::new(source, bytes)
    }))
    .await
}
