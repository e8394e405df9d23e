//! Waiting for a condition instead of for a time.

use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Result, anyhow};

/// Long enough for anything that works at all, on a loaded machine.
pub const PATIENCE: Duration = Duration::from_secs(60);

/// Waits until `condition` holds. `what` completes "gave up waiting for".
pub fn wait_until(what: &str, mut condition: impl FnMut() -> bool) -> Result<()> {
    wait_for(what, || {
        condition()
            .then_some(())
            .ok_or_else(|| anyhow!("it did not happen"))
    })
}

/// Tries `attempt` until it succeeds. On giving up, reports its last error.
pub fn wait_for<T>(what: &str, attempt: impl FnMut() -> Result<T>) -> Result<T> {
    wait_within(PATIENCE, what, attempt)
}

/// [`wait_for`] with another time limit.
pub fn wait_within<T>(
    limit: Duration,
    what: &str,
    mut attempt: impl FnMut() -> Result<T>,
) -> Result<T> {
    let start = Instant::now();
    loop {
        match attempt() {
            Ok(value) => return Ok(value),
            Err(error) if start.elapsed() > limit => {
                return Err(error.context(format!("gave up waiting for {what} after {limit:?}")));
            }
            Err(_) => {}
        }
        let pause = start.elapsed() / 4;
        thread::sleep(pause.clamp(Duration::from_millis(2), Duration::from_millis(200)));
    }
}
