//! Errors that point at a line of the configuration.

use std::{
    fmt::{self, Display},
    path::Path,
};

use toml::de::{DeTable, DeValue};

#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct ConfigError(String);

/// A value that parses but cannot be used.
#[derive(Debug)]
pub struct Invalid {
    key: String,
    message: String,
    /// What it clashes with.
    other_key: Option<String>,
}

impl Invalid {
    /// `key` is a dotted path in which numbers index arrays, such as `host.2.name`.
    pub fn new(key: impl Into<String>, message: impl Into<String>) -> Self {
        Self {
            key: key.into(),
            message: message.into(),
            other_key: None,
        }
    }

    /// For a table of a list that has the name of an earlier one.
    pub fn repeated(list: &str, [first, again]: [usize; 2], message: impl Into<String>) -> Self {
        Self {
            other_key: Some(format!("{list}.{first}.name")),
            ..Self::new(format!("{list}.{again}.name"), message)
        }
    }

    pub(super) fn key(&self) -> &str {
        &self.key
    }

    pub(super) fn other_key(&self) -> Option<&str> {
        self.other_key.as_deref()
    }
}

impl Display for Invalid {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let parts = self.key.split('.');
        let named: Vec<_> = parts.filter(|it| it.parse::<usize>().is_err()).collect();
        write!(f, "{}: {}", named.join("."), self.message)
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

    // The line itself is not quoted, as it may hold a secret.
    pub(super) fn at(path: &Path, text: &str, offset: Option<usize>, message: &str) -> Self {
        Self(format!(
            "{}: {}",
            line_at(path, text, offset),
            message.trim_end()
        ))
    }
}

/// Such as `/etc/r.toml, line 5`.
pub(super) fn line_at(path: &Path, text: &str, offset: Option<usize>) -> String {
    let line = offset.map_or(String::new(), |offset| {
        let breaks = text.bytes().take(offset).filter(|&byte| byte == b'\n');
        format!(", line {}", 1 + breaks.count())
    });
    format!("{}{line}", path.display())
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
pub(super) fn offset_of(text: &str, key: &str) -> Option<usize> {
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
