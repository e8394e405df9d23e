//! A cursor over JSON that knows its path and line.
//!
//! Text is split one level at a time into slices, so members may come in any order and a list of
//! millions of prefixes is never held as a tree.

use std::{borrow::Cow, fmt, ops::Range};

use serde_json::{Value, value::RawValue};

use super::{error::ParseError, split::parts};
use crate::base::text::excerpt;

pub type Result<T> = std::result::Result<T, ParseError>;

/// The most members in one object that is read.
const MAX_MEMBERS: usize = 1000;

#[derive(Clone, Copy)]
pub struct Node<'a> {
    source: Source<'a>,
    origin: Origin<'a>,
}

#[derive(Clone, Copy)]
enum Source<'a> {
    /// One valid JSON value, as a slice of the document.
    Text(&'a str),
    Tree(&'a Value),
}

#[derive(Clone, Copy)]
enum Origin<'a> {
    /// The document's text, if it has one.
    Root(&'a str),
    Member(&'a Node<'a>, &'static str),
    Item(&'a Node<'a>, usize),
}

#[derive(Clone, Copy, PartialEq)]
pub enum Kind {
    Null,
    Boolean,
    Number,
    String,
    List,
    Object,
}

pub struct Object<'a> {
    pub node: &'a Node<'a>,
    members: Vec<(Cow<'a, str>, Source<'a>)>,
}

impl<'a> Node<'a> {
    pub fn from_text(text: &'a str) -> Result<Self> {
        let value: &RawValue =
            serde_json::from_str(text).map_err(|cause| ParseError::syntax(text, &cause))?;
        Ok(Self {
            source: Source::Text(value.get()),
            origin: Origin::Root(text),
        })
    }

    pub fn from_tree(value: &'a Value) -> Self {
        Self {
            source: Source::Tree(value),
            origin: Origin::Root(""),
        }
    }

    pub fn kind(&self) -> Kind {
        match self.source {
            Source::Text(text) => match text.as_bytes().first() {
                Some(b'"') => Kind::String,
                Some(b'[') => Kind::List,
                Some(b'{') => Kind::Object,
                Some(b't' | b'f') => Kind::Boolean,
                Some(b'n') | None => Kind::Null,
                Some(_) => Kind::Number,
            },
            Source::Tree(Value::Null) => Kind::Null,
            Source::Tree(Value::Bool(_)) => Kind::Boolean,
            Source::Tree(Value::Number(_)) => Kind::Number,
            Source::Tree(Value::String(_)) => Kind::String,
            Source::Tree(Value::Array(_)) => Kind::List,
            Source::Tree(Value::Object(_)) => Kind::Object,
        }
    }

    /// A string, without surrounding spaces.
    pub fn string(&self) -> Result<Cow<'a, str>> {
        match self.source {
            Source::Text(text) if self.kind() == Kind::String => {
                unquote(text).ok_or_else(|| self.error("a \\u escape is not valid Unicode"))
            }
            Source::Tree(Value::String(text)) => Ok(text.trim().into()),
            _ => Err(self.mismatch("a string in quotes")),
        }
    }

    /// A string as it is written, with any spaces and escapes.
    pub fn verbatim(&self) -> Option<&'a str> {
        match self.source {
            Source::Text(text) => text.strip_prefix('"')?.strip_suffix('"'),
            Source::Tree(value) => value.as_str(),
        }
    }

    /// A number or a boolean as text, whether or not it was quoted.
    pub fn scalar(&self, expected: &str) -> Result<Cow<'a, str>> {
        match (self.kind(), self.source) {
            (Kind::String, _) => self.string(),
            (Kind::Number | Kind::Boolean, Source::Text(text)) => Ok(text.into()),
            (Kind::Number | Kind::Boolean, Source::Tree(value)) => Ok(value.to_string().into()),
            _ => Err(self.mismatch(expected)),
        }
    }

    /// Visits a list's items. A lone value counts as a list of one.
    pub fn each(&self, mut visit: impl FnMut(&Node<'_>) -> Result<()>) -> Result<()> {
        let mut index = 0;
        let item = |source| {
            let origin = Origin::Item(self, index);
            index += 1;
            visit(&Node { source, origin })
        };
        match self.source {
            Source::Text(text) if self.kind() == Kind::List => {
                parts(text).map(Source::Text).try_for_each(item)
            }
            Source::Tree(Value::Array(items)) => items.iter().map(Source::Tree).try_for_each(item),
            _ => visit(self),
        }
    }

    pub fn object(&'a self) -> Result<Object<'a>> {
        let members: Vec<_> = match self.source {
            Source::Text(text) if self.kind() == Kind::Object => {
                let mut parts = parts(text);
                let member = || {
                    Some((
                        unquote(parts.next()?).unwrap_or_default(),
                        Source::Text(parts.next()?),
                    ))
                };
                std::iter::from_fn(member).take(MAX_MEMBERS + 1).collect()
            }
            Source::Tree(Value::Object(members)) => {
                let members = members.iter().take(MAX_MEMBERS + 1);
                members
                    .map(|(key, value)| (key.trim().into(), Source::Tree(value)))
                    .collect()
            }
            _ => return Err(self.mismatch("an object in braces")),
        };
        if members.len() > MAX_MEMBERS {
            return Err(self.error(format!("an object may have at most {MAX_MEMBERS} members")));
        }
        Ok(Object {
            node: self,
            members,
        })
    }

    pub fn mismatch(&self, expected: &str) -> ParseError {
        let found = match self.kind() {
            Kind::Null => "null",
            Kind::Boolean => "a boolean",
            Kind::Number => "a number",
            Kind::String => "a string",
            Kind::List => "a list",
            Kind::Object => "an object",
        };
        self.error(format!("this is {found}; write {expected}"))
    }

    pub fn error(&self, message: impl fmt::Display) -> ParseError {
        ParseError::new(self.path(), self.line(), message)
    }

    pub fn path(&self) -> String {
        match self.origin {
            Origin::Root(_) => String::new(),
            Origin::Item(list, index) => format!("{}[{index}]", list.path()),
            Origin::Member(object, key) => match object.path() {
                path if path.is_empty() => key.to_owned(),
                path => format!("{path}.{key}"),
            },
        }
    }

    /// Where it stands in the document's text.
    pub fn place(&self) -> Option<Range<usize>> {
        let Source::Text(text) = self.source else {
            return None;
        };
        let offset = (text.as_ptr().addr()).checked_sub(self.document().as_ptr().addr())?;
        Some(offset..offset + text.len())
    }

    fn line(&self) -> Option<usize> {
        let before = self.document().get(..self.place()?.start)?;
        Some(1 + before.matches('\n').count())
    }

    fn document(&self) -> &'a str {
        match self.origin {
            Origin::Root(document) => document,
            Origin::Member(parent, _) | Origin::Item(parent, _) => parent.document(),
        }
    }
}

