//! A dCDN's holds and rollbacks in a fleet.
//!
//! They have a record of their own, as a node of an earlier release would drop them from any that it
//! rewrites. It serves the right version all the same: one that is held is never published.

use std::sync::Arc;

use anyhow::Context;

use super::{next_serial, stagger};
use crate::inputs::{
    fleet::{self, Fleet},
    sources::{
        context::blocking,
        guard::{Aside, Ledger, Ruling},
        raw::{RawAdvertisement, version_of},
    },
};

pub struct Rulings {
    pub fleet: Arc<Fleet>,
    pub ledger: Arc<Ledger>,
    pub key: String,
}

impl Rulings {
    /// The fleet's ruling as it is now, or ours if NATS has lost it.
    pub async fn read(&self) -> Result<Ruling, fleet::Error> {
        match self.fleet.read(&self.key).await {
            Ok(Some(ruling)) => self.ledger.follow(ruling),
            Ok(None) | Err(fleet::Error::Damaged(_)) => {}
            Err(cause) => return Err(cause),
        }
        Ok(self.ledger.ruling())
    }

    /// Returns once the change is in JetStream, and in force here.
    pub async fn amend(&self, change: impl Fn(&mut Ruling)) -> Result<(), fleet::Error> {
        let (own, mut replaced) = (self.ledger.ruling(), None);
        let written = self.fleet.modify(&self.key, |shared: Option<Ruling>| {
            let old = shared.filter(|it| it.serial >= own.serial);
            let old = old.unwrap_or_else(|| own.clone());
            let mut new = old.clone();
            change(&mut new);
            replaced = object_of(&old).filter(|it| Some(it) != object_of(&new).as_ref());
            let serial = next_serial(old.serial);
            (new != old).then_some(Ruling { serial, ..new })
        });
        if let Some(ruling) = written.await? {
            self.ledger.follow(ruling);
            if let Some(object) = replaced.filter(|object| fleet::owns(&self.key, object)) {
                self.fleet.discard(&object).await;
            }
        }
        Ok(())
    }

    /// A version that is held goes to NATS too, so that any node can show or accept it.
    pub async fn set_aside(
        &self,
        live: &str,
        raw: RawAdvertisement,
        aside: &Aside,
    ) -> Result<(), fleet::Error> {
        let mut rehearsed = self.ledger.ruling();
        rehearsed.set_aside(live, &raw.label, aside);
        let mut object = None;
        if rehearsed.held.is_some_and(|held| held.object.is_none()) {
            let name = self.fleet.upload(&self.key, raw.body.clone()).await?;
            let (fleet, key, keep) = (Arc::clone(&self.fleet), self.key.clone(), name.clone());
            object = Some((name, async move { fleet.sweep(&key, &keep).await }));
        }
        let (object, sweep) = object.unzip();
        let amended = self.amend(|ruling| {
            ruling.set_aside(live, &raw.label, aside);
            if let Some(held) = ruling.held.as_mut().filter(|_| object.is_some()) {
                held.object.clone_from(&object);
            }
        });
        amended.await?;
        sweep.map(tokio::spawn);
        self.ledger.keep(raw);
        Ok(())
    }

    /// The body of the version that is held.
    pub async fn fetch(&self, ruling: &Ruling) -> anyhow::Result<RawAdvertisement> {
        let held = ruling.held.clone().context("nothing is held")?;
        let body = (self.fleet.download(&held.object.context("NATS lacks it")?)).await?;
        let (version, body) = blocking(|| (version_of(&body), body.into())).await;
        anyhow::ensure!(
            version == held.label.version,
            "its body is of another version"
        );
        let label = held.label;
        Ok(RawAdvertisement { label, body })
    }

    /// Keeps this node's ruling and the fleet's in step. A failure shows in the link's own warning.
    pub async fn follow(&self) {
        let mut watch = self.fleet.watch::<Ruling>(&self.key);
        loop {
            let shared = match watch.next().await {
                Ok(shared) => shared.unwrap_or_default(),
                Err(fleet::Error::Damaged(_)) => Ruling::default(),
                Err(_) => continue,
            };
            if shared.serial >= self.ledger.ruling().serial {
                self.ledger.follow(shared);
                continue;
            }
            // Mostly it is only the watch that is behind.
            let _ = tokio::time::timeout(stagger(&self.fleet), watch.next()).await;
            let own = self.ledger.ruling();
            let is_behind = |old: Option<Ruling>| old.unwrap_or_default().serial < own.serial;
            if is_behind(watch.current()) {
                let restore = |old| is_behind(old).then(|| own.clone());
                let _ = self.fleet.modify(&self.key, restore).await;
            }
            watch.repeat();
        }
    }
}

fn object_of(ruling: &Ruling) -> Option<String> {
    ruling.held.as_ref()?.object.clone()
}
