//! `guard`: how far one change may move a dCDN's coverage.

use std::fmt;

use serde::Deserialize;

/// Percentages of the addresses that a dCDN offered before.
#[derive(Clone, Copy, Debug, PartialEq, Deserialize)]
#[serde(default, rename_all = "kebab-case", deny_unknown_fields)]
pub struct Guard {
    #[serde(deserialize_with = "loss")]
    pub max_loss: f64,
    #[serde(deserialize_with = "gain")]
    pub max_gain: f64,
}

impl Default for Guard {
    fn default() -> Self {
        Self {
            max_loss: 50.0,
            max_gain: 100.0,
        }
    }
}

impl fmt::Display for Guard {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { max_loss, max_gain } = self;
        write!(f, "max-loss = {max_loss}, max-gain = {max_gain}")
    }
}

fn loss<'de, D: serde::Deserializer<'de>>(from: D) -> Result<f64, D::Error> {
    percent(from, 100.0, "expected a percentage from 0 to 100")
}

fn gain<'de, D: serde::Deserializer<'de>>(from: D) -> Result<f64, D::Error> {
    let expected = "expected a percentage from 0 up, or `inf` for no limit";
    percent(from, f64::INFINITY, expected)
}

fn percent<'de, D: serde::Deserializer<'de>>(
    from: D,
    most: f64,
    expected: &str,
) -> Result<f64, D::Error> {
    let number = match toml::Value::deserialize(from)? {
        toml::Value::Integer(number) => Some(number as f64),
        toml::Value::Float(number) => Some(number),
        toml::Value::String(text) => text.trim().trim_end_matches('%').trim().parse().ok(),
        _ => None,
    };
    let number = number.filter(|number| (0.0..=most).contains(number));
    number.ok_or_else(|| serde::de::Error::custom(expected))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn limits_are_percentages() {
        let read = |text| toml::from_str::<Guard>(text).map(|guard| guard.to_string());
        assert_eq!(read("").unwrap(), "max-loss = 50, max-gain = 100");
        let given = read("max-loss = '2.5 %'\nmax-gain = inf");
        assert_eq!(given.unwrap(), "max-loss = 2.5, max-gain = inf");
        for text in ["max-loss = 101", "max-gain = -1", "max-gain = nan"] {
            let error = read(text).unwrap_err().to_string();
            assert!(error.contains("a percentage"), "{error}");
        }
    }
}
