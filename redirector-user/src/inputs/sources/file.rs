//! An advertisement in a local file.

use std::{path::Path, sync::Arc};

use redirector_routing::file::read_bytes;

use super::{
    context::blocking,
    delivery::{Delivery, Origin},
    intake::Intake,
    raw::RawAdvertisement,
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
pub async fn catch_up(intake: &Arc<Intake>, path: &Path) -> anyhow::Result<()> {
    let (source, path) = (intake.source.clone(), path.to_owned());
    let read = move || read_bytes(&path).map(|bytes| RawAdvertisement::new(source, bytes));
    let raw = blocking(read).await?;
    if intake
        .in_use()
        .is_some_and(|in_use| in_use.label.version == raw.label.version)
    {
        intake.store_later(raw.clone());
    }
    intake
        .take(Delivery::Labelled(raw), Origin::Followed)
        .await?;
    Ok(())
}

async fn take_change(intake: &Arc<Intake>, path: &Path) -> anyhow::Result<()> {
    let path = path.to_owned();
    let bytes = blocking(move || read_bytes(&path)).await?;
    intake
        .take(Delivery::Bytes(bytes), Origin::Followed)
        .await?;
    Ok(())
}
