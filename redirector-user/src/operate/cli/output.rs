//! What commands print.

use std::{
    fmt::Display,
    io::{self, Write},
    process::ExitCode,
};

use redirector_cdni::base::printable::escaped;
use serde::Serialize;

#[derive(Clone, Copy, clap::Args)]
pub struct Output {
    /// Print JSON
    #[arg(long)]
    pub json: bool,
}

impl Output {
    pub fn show(self, report: &(impl Serialize + Display)) -> anyhow::Result<()> {
        if self.json {
            say(serde_json::to_string_pretty(report)?)
        } else {
            say(report)
        }
    }
}

/// Prints a line or several. Unlike `println!`, it does not panic on a closed pipe.
pub fn say(text: impl Display) -> anyhow::Result<()> {
    Ok(writeln!(io::stdout(), "{}", printable(text))?)
}

pub fn note(text: impl Display) {
    let _ = writeln!(io::stderr(), "{}", printable(text));
}

pub fn conclude(outcome: anyhow::Result<()>) -> ExitCode {
    match outcome {
        Ok(()) => ExitCode::SUCCESS,
        // The reader, such as `head`, has seen enough.
        Err(cause) if cause.chain().count() == 1 && is_broken_pipe(&cause) => ExitCode::SUCCESS,
        Err(cause) => {
            note(format_args!("error: {cause:#}"));
            ExitCode::FAILURE
        }
    }
}

fn is_broken_pipe(cause: &anyhow::Error) -> bool {
    cause
        .downcast_ref::<io::Error>()
        .is_some_and(|cause| cause.kind() == io::ErrorKind::BrokenPipe)
}

fn printable(text: impl Display) -> String {
    let text = text.to_string();
    let lines = text.trim_end().split('\n');
    Vec::from_iter(lines.map(|line| escaped(line, |_| false))).join("\n")
}

#[cfg(test)]
mod tests {
    #[test]
    fn control_characters_are_shown_not_sent() {
        assert_eq!(
            super::printable("a\x1b[2J\u{9b}\nb\n"),
            "a\\u001b[2J\\u009b\nb"
        );
    }
}
