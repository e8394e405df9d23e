//! Where a router keeps its state and its pins.

use std::path::{Path, PathBuf};

use redirector_cdni::base::text;
use serde::Deserialize;

use super::{error::ConfigError, xdp::Xdp};
use crate::file::read_text;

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
        let keys: Keys =
            toml::from_str(&text).map_err(|cause| ConfigError::syntax(&path, &text, &cause))?;
        let pin_dir = keys
            .xdp
            .and_then(|xdp| xdp.pin_dir)
            .unwrap_or(Xdp::default().pin_dir);
        Ok(Self {
            state_dir: state_dir(&path, &keys.state_dir),
            pin_dir: path.with_file_name(pin_dir),
        })
    }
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
