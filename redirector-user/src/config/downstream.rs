//! `[[ucdn]]` and `[[surrogate]]`: the downstream role.

use serde::Deserialize;

use super::{Config, Invalid};

#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(rename_all = "kebab-case", deny_unknown_fields)]
pub struct Ucdn {}

#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(rename_all = "kebab-case", deny_unknown_fields)]
pub struct Surrogate {}

pub(super) fn finish(_config: &mut Config, _folder: &std::path::Path) -> Result<(), Invalid> {
    Ok(())
}