impl<'a> Object<'a> {
    /// A member, unless it is absent or null. Capitals and `_` in its key are read as meant.
    pub fn get(&self, key: &'static str) -> Result<Option<Node<'a>>> {
        let mut found = self
            .members
            .iter()
            .filter(|(written, _)| letters(written).eq(letters(key)))
            .map(|&(_, source)| Node {
                source,
                origin: Origin::Member(self.node, key),
            });
        match (found.next(), found.next()) {
            // RFC 7493 §2.3
            (_, Some(again)) => Err(again.error("this member is there twice; keep one")),
            (first, None) => Ok(first.filter(|node| node.kind() != Kind::Null)),
        }
    }

    pub fn require(&self, key: &'static str) -> Result<Node<'a>> {
        self.get(key)?.ok_or_else(|| {
            self.node.error(match self.misspelling_of(key) {
                Some(written) => {
                    format!("\"{key}\" is missing; is {written:?} a misspelling of it?")
                }
                None => format!("\"{key}\" is missing or null; add it"),
            })
        })
    }

    /// The key of a member that is nearly, but not, `key`.
    pub fn misspelling_of(&self, key: &str) -> Option<String> {
        self.keys()
            .find(|written| !letters(written).eq(letters(key)) && resembles(written, key))
            .map(excerpt)
    }

    pub fn keys(&self) -> impl Iterator<Item = &str> {
        self.members.iter().map(|(key, _)| &**key)
    }

    /// Whether it has no member but nulls.
    pub fn is_empty(&self) -> bool {
        let mut sources = self.members.iter().map(|&(_, source)| source);
        sources.all(|source| matches!(source, Source::Text("null") | Source::Tree(Value::Null)))
    }
}

/// Whether two words are at most two slips apart.
pub fn resembles(written: &str, word: &str) -> bool {
    written.len().abs_diff(word.len()) <= 2
        && strsim::osa_distance(&written.to_ascii_lowercase(), word) <= 2
}

pub fn letters(key: &str) -> impl Iterator<Item = u8> {
    key.bytes()
        .filter(|byte| !matches!(byte, b'-' | b'_'))
        .map(|byte| byte.to_ascii_lowercase())
}

fn unquote(quoted: &str) -> Option<Cow<'_, str>> {
    if quoted.as_bytes().contains(&b'\\') {
        let text: String = serde_json::from_str(quoted).ok()?;
        return Some(text.trim().to_owned().into());
    }
    Some(quoted.strip_prefix('"')?.strip_suffix('"')?.trim().into())
}
