//! TSIG keys, in files as `tsig-keygen` writes them. No error quotes a file.

use std::sync::Arc;

use anyhow::{Context, Result, anyhow, bail};
use base64::{Engine, prelude::BASE64_STANDARD};
use domain::tsig::Key;
use redirector_routing::{config::dns::Primary, file::read_text};

pub fn of(primary: &Primary) -> Result<Option<Arc<Key>>> {
    let Some(path) = &primary.tsig_file else {
        return Ok(None);
    };
    let read = || parse(&read_text(path).map_err(|cause| anyhow!("{cause}"))?);
    let key = read().with_context(|| format!("cannot use the TSIG key file {}", path.display()))?;
    Ok(Some(Arc::new(key)))
}

fn parse(text: &str) -> Result<Key> {
    let words = words(text);
    let (["key", name, "algorithm", algorithm, "secret", secret]
    | ["key", name, "secret", secret, "algorithm", algorithm]) = words[..]
    else {
        bail!(
            "it must hold one key \"NAME\" {{ algorithm …; secret \"…\"; }}, as `tsig-keygen NAME` prints"
        );
    };
    let algorithm = algorithm.to_ascii_lowercase().parse().ok();
    let algorithm = algorithm
        .context("its algorithm must be hmac-sha1, hmac-sha256, hmac-sha384 or hmac-sha512")?;
    let secret = BASE64_STANDARD.decode(secret.split_whitespace().collect::<String>());
    let secret = secret.ok().filter(|secret| !secret.is_empty());
    let secret = secret.context("its secret is not Base64")?;
    let name = name.parse().ok().context("its name is not a domain name")?;
    Key::new(algorithm, &secret, name, None, None).map_err(|cause| anyhow!("{cause}"))
}

/// The words of `named.conf`, without comments, quotes and punctuation.
fn words(mut rest: &str) -> Vec<&str> {
    let is_gap = |symbol: char| symbol.is_whitespace() || "{};".contains(symbol);
    let mut words = Vec::new();
    loop {
        rest = rest.trim_start_matches(is_gap);
        if rest.is_empty() {
            return words;
        } else if rest.starts_with('#') || rest.starts_with("//") {
            rest = rest.split_once(['\r', '\n']).map_or("", |(_, rest)| rest);
        } else if rest.starts_with("/*") {
            rest = rest.split_once("*/").map_or("", |(_, rest)| rest);
        } else {
            let word;
            (word, rest) = match rest.strip_prefix('"') {
                Some(quoted) => quoted.split_once('"').unwrap_or((quoted, "")),
                None => rest.split_once(is_gap).unwrap_or((rest, "")),
            };
            words.push(word);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_key_is_read_in_any_layout() {
        for text in [
            "key \"a.b\" {\r\n\talgorithm hmac-sha256;\r\n\tsecret \"//8=\";\r\n};\r\n",
            "# one\nkey a.b. /* two */ {secret \"// 8=\";algorithm \"HMAC-SHA256\";}; // three",
        ] {
            let key = parse(text).unwrap();
            assert_eq!(
                format!("{} {}", key.name(), key.algorithm()),
                "a.b hmac-sha256"
            );
        }
    }

    #[test]
    fn a_fault_is_named_without_the_secret() {
        for (text, expected) in [
            ("c2VjcmV0", "tsig-keygen"),
            (
                "key a { algorithm hmac-md5; secret c2VjcmV0; };",
                "hmac-sha256",
            ),
            (
                "key a { algorithm hmac-sha1; secret c2VjcmV0!; };",
                "not Base64",
            ),
            (
                "key a..b { algorithm hmac-sha1; secret c2VjcmV0; };",
                "not a domain name",
            ),
        ] {
            let error = format!("{:#}", parse(text).err().unwrap());
            assert!(
                error.contains(expected) && !error.contains("c2Vj"),
                "{error}"
            );
        }
    }
}
