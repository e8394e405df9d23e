//! The agent's log: one line for each event, on standard error.

mod line;
mod repeats;

use std::{
    io::{self, IsTerminal, Write},
    sync::{Arc, Mutex},
    time::{Duration, Instant, SystemTime},
};

use redirector_cdni::base::lock;
use tracing::{Event, Subscriber, level_filters::LevelFilter};
use tracing_subscriber::{Layer, filter::Targets, layer::Context, prelude::*};

use self::{
    line::{Line, Style},
    repeats::Repeats,
};
use super::progress;

#[derive(clap::Args)]
pub struct Args {
    /// How log lines are written
    #[arg(long, value_name = "FORMAT", default_value = "text")]
    pub log_format: Format,
    /// The least severe lines that are logged
    #[arg(long, value_name = "LEVEL", default_value = "info")]
    log_level: Level,
}

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
pub enum Format {
    Text,
    Json,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum Level {
    Error,
    Warn,
    Info,
    Debug,
}

#[derive(Clone)]
struct Log {
    style: Style,
    repeats: Arc<Mutex<Repeats>>,
}

/// Counts the lines that were left out when it is dropped.
pub struct Guard(Log);

pub fn start(args: &Args) -> anyhow::Result<Guard> {
    let level = match args.log_level {
        Level::Error => LevelFilter::ERROR,
        Level::Warn => LevelFilter::WARN,
        Level::Info => LevelFilter::INFO,
        Level::Debug => LevelFilter::DEBUG,
    };
    // Libraries' details are noise here, and may hold credentials.
    let filter = Targets::new()
        .with_default(level.min(LevelFilter::WARN))
        .with_target("async_nats", LevelFilter::OFF)
        // A target matches by its start, so this is each of our crates.
        .with_target("redirector", level);
    let log = Log {
        style: style(args.log_format),
        repeats: Arc::new(Mutex::new(Repeats::new(Instant::now()))),
    };
    let subscriber = tracing_subscriber::registry().with(log.clone().with_filter(filter));
    tracing::subscriber::set_global_default(subscriber)?;

    let guard = Guard(log.clone());
    let summarise = move || {
        loop {
            std::thread::sleep(Duration::from_secs(1));
            let summaries = lock(&log.repeats).tick(Instant::now());
            summaries.iter().for_each(|line| log.write(line));
        }
    };
    let thread = std::thread::Builder::new().name("log".into());
    thread.spawn(summarise)?;
    Ok(guard)
}

fn style(format: Format) -> Style {
    let has_colour = std::env::var_os("NO_COLOR").is_none_or(|value| value.is_empty());
    match format {
        Format::Json => Style::Json,
        Format::Text if is_journal() => Style::Journal,
        Format::Text if has_colour && io::stderr().is_terminal() => Style::Colour,
        Format::Text => Style::Plain,
    }
}

/// The variable is inherited, so it counts only if it names our own standard error (systemd.exec(5)).
fn is_journal() -> bool {
    let stream = nix::sys::stat::fstat(io::stderr()).ok();
    let stream = stream.map(|stream| format!("{}:{}", stream.st_dev, stream.st_ino));
    stream.is_some() && stream == std::env::var("JOURNAL_STREAM").ok()
}

impl<S: Subscriber> Layer<S> for Log {
    fn on_event(&self, event: &Event<'_>, _: Context<'_, S>) {
        let line = Line::of(event);
        if lock(&self.repeats).admit(event.metadata().name(), &line) {
            self.write(&line);
        }
    }
}

impl Log {
    fn write(&self, line: &Line) {
        let text = line.render(self.style, SystemTime::now());
        // A log that cannot be written is no reason to stop answering.
        progress::aside(|| drop(io::stderr().write_all(text.as_bytes())));
    }
}

impl Drop for Guard {
    fn drop(&mut self) {
        let summaries = lock(&self.0.repeats).summaries();
        summaries.iter().for_each(|line| self.0.write(line));
    }
}
