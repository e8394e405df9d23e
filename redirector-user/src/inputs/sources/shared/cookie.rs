//! One DNS cookie secret for the fleet, so that any node behind an anycast address accepts the
//! cookies of the others (RFC 9018).

use std::sync::Arc;

use anyhow::Context as _;
use redirector_common::cookie::Secrets;
use redirector_routing::config::Config;
use serde::{Deserialize, Serialize};

use crate::{
    inputs::{
        fleet::{self, Fleet},
        sources::context::{Context, blocking},
    },
    live::{
        Draft, Reports,
        state::{Kind, Store},
    },
};

const KIND: Kind = Kind::new("fleet", 1);
const NAME: &str = "cookie-secret";

#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
struct Secret(#[serde(with = "as_hex")] [u8; 16]);

/// Gives a draft the fleet's secret as it was last stored.
pub fn load(draft: &mut Draft, store: &Store, reports: &Reports) {
    if is_shared(&draft.config)
        && let Some(record) = store.read::<Secret>(KIND, NAME, reports)
    {
        record.meta.put_in(draft);
    }
}

pub async fn follow(fleet: Arc<Fleet>, context: Arc<Context>) {
    let (live, mut watch) = (&context.live, fleet.watch::<Secret>(NAME));
    let mut generations = live.subscribe();
    loop {
        // A reload may turn cookies on.
        let _ = generations
            .wait_for(|_| is_shared(&live.current().config))
            .await;
        let outcome = tokio::select! {
            shared = watch.next() => step(&fleet, &context, shared).await,
            _ = generations.changed() => {
                watch.repeat();
                continue;
            }
        };
        let Err(cause) = outcome else {
            live.reports.clear_warning(NAME);
            continue;
        };
        let warning = format!("the cookie secret may not be the fleet's: {cause:#}");
        live.reports.warn(NAME, warning);
        tokio::time::sleep(fleet.beat()).await;
        watch.repeat();
    }
}

async fn step(
    fleet: &Fleet,
    context: &Context,
    shared: Result<Option<Secret>, fleet::Error>,
) -> anyhow::Result<()> {
    let in_use = context.live.current().cookie_secrets;
    let secret = match shared {
        Ok(Some(secret)) => secret,
        // The first node to come gives its own, and the watch then brings the winner's.
        Ok(None) | Err(fleet::Error::Damaged(_)) => {
            let own = in_use.map(|secrets| Secret(bytemuck::cast(secrets.signing)));
            let own = own.map_or_else(Secret::random, Ok)?;
            let offer = |old: Option<Secret>| old.is_none().then_some(own);
            return Ok(fleet.modify(NAME, offer).await.map(drop)?);
        }
        Err(cause) => return Err(cause.into()),
    };
    if in_use != Some(secret.secrets()) {
        context
            .live
            .update(move |draft| secret.put_in(draft))
            .await?;
    }
    let (store, reports) = (context.store.clone(), Arc::clone(&context.live.reports));
    blocking(move || match store.read::<Secret>(KIND, NAME, &reports) {
        Some(stored) if stored.meta == secret => Ok(()),
        _ => store.write(KIND, NAME, &secret, &[]),
    })
    .await
}

fn is_shared(config: &Config) -> bool {
    let cookies = config.dns.cookies.as_ref();
    config.fleet.is_some() && cookies.is_some_and(|cookies| cookies.secret_file.is_none())
}

impl Secret {
    fn random() -> anyhow::Result<Self> {
        let bytes = ring::rand::generate(&ring::rand::SystemRandom::new()).ok();
        Ok(Self(bytes.context("there is no randomness")?.expose()))
    }

    fn secrets(self) -> Secrets {
        bytemuck::cast([self.0; 2])
    }

    fn put_in(self, draft: &mut Draft) {
        if is_shared(&draft.config) {
            draft.cookie_secrets = Some(self.secrets());
        }
    }
}

mod as_hex {
    use serde::{Deserialize, Deserializer, Serializer, de::Error};

    pub fn serialize<S: Serializer>(bytes: &[u8; 16], serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_str(&hex::encode(bytes))
    }

    pub fn deserialize<'de, D: Deserializer<'de>>(deserializer: D) -> Result<[u8; 16], D::Error> {
        hex::FromHex::from_hex(String::deserialize(deserializer)?).map_err(Error::custom)
    }
}
