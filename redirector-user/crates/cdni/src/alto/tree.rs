//! A JSON document that patches change (RFC 6902, 7396), and that none can make too large or deep.

use anyhow::{Context, ensure};
use json_patch::{Patch, PatchOperation, jsonptr::Token};
use serde::Deserialize;
use serde_json::Value;

use crate::{
    base::text::{MAX_DOCUMENT, excerpt},
    fci::MAX_PREFIXES,
};

/// A value takes at least 32 bytes in a tree, and as few as two in text.
const MAX_VALUES: usize = 2 * MAX_PREFIXES;
/// Trees are walked by recursion. This is within what the parser accepts.
const MAX_DEPTH: usize = 100;

pub fn parse(text: &str) -> anyhow::Result<Value> {
    check_size(text)?;
    serde_json::from_str(text).context("it is not JSON")
}

/// Refuses text with too many values, going by the punctuation that precedes each.
pub fn check_size(text: &str) -> anyhow::Result<()> {
    let marks = || text.bytes().filter(|b| matches!(b, b',' | b'[' | b'{'));
    ensure!(
        text.len() <= MAX_VALUES || marks().count() <= MAX_VALUES,
        "it has more than the limit of {MAX_VALUES} JSON values"
    );
    Ok(())
}

/// After an error, a tree is half-patched and must be dropped.
#[derive(Clone)]
pub struct Tree {
    value: Value,
    /// Never less than the truth: removals are not subtracted.
    size: Size,
}

#[derive(Clone, Copy, Default)]
struct Size {
    values: usize,
    bytes: usize,
    depth: usize,
}

impl Tree {
    pub fn new(text: &str) -> anyhow::Result<Self> {
        let mut value = parse(text)?;
        shrink(&mut value);
        Ok(Self {
            size: Size::of(&value),
            value,
        })
    }

    pub fn value(&self) -> &Value {
        &self.value
    }

    /// `touch` is told the pointer of each value that may change.
    pub fn merge(&mut self, text: &str, mut touch: impl FnMut(&str)) -> anyhow::Result<()> {
        let patch = parse(text)?;
        match (&self.value, &patch) {
            (Value::Object(_), Value::Object(members)) => members
                .keys()
                .for_each(|key| touch(&format!("/{}", Token::new(key).encoded()))),
            _ => touch(""),
        }
        self.grow(Size::of(&patch), 0)?;
        json_patch::merge(&mut self.value, &patch);
        Ok(())
    }

    /// `touch` is told the pointer of each value that is added, replaced or removed.
    pub fn patch(&mut self, text: &str, mut touch: impl FnMut(&str)) -> anyhow::Result<()> {
        let Patch(operations) = Patch::deserialize(parse(text)?).context("it is no JSON Patch")?;
        for operation in operations {
            let at = |path: &str| self.value.pointer(path).map(Size::of).unwrap_or_default();
            let added = match &operation {
                PatchOperation::Add(add) => Size::of(&add.value),
                PatchOperation::Replace(replace) => Size::of(&replace.value),
                PatchOperation::Copy(copy) => at(copy.from.as_str()),
                PatchOperation::Move(moved) => Size {
                    depth: at(moved.from.as_str()).depth,
                    ..Size::default()
                },
                PatchOperation::Remove(_) | PatchOperation::Test(_) => Size::default(),
            };
            let path = operation.path();
            touch(path.as_str());
            if let PatchOperation::Move(moved) = &operation {
                touch(moved.from.as_str());
            }
            let bytes = added.bytes + path.as_str().len();
            self.grow(Size { bytes, ..added }, path.count())?;
            json_patch::patch_unsafe(&mut self.value, std::slice::from_ref(&operation))
                .map_err(|cause| anyhow::anyhow!("{:?}: {}", excerpt(path.as_str()), cause.kind))?;
        }
        Ok(())
    }

    fn grow(&mut self, added: Size, level: usize) -> anyhow::Result<()> {
        ensure!(level + added.depth <= MAX_DEPTH, "it nests too deeply");
        if !self.size.beside(added).is_allowed() {
            self.size = Size::of(&self.value);
        }
        self.size = self.size.beside(added);
        ensure!(self.size.is_allowed(), "it makes the document too large");
        Ok(())
    }
}

impl Size {
    fn of(value: &Value) -> Self {
        let text = |text: &str| Self {
            bytes: text.len(),
            ..Self::default()
        };
        let inside = match value {
            Value::String(string) => text(string),
            Value::Array(items) => (items.iter().map(Self::of)).fold(Self::default(), Self::beside),
            Value::Object(members) => (members.iter())
                .map(|(key, value)| text(key).beside(Self::of(value)))
                .fold(Self::default(), Self::beside),
            _ => Self::default(),
        };
        Self {
            values: inside.values + 1,
            bytes: inside.bytes + 3,
            depth: inside.depth + 1,
        }
    }

    fn beside(self, other: Self) -> Self {
        Self {
            values: self.values + other.values,
            bytes: self.bytes + other.bytes,
            depth: self.depth.max(other.depth),
        }
    }

    fn is_allowed(self) -> bool {
        self.values <= MAX_VALUES && self.bytes <= MAX_DOCUMENT
    }
}

/// The parser grows lists by doubling, and this tree is kept for long.
fn shrink(value: &mut Value) {
    match value {
        Value::Array(items) => {
            items.shrink_to_fit();
            items.iter_mut().for_each(shrink);
        }
        Value::Object(members) => members.values_mut().for_each(shrink),
        _ => {}
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    fn repeated(operations: &[Value], times: usize) -> String {
        Value::from_iter(operations.iter().cycle().take(times).cloned()).to_string()
    }

    #[test]
    fn copies_cannot_grow_a_document_past_the_limit() {
        let mut tree = Tree::new(&json!({"a": ["x".repeat(1 << 20)]}).to_string()).unwrap();
        let double = json!({"op": "copy", "from": "/a", "path": "/a/-"});
        let error = tree.patch(&repeated(&[double], 64), |_| ()).unwrap_err();
        assert_eq!(error.to_string(), "it makes the document too large");
    }

    #[test]
    fn moves_cannot_nest_a_document_without_end() {
        let mut tree = Tree::new(r#"{"a": 1}"#).unwrap();
        let wrap = [
            json!({"op": "add", "path": "/b", "value": {}}),
            json!({"op": "move", "from": "/a", "path": "/b/a"}),
            json!({"op": "move", "from": "/b", "path": "/a"}),
        ];
        let error = tree.patch(&repeated(&wrap, 3000), |_| ()).unwrap_err();
        assert_eq!(error.to_string(), "it nests too deeply");
    }

    #[test]
    fn replacing_a_value_again_and_again_never_reaches_the_limit() {
        let mut tree = Tree::new("{}").unwrap();
        tree.size.bytes = MAX_DOCUMENT;
        tree.merge(r#"{"a": 1}"#, |_| ()).unwrap();
        assert!(tree.size.bytes < 100);
    }
}
