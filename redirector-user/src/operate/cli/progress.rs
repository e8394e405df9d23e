//! A line on the terminal that shows what a long load is doing.

use std::{sync::Mutex, thread, time::Duration};

use indicatif::{ProgressBar, ProgressDrawTarget, ProgressStyle};
use redirector_cdni::base::lock;

/// Quicker work shows nothing.
const DELAY: Duration = Duration::from_millis(400);
const TICK: Duration = Duration::from_millis(100);

/// There is one terminal, which the log writes to as well.
static SHOWN: Mutex<Option<ProgressBar>> = Mutex::new(None);

pub fn during<T>(stage: &'static str, work: impl FnOnce() -> T) -> T {
    show(Some(stage));
    let outcome = work();
    show(None);
    outcome
}

/// Names the present stage; `None` takes the line away.
pub fn show(stage: Option<&'static str>) {
    let mut shown = lock(&SHOWN);
    match stage {
        Some(stage) => shown.get_or_insert_with(start).set_message(stage),
        None => shown.take().iter().for_each(ProgressBar::finish_and_clear),
    }
}

/// Takes the line away while something else is written.
pub fn aside(write: impl FnOnce()) {
    match &*lock(&SHOWN) {
        Some(bar) => bar.suspend(write),
        None => write(),
    }
}

fn start() -> ProgressBar {
    let style = ProgressStyle::with_template("{spinner} {msg} ({elapsed})");
    let bar = ProgressBar::hidden()
        .with_style(style.unwrap_or_else(|_| ProgressStyle::default_spinner()));
    if !ProgressDrawTarget::stderr().is_hidden() {
        // Without a thread, there is merely no line.
        let _ = thread::Builder::new().name("progress".into()).spawn(|| {
            thread::sleep(DELAY);
            if let Some(bar) = &*lock(&SHOWN) {
                bar.set_draw_target(ProgressDrawTarget::stderr());
                bar.enable_steady_tick(TICK);
            }
        });
    }
    bar
}
