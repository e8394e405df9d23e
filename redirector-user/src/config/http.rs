//! `[http]`: the HTTP redirector.

use serde::Deserialize;

use super::{Config, Invalid};

#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(rename_all = "kebab-case", deny_unknown_fields)]
pub struct Http {}

pub(super) fn finish(_config: &mut Config, _folder: &std::path::Path) -> Result<(), Invalid> {
    Ok(())
}

/// A scheme, an authority and a path prefix, to which a request's path is appended.
#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(try_from = "String")]
pub struct BaseUrl {
    pub endpoint: crate::base::endpoint::Endpoint,
}

impl TryFrom<String> for BaseUrl {
    type Error = crate::base::endpoint::EndpointError;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        Ok(Self {
            endpoint: text.split('/').nth(2).unwrap_or_default().parse()?,
        })
    }
}

impl std::fmt::Display for BaseUrl {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        self.endpoint.fmt(f)
    }
}
