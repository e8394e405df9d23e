//! Kinds of value that many parts have: time spans, paths and lists.

use std::{
    collections::BTreeMap,
    path::{Path, PathBuf},
    time::Duration,
};

use serde::Deserialize;

/// A time span, written as a number of seconds or with a unit, such as `"5m"`.
#[derive(Clone, Copy, Debug, PartialEq, Deserialize)]
#[serde(try_from = "toml::Value")]
pub struct Seconds(pub Duration);

impl TryFrom<toml::Value> for Seconds {
    type Error = &'static str;

    fn try_from(value: toml::Value) -> Result<Self, Self::Error> {
        let span = match value {
            toml::Value::Integer(seconds) => seconds.try_into().ok().map(Duration::from_secs),
            toml::Value::Float(seconds) => Duration::try_from_secs_f64(seconds).ok(),
            toml::Value::String(text) => humantime::parse_duration(&text).ok(),
            _ => None,
        };
        let range = Duration::from_millis(10)..=Duration::from_secs(366 * 86_400);
        span.filter(|span| range.contains(span))
            .map(Self)
            .ok_or("expected seconds, or a time such as \"5m\", from 10 ms to a year")
    }
}

/// Makes a relative path start at its file's folder.
pub fn anchor(folder: &Path, path: &mut PathBuf) {
    *path = folder.join(&*path);
}

/// The position of the first item that equals an earlier one.
pub fn first_repeat<T: Ord>(items: impl IntoIterator<Item = T>) -> Option<usize> {
    first_pair(items).map(|[_, again]| again)
}

/// The same, after the position of that earlier one.
pub fn first_pair<T: Ord>(items: impl IntoIterator<Item = T>) -> Option<[usize; 2]> {
    let mut seen = BTreeMap::new();
    (items.into_iter().enumerate()).find_map(|(at, item)| Some([seen.insert(item, at)?, at]))
}
