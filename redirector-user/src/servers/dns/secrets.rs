//! The secrets behind DNS cookies. No message here quotes one.

use std::path::Path;

use anyhow::{Context, Result, anyhow, bail};
use redirector_common::cookie::{Secret, Secrets};
use redirector_routing::{config::Config, file::read_text};
use ring::rand::SystemRandom;

use crate::live::{
    Draft, Reports,
    state::{Kind, Store},
};

const STORED: Kind = Kind::new("cookies", 1);
const NAME: &str = "secret";

/// Sets the secrets, at start and on reload. Without a secret file, those in the draft stay.
pub fn load_secrets(draft: &mut Draft) -> Result<()> {
    let cookies = draft.config.dns.cookies.as_ref();
    draft.cookie_secrets = match (cookies.map(|it| &it.secret_file), draft.cookie_secrets) {
        (None, _) => None,
        (Some(Some(path)), _) => Some(read(path)?),
        (Some(None), Some(current)) => Some(current),
        (Some(None), None) => Some(own(&Store::new(&draft.config.state_dir))?),
    };
    Ok(())
}

/// Checks the secret file, if there is one, and writes nothing.
pub fn check_secrets(config: &Config) -> Result<()> {
    let path = config
        .dns
        .cookies
        .as_ref()
        .and_then(|it| it.secret_file.as_ref());
    path.map_or(Ok(()), |path| read(path).map(drop))
}

fn read(path: &Path) -> Result<Secrets> {
    let text = read_text(path).map_err(|cause| {
        anyhow!(
            "cannot read dns.cookies.secret-file {}: {cause}",
            path.display()
        )
    })?;
    let secret = |(index, line): (usize, &str)| {
        let mut bytes = [0u8; size_of::<Secret>()];
        hex::decode_to_slice(line.strip_prefix("0x").unwrap_or(line), &mut bytes).ok().with_context(|| {
            format!("{}, line {}: a cookie secret is 32 hexadecimal digits; `openssl rand -hex 16` makes one", path.display(), index + 1)
        })?;
        Ok(bytemuck::cast(bytes))
    };
    let lines = text.lines().map(str::trim).enumerate();
    let lines = lines.filter(|(_, line)| !line.is_empty() && !line.starts_with('#'));
    match lines.take(3).map(secret).collect::<Result<Vec<Secret>>>()?[..] {
        [signing] => Ok(Secrets {
            signing,
            also_accepted: signing,
        }),
        [signing, also_accepted] => Ok(Secrets {
            signing,
            also_accepted,
        }),
        _ => bail!(
            "{}: it must hold the signing secret on one line, and at most one more that is also accepted",
            path.display()
        ),
    }
}

/// This node's own random secret. One that cannot be stored only costs clients a new cookie after a restart.
fn own(store: &Store) -> Result<Secrets> {
    let stored = store.read::<()>(STORED, NAME, &Reports::default());
    let bytes: [u8; size_of::<Secret>()] =
        match stored.and_then(|record| record.body[..].try_into().ok()) {
            Some(bytes) => bytes,
            None => {
                let random = ring::rand::generate(&SystemRandom::new());
                let bytes: [u8; 16] = random
                    .ok()
                    .context("the system gives no random numbers")?
                    .expose();
                if let Err(cause) = store.write(STORED, NAME, &(), &bytes) {
                    tracing::warn!("{cause:#}; the cookie secret will change at the next start");
                }
                bytes
            }
        };
    let signing = bytemuck::cast(bytes);
    Ok(Secrets {
        signing,
        also_accepted: signing,
    })
}
