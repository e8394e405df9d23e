//! Domain names, and the patterns that select hosts.

use std::{borrow::Borrow, fmt, str::FromStr, sync::Arc};

use foldhash::HashMap;

use super::text::{excerpt, serde_as_text};

/// An absolute name in lower-case wire form. It is shown without the trailing dot.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Name(Arc<[u8]>);

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("{text:?} is not a host name: {reason}")]
pub struct NameError {
    text: String,
    reason: &'static str,
}

impl Name {
    /// Takes a well-formed, uncompressed name in any letter case.
    pub fn from_wire(wire: &[u8]) -> Self {
        Self(wire.to_ascii_lowercase().into())
    }

    pub fn wire(&self) -> &[u8] {
        &self.0
    }

    /// Whether this is `ancestor` or a name below it.
    pub fn is_within(&self, ancestor: &Self) -> bool {
        suffixes(&self.0).any(|suffix| suffix == ancestor.wire())
    }
}

/// A wire-form name, then its parent, and so on up to the root.
pub fn suffixes(wire: &[u8]) -> impl Iterator<Item = &[u8]> {
    std::iter::successors(Some(wire), |name| match name.first() {
        None | Some(0) => None,
        Some(&length) => name.get(usize::from(length) + 1..),
    })
}

impl FromStr for Name {
    type Err = NameError;

    /// Accepts capitals, a trailing dot, surrounding spaces and internationalised names.
    fn from_str(text: &str) -> Result<Self, NameError> {
        let error = |reason| NameError {
            text: excerpt(text),
            reason,
        };
        let ascii = match text.trim() {
            trimmed if trimmed.len() > 1024 => {
                return Err(error("it is longer than 253 characters"));
            }
            trimmed if trimmed.is_ascii() => trimmed.to_ascii_lowercase(),
            trimmed => idna::domain_to_ascii(trimmed).map_err(|_| error("it is not valid IDNA"))?,
        };
        let mut wire = Vec::with_capacity(ascii.len() + 2);
        for label in ascii.strip_suffix('.').unwrap_or(&ascii).split('.') {
            if !(1..=63).contains(&label.len()) {
                return Err(error("each label needs 1 to 63 characters"));
            }
            if !label.bytes().all(is_host_character) {
                return Err(error(
                    "use only letters, digits, '-' and '_' between the dots",
                ));
            }
            wire.push(label.len() as u8);
            wire.extend(label.bytes());
        }
        wire.push(0);
        if wire.len() > 255 {
            return Err(error("it is longer than 253 characters"));
        }
        Ok(Self(wire.into()))
    }
}

fn is_host_character(byte: u8) -> bool {
    byte.is_ascii_alphanumeric() || matches!(byte, b'-' | b'_')
}

impl Borrow<[u8]> for Name {
    fn borrow(&self) -> &[u8] {
        &self.0
    }
}

impl fmt::Display for Name {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.0.len() <= 1 {
            return f.write_str(".");
        }
        for (position, suffix) in suffixes(&self.0)
            .take_while(|suffix| suffix.len() > 1)
            .enumerate()
        {
            if position > 0 {
                f.write_str(".")?;
            }
            for &byte in suffix.iter().skip(1).take(suffix[0].into()) {
                if is_host_character(byte) || byte == b'*' {
                    write!(f, "{}", char::from(byte))?;
                } else {
                    // RFC 1035 §5.1
                    write!(f, "\\{byte:03}")?;
                }
            }
        }
        Ok(())
    }
}

/// A name, or with `wildcard` every name below it, at any depth.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Pattern {
    pub name: Name,
    pub wildcard: bool,
}

impl Pattern {
    pub fn exact(name: Name) -> Self {
        Self {
            name,
            wildcard: false,
        }
    }

    pub fn below(name: Name) -> Self {
        Self {
            name,
            wildcard: true,
        }
    }

    /// Whether this matches every name that `other` matches.
    pub fn covers(&self, other: &Self) -> bool {
        self == other
            || self.wildcard && self.name != other.name && other.name.is_within(&self.name)
    }
}

