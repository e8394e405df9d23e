//! An advertisement in a local file.

use std::{path::Path, sync::Arc};

use redirector_cdni::fci;
use redirector_routing::file::read_bytes;

use super::{
    context::blocking,
    edition::{Edition, as_text},
    slot::Slot,
    watch::Watcher,
};

pub async fn follow(slot: &Arc<Slot>, path: &Path, watcher: &Arc<Watcher>) {
    let mut watch = watcher.watch(vec![path.to_owned()]);
    let mut outcome = catch_up(slot, path).await;
    loop {
        if let Err(cause) = outcome {
            slot.fail(&cause);
        }
        watch.changed().await;
        outcome = take_change(slot, path).await;
    }
}

/// The start leaves the storing of what it read to us, and the file may have changed since.
async fn catch_up(slot: &Arc<Slot>, path: &Path) -> anyhow::Result<()> {
    let (source, path) = (slot.source.clone(), path.to_owned());
    let read = move || read_bytes(&path).map(|bytes| Edition::new(source, bytes));
    let edition = blocking(read).await?;
    if slot
        .held()
        .is_some_and(|held| held.label.version == edition.label.version)
    {
        slot.store_later(edition.clone());
    }
    slot.offer(edition).await
}

/// The edition is made once the change is live, as its digest takes longer than the reading.
async fn take_change(slot: &Arc<Slot>, path: &Path) -> anyhow::Result<()> {
    let (path, before) = (path.to_owned(), slot.advertisement());
    let read = move || {
        let bytes = read_bytes(&path)?;
        let advertisement = fci::parse_after(&as_text(&bytes)?, &before)?;
        anyhow::Ok((advertisement, bytes))
    };
    let ((advertisement, bytes), source) = (blocking(read).await?, slot.source.clone());
    (slot.accept(Arc::new(advertisement), || Edition::new(source, bytes))).await
}
