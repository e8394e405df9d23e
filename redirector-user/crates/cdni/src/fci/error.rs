//! Why an advertisement was refused, and where.

use std::fmt;

use serde_json::error::Category;

use crate::base::{json::syntax_fault, text::excerpt};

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
        let second = syntax_fault(text);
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