impl FromStr for Pattern {
    type Err = NameError;

    fn from_str(text: &str) -> Result<Self, NameError> {
        match text.trim().strip_prefix("*.") {
            Some(parent) => parent.parse().map(Self::below),
            None => text.parse().map(Self::exact),
        }
    }
}

impl fmt::Display for Pattern {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}{}", if self.wildcard { "*." } else { "" }, self.name)
    }
}

impl fmt::Debug for Name {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

serde_as_text!(Name, Pattern);

/// Values by pattern, found most specific first.
#[derive(Clone, Debug)]
pub struct PatternMap<T> {
    exact: HashMap<Name, T>,
    wildcards: HashMap<Name, T>,
}

impl<T> Default for PatternMap<T> {
    fn default() -> Self {
        Self {
            exact: HashMap::default(),
            wildcards: HashMap::default(),
        }
    }
}

impl<T> PatternMap<T> {
    pub fn entry(&mut self, pattern: Pattern) -> std::collections::hash_map::Entry<'_, Name, T> {
        if pattern.wildcard {
            &mut self.wildcards
        } else {
            &mut self.exact
        }
        .entry(pattern.name)
    }

    /// The most specific entry for a name in lower-case wire form.
    pub fn find(&self, name: &[u8]) -> Option<&T> {
        self.exact
            .get(name)
            .or_else(|| self.wildcards_above(name).next())
    }

    /// The entries that cover a pattern, most specific first.
    pub fn covering(&self, pattern: &Pattern) -> impl Iterator<Item = &T> {
        let own = if pattern.wildcard {
            &self.wildcards
        } else {
            &self.exact
        };
        own.get(&pattern.name)
            .into_iter()
            .chain(self.wildcards_above(pattern.name.wire()))
    }

    pub fn iter(&self) -> impl Iterator<Item = (Pattern, &T)> {
        let exact = self
            .exact
            .iter()
            .map(|(name, value)| (Pattern::exact(name.clone()), value));
        exact.chain(
            self.wildcards
                .iter()
                .map(|(name, value)| (Pattern::below(name.clone()), value)),
        )
    }

    fn wildcards_above<'a>(&'a self, name: &[u8]) -> impl Iterator<Item = &'a T> {
        suffixes(name)
            .skip(1)
            .filter_map(|parent| self.wildcards.get(parent))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn names_are_read_as_people_write_them() {
        for (text, meant) in [
            (" Video.Example. ", "video.example"),
            ("Bücher.example", "xn--bcher-kva.example"),
            ("*.Live.example", "*.live.example"),
        ] {
            assert_eq!(text.parse::<Pattern>().unwrap().to_string(), meant);
        }
        let longest = [63, 63, 63, 61].map(|n| "a".repeat(n)).join(".");
        assert_eq!(longest.parse::<Name>().unwrap().wire().len(), 255);
        for text in [
            "",
            ".",
            "a..b",
            "a b",
            "a/b",
            "a.*.b",
            "*",
            "*.",
            &format!("{longest}a"),
        ] {
            assert!(text.parse::<Pattern>().is_err(), "{text}");
        }
    }

    #[test]
    fn odd_bytes_are_shown_escaped() {
        assert_eq!(
            Name::from_wire(b"\x03A.\n\x01b\0").to_string(),
            "a\\046\\010.b"
        );
    }

    #[test]
    fn the_most_specific_pattern_wins() {
        let mut map = PatternMap::default();
        for text in ["*.example", "*.b.example", "a.b.example"] {
            map.entry(text.parse().unwrap()).or_insert(text);
        }
        let find = |name: &str| map.find(name.parse::<Name>().unwrap().wire()).copied();
        assert_eq!(find("a.b.example"), Some("a.b.example"));
        assert_eq!(find("x.a.b.example"), Some("*.b.example"));
        assert_eq!(find("b.example"), Some("*.example"));
        assert_eq!(find("example"), None);
    }
}
