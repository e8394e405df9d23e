//! What the agent tells systemd. Without `NOTIFY_SOCKET`, it tells nobody.

use std::{sync::Arc, time::Duration};

use sd_notify::NotifyState;
use tokio::task::spawn_blocking;

use crate::operate::admin::Vitals;

/// The packaged unit's `WatchdogSec`.
const DEFAULT_WATCHDOG: Duration = Duration::from_secs(30);
/// The watchdog's interval is for an agent that no longer runs at all. One piece of work, such as
/// loading a large table, may take this many intervals.
const INTERVALS_FOR_WORK: u32 = 20;

pub fn patience() -> Duration {
    let interval = sd_notify::watchdog_enabled().unwrap_or(DEFAULT_WATCHDOG);
    interval.saturating_mul(INTERVALS_FOR_WORK)
}

/// Reports from the runtime that serves TCP and HTTP, so the reports stop if that does.
pub async fn feed_watchdog(vitals: Arc<Vitals>) {
    let Some(interval) = sd_notify::watchdog_enabled() else {
        return;
    };
    loop {
        match vitals.stuck() {
            // Sending blocks while the manager is too busy to read.
            None => drop(spawn_blocking(|| notify(&[NotifyState::Watchdog])).await),
            Some(cause) => tracing::error!("{cause}, so the watchdog will restart the agent"),
        }
        tokio::time::sleep(interval / 4).await;
    }
}

pub fn status(line: &str) {
    notify(&[NotifyState::Status(line)]);
}

/// After the start, and after each reload. The line must have no peer's text: a newline would begin a command.
pub fn ready(line: &str) {
    notify(&[NotifyState::Ready, NotifyState::Status(line)]);
}

pub fn reloading() {
    if let Ok(now) = NotifyState::monotonic_usec_now() {
        notify(&[NotifyState::Reloading, now]);
    }
}

pub fn stopping() {
    notify(&[NotifyState::Stopping]);
}

fn notify(states: &[NotifyState]) {
    if let Err(cause) = sd_notify::notify(states) {
        tracing::warn!("cannot notify the service manager: {cause}");
    }
}
