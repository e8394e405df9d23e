//! An advertisement in a local file.

use std::{path::Path, sync::Arc};

use super::{context::blocking, edition::Edition, slot::Slot, watch::Watcher};
use crate::base::text;

pub async fn follow(slot: &Arc<Slot>, path: &Path, watcher: &Arc<Watcher>) {
    let mut watch = watcher.watch(vec![path.to_owned()]);
    // The start leaves the storing of what it read to us.
    let mut unstored = slot.held().map(|held| held.label.version);
    loop {
        let (source, path) = (slot.source.clone(), path.to_owned());
        let read = blocking(|| text::read_bytes(&{ path }).map(|b| Edition::new(source, b)));
        let outcome = match read.await {
            Ok(edition) => {
                if unstored.take().as_ref() == Some(&edition.label.version) {
                    slot.store_later(edition.clone());
                }
                slot.offer(edition).await
            }
            Err(cause) => Err(cause.into()),
        };
        if let Err(cause) = outcome {
            slot.fail(&cause);
        }
        watch.changed().await;
    }
}
