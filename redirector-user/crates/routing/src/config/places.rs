//! Where a router keeps its state and its pins.

use std::path::{Path, PathBuf};

use redirector_cdni::base::text;
use serde::{Deserialize, de::DeserializeOwned};

use super::{error::ConfigError, size, xdp::Xdp};
use crate::file::{read_bytes, read_text};

/// Read apart from the rest, so that commands still find the agent while the file has a mistake.
pub struct Places {
    pub state_dir: PathBuf,
    pub pin_dir: PathBuf,
}

#[derive(Deserialize)]
#[serde(rename_all = "kebab-case")]
struct Keys {
    #[serde(default)]
    state_dir: PathBuf,
    xdp: Option<XdpKeys>,
}

#[derive(Deserialize)]
#[serde(rename_all = "kebab-case")]
struct XdpKeys {
    pin_dir: Option<PathBuf>,
}

impl Places {
    pub fn load(path: &Path) -> Result<Self, ConfigError> {
        let (text, path) = read(path)?;
        let keys: Keys = parse(&text, &path)?;
        let pin_dir = keys
            .xdp
            .and_then(|xdp| xdp.pin_dir)
            .unwrap_or(Xdp::default().pin_dir);
        Ok(Self {
            state_dir: state_dir(&path, &keys.state_dir),
            pin_dir: path.with_file_name(pin_dir),
        })
    }

    /// The `state-dir` of a file that is not TOML, from the line that sets it.
    pub fn guess_state_dir(path: &Path) -> Option<PathBuf> {
        let lossy = || Some(String::from_utf8_lossy(&read_bytes(path).ok()?).into_owned());
        let text = read_text(path).ok().or_else(lossy)?;
        let configured = text.lines().find_map(state_dir_in).unwrap_or_default();
        Some(state_dir(&std::path::absolute(path).ok()?, &configured))
    }
}

/// The mistake may be in this very line.
fn state_dir_in(line: &str) -> Option<PathBuf> {
    let is_mark = |c: char| c.is_whitespace() || "\u{feff}\"'=:".contains(c);
    let value = line.trim_start_matches(is_mark).strip_prefix("state-dir")?;
    let loosely = || {
        let mut parts = value.trim_start_matches(is_mark).split(['"', '\'', '#']);
        parts.next().map(|path| path.trim().into())
    };
    let keys = toml::from_str::<Keys>(line).ok();
    keys.map(|keys| keys.state_dir).or_else(loosely)
}

pub(super) fn parse<T: DeserializeOwned>(text: &str, path: &Path) -> Result<T, ConfigError> {
    if let Some((offset, message)) = size::excess(text) {
        return Err(ConfigError::at(path, text, Some(offset), &message));
    }
    toml::from_str(text).map_err(|cause| ConfigError::syntax(path, text, &cause))
}

/// Gives the file's text and its absolute path.
pub(super) fn read(path: &Path) -> Result<(String, PathBuf), ConfigError> {
    let unreadable = |cause: text::TextError| ConfigError::unreadable(path, &cause);
    let absolute = std::path::absolute(path).map_err(|cause| unreadable(cause.into()))?;
    Ok((read_text(path).map_err(unreadable)?, absolute))
}

/// By default the state lies beside the configuration, under its name.
pub(super) fn state_dir(config: &Path, configured: &Path) -> PathBuf {
    if configured.as_os_str().is_empty() {
        config.with_extension("state")
    } else {
        config.with_file_name(configured)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_state_dir_is_found_in_a_line_with_a_mistake() {
        for line in [
            r#"  "state-dir" = "/a\u0020b" # ours"#,
            "state-dir = '/a b",
            "state-dir: /a b # ours",
            "state-dir = \"/a b\"\"",
        ] {
            assert_eq!(state_dir_in(line), Some("/a b".into()), "{line}");
        }
        assert_eq!(state_dir_in("# state-dir = '/a'"), None);
    }
}
