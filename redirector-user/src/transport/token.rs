//! Bearer tokens (RFC 6750), kept in files.

use std::path::Path;

use anyhow::{Context, ensure};
use http::HeaderValue;
use redirector_routing::file::read_text;
use ring::digest::{SHA256, digest};
use subtle::ConstantTimeEq;

use super::reloading::Reloading;

/// The token in a file, which is read again when it changes.
pub struct Token(Reloading<String>);

impl Token {
    pub fn new(path: &Path) -> Self {
        let path = path.to_owned();
        Self(Reloading::new(vec![path.clone()], move || {
            read(&path).with_context(|| format!("cannot use the token file {}", path.display()))
        }))
    }

    /// One that admits others, and so nobody once its file is deleted or emptied.
    pub fn revocable(path: &Path) -> Self {
        Self(Self::new(path).0.revocable())
    }

    pub fn check(&self) -> anyhow::Result<()> {
        self.0.get().map(drop)
    }

    /// The token itself, for protocols other than HTTP.
    pub fn reveal(&self) -> anyhow::Result<String> {
        Ok(String::clone(&*self.0.get()?))
    }

    /// The value of an `Authorization` header.
    pub fn header(&self) -> anyhow::Result<HeaderValue> {
        let mut value = HeaderValue::try_from(format!("Bearer {}", self.0.get()?))?;
        value.set_sensitive(true);
        Ok(value)
    }

    /// Whether an `Authorization` header holds this token. The time taken tells nothing of it.
    pub fn matches(&self, authorization: &HeaderValue) -> bool {
        let presented = authorization.to_str().ok().and_then(|v| v.split_once(' '));
        let (Some((scheme, presented)), Ok(token)) = (presented, self.0.get()) else {
            return false;
        };
        let hash = |text: &str| digest(&SHA256, text.as_bytes());
        let same = hash(presented.trim()).as_ref().ct_eq(hash(&token).as_ref());
        scheme.eq_ignore_ascii_case("bearer") && bool::from(same)
    }
}

fn read(path: &Path) -> anyhow::Result<String> {
    let token = read_text(path)?.trim().to_owned();
    ensure!(!token.is_empty(), "it is empty");
    ensure!(
        token.bytes().all(|byte| byte.is_ascii_graphic()),
        "it must hold the token alone, as one word of ASCII"
    );
    Ok(token)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_whole_token_matches() {
        let file = tempfile::NamedTempFile::new().unwrap();
        std::fs::write(&file, "\u{feff}sesame\r\n").unwrap();
        let token = Token::new(file.path());
        let matches = |header| token.matches(&HeaderValue::from_static(header));
        assert!(matches("Bearer sesame") && matches("bearer  sesame"));
        assert!(!matches("Bearer sesam") && !matches("Basic sesame") && !matches("Bearer "));
    }

    #[test]
    fn an_empty_file_admits_nobody() {
        let file = tempfile::NamedTempFile::new().unwrap();
        assert!(!Token::new(file.path()).matches(&HeaderValue::from_static("Bearer ")));
    }
}
