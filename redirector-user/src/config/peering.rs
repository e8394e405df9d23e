//! `[peering]`: what other CDNs call.

use serde::Deserialize;

use super::{Config, Invalid};

#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(rename_all = "kebab-case", deny_unknown_fields)]
pub struct Peering {}

pub(super) fn finish(_config: &mut Config, _folder: &std::path::Path) -> Result<(), Invalid> {
    Ok(())
}
