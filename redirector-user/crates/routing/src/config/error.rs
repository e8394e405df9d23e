//! Errors that point at a line of the configuration.

use std::{fmt::Display, path::Path};

use toml::de::{DeTable, DeValue};

#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct ConfigError(String);

/// A value that parses but cannot be used.
#[derive(Debug)]
pub struct Invalid {
    key: String,
    message: String,
}

impl Invalid {
    /// `key` is a dotted path in which numbers index arrays, such as `host.2.name`.
    pub fn new(key: impl Into<String>, message: impl Into<String>) -> Self {
        Self {
            key: key.into(),
            message: message.into(),
        }
    }
}

impl ConfigError {
    pub(super) fn unreadable(path: &Path, cause: &dyn Display) -> Self {
        Self(format!(
            "cannot read the configuration {}: {cause}",
            path.display()
        ))
    }

    pub(super) fn syntax(path: &Path, text: &str, cause: &toml::de::Error) -> Self {
        let message = unknown_key(cause.message()).unwrap_or_else(|| cause.message().to_owned());
        Self::at(path, text, cause.span().map(|span| span.start), &message)
    }

    pub(super) fn invalid(path: &Path, text: &str, invalid: &Invalid) -> Self {
        let named: Vec<_> = invalid
            .key
            .split('.')
            .filter(|part| part.parse::<usize>().is_err())
            .collect();
        let message = format!("{}: {}", named.join("."), invalid.message);
        Self::at(path, text, offset_of(text, &invalid.key), &message)
    }

    // The line itself is not quoted, as it may hold a secret.
    pub(super) fn at(path: &Path, text: &str, offset: Option<usize>, message: &str) -> Self {
        let line = offset.map_or(String::new(), |offset| {
            format!(
                ", line {}",
                1 + text
                    .bytes()
                    .take(offset)
                    .filter(|&byte| byte == b'\n')
                    .count()
            )
        });
        Self(format!("{}{line}: {}", path.display(), message.trim_end()))
    }
}

/// Rewords serde's "unknown field `a`, expected one of `b`, `c`" to name the nearest key.
fn unknown_key(message: &str) -> Option<String> {
    let mut quoted = message
        .strip_prefix("unknown field ")?
        .split('`')
        .skip(1)
        .step_by(2);
    let unknown = quoted.next()?;
    let likeness = |key: &str| strsim::jaro_winkler(&unknown.to_lowercase(), key);
    let nearest = quoted.max_by(|a, b| likeness(a).total_cmp(&likeness(b)))?;
    Some(format!(
        "unknown key `{unknown}`; the nearest valid key is `{nearest}`"
    ))
}

/// Where a key stands, or else the deepest part of its path that is present.
fn offset_of(text: &str, key: &str) -> Option<usize> {
    let document = DeValue::Table(DeTable::parse(text).ok()?.into_inner());
    let (mut value, mut offset) = (&document, None);
    for part in key.split('.') {
        let inner = match part.parse::<usize>() {
            Ok(index) => value.get(index),
            Err(_) => value.get(part),
        };
        let Some(inner) = inner else { break };
        (value, offset) = (inner.get_ref(), Some(inner.span().start));
    }
    offset
}

#[cfg(test)]
mod tests {
    use crate::config::Config;

    #[test]
    fn an_unknown_key_gives_its_line_and_the_nearest_key() {
        let error =
            Config::example("[[host]]\nname = 'v.cdn.example'\ndns_defualt = 'd.example'\n");
        assert_eq!(
            error.unwrap_err().to_string(),
            "/etc/r.toml, line 5: unknown key `dns_defualt`; the nearest valid key is `dns-default`"
        );
    }
}
