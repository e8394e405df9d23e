//! The `Name: value` lines of `.private` and `.state` files. No error quotes a value, as it may be secret.

use std::time::{Duration, UNIX_EPOCH};

use anyhow::{Context, Result};
use domain::utils::base64;

/// The last second of the year 9999.
const LAST_TIME: u64 = 253_402_300_799;

#[derive(Clone, Copy)]
pub struct Fields<'a>(pub &'a str);

impl<'a> Fields<'a> {
    /// The value's first word; a remark may follow it.
    pub fn get(self, name: &str) -> Option<&'a str> {
        let mut lines = self.0.lines().filter_map(|line| line.split_once(':'));
        let (_, value) = lines.find(|(key, _)| key.trim().eq_ignore_ascii_case(name))?;
        Some(value.split_whitespace().next().unwrap_or_default())
    }

    pub fn bytes(self, name: &str) -> Result<Vec<u8>> {
        let bytes = self.get(name).and_then(|text| base64::decode(text).ok());
        bytes.with_context(|| format!("its {name} is missing or is not Base64"))
    }

    pub fn time(self, name: &str) -> Result<Option<u64>> {
        let parse = |text| {
            parse_time(text).with_context(|| format!("its {name} is not a time as YYYYMMDDHHMMSS"))
        };
        self.get(name).map(parse).transpose()
    }
}

fn parse_time(text: &str) -> Option<u64> {
    if text.len() != 14 || !text.is_ascii() {
        return None;
    }
    let [month, day, hour, minute, second] = [4, 6, 8, 10, 12].map(|at| &text[at..at + 2]);
    let text = format!("{}-{month}-{day}T{hour}:{minute}:{second}Z", &text[..4]);
    let time = humantime::parse_rfc3339(&text).ok()?;
    Some(time.duration_since(UNIX_EPOCH).ok()?.as_secs())
}

/// As in the files.
pub fn write_time(time: u64) -> String {
    show_time(time).replace(|it: char| !it.is_ascii_digit(), "")
}

/// As in RFC 3339.
pub fn show_time(time: u64) -> String {
    let time = UNIX_EPOCH + Duration::from_secs(time.min(LAST_TIME));
    humantime::format_rfc3339_seconds(time).to_string()
}
