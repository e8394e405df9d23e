//! One line of the log. Whatever a peer sent, it stays one line, and drives no terminal.

use std::{fmt, time::SystemTime};

use redirector_cdni::base::printable::escaped;
use serde::Serialize;
use serde_json::{Map, Value};
use tracing::{
    Event, Level,
    field::{Field, Visit},
};

#[derive(Clone, Copy)]
pub enum Style {
    Plain,
    Colour,
    /// The journal adds the time, and reads the priority from the line's start.
    Journal,
    Json,
}

#[derive(Clone, Debug)]
pub struct Line {
    pub level: Level,
    pub message: String,
    pub fields: Map<String, Value>,
}

#[derive(Serialize)]
struct JsonLine<'a> {
    time: String,
    level: String,
    message: &'a str,
    #[serde(flatten)]
    fields: &'a Map<String, Value>,
}

impl Line {
    pub fn new(level: Level, message: impl Into<String>) -> Self {
        Self {
            level,
            message: message.into(),
            fields: Map::new(),
        }
    }

    pub fn of(event: &Event<'_>) -> Self {
        let mut line = Self::new(*event.metadata().level(), "");
        event.record(&mut line);
        line
    }

    pub fn render(&self, style: Style, now: SystemTime) -> String {
        let (time, level) = (humantime::format_rfc3339_millis(now), self.level);
        let (priority, colour) = match level {
            Level::ERROR => (3, 31),
            Level::WARN => (4, 33),
            Level::INFO => (6, 32),
            _ => (7, 34),
        };
        let text = || escape(&self.to_string());
        match style {
            Style::Plain => format!("{time} {level:>5} {}\n", text()),
            Style::Colour => {
                format!(
                    "\x1b[2m{time}\x1b[0m \x1b[{colour}m{level:>5}\x1b[0m {}\n",
                    text()
                )
            }
            Style::Journal => format!("<{priority}>{}\n", text()),
            Style::Json => {
                let line = JsonLine {
                    time: time.to_string(),
                    level: level.as_str().to_lowercase(),
                    message: &self.message,
                    fields: &self.fields,
                };
                escape(&serde_json::to_string(&line).unwrap_or_default()) + "\n"
            }
        }
    }

    fn set(&mut self, field: &Field, value: Value) {
        match (field.name(), value) {
            ("message", Value::String(message)) => self.message = message,
            (name, value) => drop(self.fields.insert(name.replace('_', "-"), value)),
        }
    }
}

impl fmt::Display for Line {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.message)?;
        (self.fields.iter()).try_for_each(|(name, value)| write!(f, " {name}={value}"))
    }
}

impl Visit for Line {
    fn record_debug(&mut self, field: &Field, value: &dyn fmt::Debug) {
        self.set(field, format!("{value:?}").into());
    }

    fn record_str(&mut self, field: &Field, value: &str) {
        self.set(field, value.into());
    }

    fn record_u64(&mut self, field: &Field, value: u64) {
        self.set(field, value.into());
    }

    fn record_i64(&mut self, field: &Field, value: i64) {
        self.set(field, value.into());
    }

    fn record_bool(&mut self, field: &Field, value: bool) {
        self.set(field, value.into());
    }
}

/// Line separators, and the marks that reverse the direction of writing, are escaped too.
fn escape(text: &str) -> String {
    escaped(
        text,
        |c| matches!(c, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}'),
    )
}

#[cfg(test)]
mod tests {
    use super::*;

    const HOSTILE: &str = "a\n<0>b\r\x1b[2J\u{9b}\u{202e}é";

    #[test]
    fn a_peer_cannot_forge_a_line() {
        let line = Line::new(Level::WARN, HOSTILE);
        let escaped = "a\\n<0>b\\u000d\\u001b[2J\\u009b\\u202eé\n";
        let render = |style| line.render(style, SystemTime::UNIX_EPOCH);
        assert_eq!(render(Style::Journal), format!("<4>{escaped}"));
        assert_eq!(
            render(Style::Plain),
            format!("1970-01-01T00:00:00.000Z  WARN {escaped}")
        );
    }

    #[test]
    fn json_loses_nothing() {
        let text = Line::new(Level::WARN, HOSTILE).render(Style::Json, SystemTime::UNIX_EPOCH);
        assert!(!text.trim_end().contains(char::is_control), "{text}");
        let read: Value = serde_json::from_str(&text).unwrap();
        assert_eq!(
            (&read["level"], &read["message"]),
            (&"warn".into(), &HOSTILE.into())
        );
    }
}
