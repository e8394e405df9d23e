//! Why an advertisement was refused, and where.

use std::fmt;

use serde::de::{Deserialize, Deserializer, MapAccess, SeqAccess, Visitor};
use serde_json::error::Category;

use crate::base::text::excerpt;

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub struct ParseError {
    /// Such as `capabilities[2].footprints[0]`; empty for the whole document.
    path: String,
    /// Absent if the document did not come as text.
    line: Option<usize>,
    message: String,
}

impl ParseError {
    pub(super) fn new(path: String, line: Option<usize>, message: impl fmt::Display) -> Self {
        Self {
            path,
            line,
            message: message.to_string(),
        }
    }

    /// Describes text that is not JSON.
    pub(super) fn syntax(text: &str, cause: &serde_json::Error) -> Self {
        if text.trim().is_empty() {
            let message =
                r#"the document is empty; to advertise nothing, write {"capabilities": []}"#;
            return Self::new(String::new(), None, message);
        }
        // The fast reader keeps no path and is vague about causes, so the text is read again.
        let second = serde_path_to_error::deserialize::<_, Walk>(
            &mut serde_json::Deserializer::from_str(text),
        )
        .err();
        let (path, cause) = match &second {
            Some(error) => (error.path().to_string(), error.inner()),
            None => (String::new(), cause),
        };
        let path = excerpt(path.trim_end_matches(['.', '?']));
        let message = if cause.classify() == Category::Eof {
            "the document is cut off here; supply all of it".to_owned()
        } else {
            let described = cause.to_string();
            let what = described.split(" at line ").next().unwrap_or_default();
            format!(
                "{what} at column {}; correct the JSON syntax",
                cause.column()
            )
        };
        Self::new(path.escape_debug().to_string(), Some(cause.line()), message)
    }
}

impl fmt::Display for ParseError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match (self.path.as_str(), self.line) {
            ("", None) => {}
            ("", Some(line)) => write!(f, "line {line}: ")?,
            (path, None) => write!(f, "{path}: ")?,
            (path, Some(line)) => write!(f, "{path}, line {line}: ")?,
        }
        f.write_str(&self.message)
    }
}

/// Visits every value and keeps none. Unlike `IgnoredAny`, it lets the path be tracked.
struct Walk;

impl<'de> Deserialize<'de> for Walk {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_any(Self)
    }
}

macro_rules! accept {
    ($($method:ident($($type:ty)?)),*) => {$(
        fn $method<E>(self $(, _: $type)?) -> Result<Self, E> {
            Ok(self)
        }
    )*};
}

impl<'de> Visitor<'de> for Walk {
    type Value = Self;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("JSON")
    }

    accept!(
        visit_unit(),
        visit_bool(bool),
        visit_i64(i64),
        visit_u64(u64),
        visit_f64(f64),
        visit_str(&str)
    );

    fn visit_seq<A: SeqAccess<'de>>(self, mut items: A) -> Result<Self, A::Error> {
        while items.next_element::<Self>()?.is_some() {}
        Ok(self)
    }

    fn visit_map<A: MapAccess<'de>>(self, mut members: A) -> Result<Self, A::Error> {
        while members.next_entry::<Self, Self>()?.is_some() {}
        Ok(self)
    }
}
