//! What every source works with.

use std::sync::Arc;

use super::raw::Source;
use crate::live::{Live, state::Store};

pub struct Context {
    pub live: Arc<Live>,
    pub store: Store,
    /// Held while a dCDN's record is written, as its old and new source may overlap.
    pub disk: tokio::sync::Mutex<()>,
}

impl Context {
    /// Whether a dCDN still has this source.
    pub fn is_configured(&self, name: &str, source: &Source) -> bool {
        let current = self.live.current();
        let configured = current.config.dcdn(name).and_then(|dcdn| Source::of(dcdn));
        configured.as_ref() == Some(source)
    }
}

/// Runs work that parses or waits for the disk, away from the threads that serve sockets.
pub async fn blocking<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> T {
    joined(tokio::task::spawn_blocking(work)).await
}

/// Runs steps that must all happen, even if the caller is cancelled.
pub async fn to_the_end<T: Send + 'static>(steps: impl Future<Output = T> + Send + 'static) -> T {
    joined(tokio::spawn(steps)).await
}

async fn joined<T>(task: tokio::task::JoinHandle<T>) -> T {
    match task.await {
        Ok(value) => value,
        Err(cause) if cause.is_panic() => std::panic::resume_unwind(cause.into_panic()),
        // The runtime is shutting down, and drops the caller next.
        Err(_) => std::future::pending().await,
    }
}
