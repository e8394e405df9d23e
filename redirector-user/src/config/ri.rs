//! The keys of recursive redirection.

use serde::Deserialize;

use super::{Config, Invalid};

#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(rename_all = "kebab-case", deny_unknown_fields)]
pub struct Ri {}

pub(super) fn finish(_config: &mut Config) -> Result<(), Invalid> {
    Ok(())
}
pub type ProviderId = String;
