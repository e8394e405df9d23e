//! One dCDN's advertisement in a fleet: a record that names an object.

use std::{
    sync::{Arc, Mutex},
    time::{Duration, Instant},
};

use anyhow::{Context, ensure};
use redirector_cdni::{base::lock, fci::Advertisement};
use redirector_routing::config::guard::Guard;
use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::{is_outage, next_serial, ruling::Rulings, stagger};
use crate::{
    inputs::{
        fleet::{self, Fleet, Watch},
        sources::{
            context::blocking,
            delivery::{Delivery, Origin, Step, Taken, Untaken, ready},
            guard::{Aside, Ruling},
            intake::Intake,
            raw::{Label, RawAdvertisement, version_of},
        },
    },
    live::{Draft, state::unix_now},
    transport::client::Backoff,
};

const SWEEP_INTERVAL: Duration = Duration::from_secs(3600);
const NO_LEASE: &str = "another node has the lease";

/// The lease is in the same record as the version, so that one compare-and-swap both proves the
/// lease and publishes. A node that has lost it cannot write, however long it was paused.
#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(default, rename_all = "kebab-case")]
pub struct Entry {
    #[serde(rename = "edition")]
    pub published: Option<Published>,
    /// When the dCDN last vouched for the version.
    pub checked: u64,
    /// What the holder last met with.
    pub error: Option<String>,
    pub holder: Option<Holder>,
    /// What one holder leaves for the next.
    pub note: Value,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct Published {
    pub label: Label,
    object: String,
    /// A node could not get the object, so any that has the version should upload it again.
    #[serde(default)]
    missing: bool,
}

#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct Holder {
    pub node: String,
    pub instance: u64,
    /// Drawn anew each time that the lease is taken.
    pub term: u64,
    /// Counts renewals.
    pub beat: u64,
}

pub struct Shared {
    pub fleet: Arc<Fleet>,
    pub intake: Arc<Intake>,
    pub key: String,
    pub rulings: Rulings,
    /// Held while this node publishes, so that it does not download its own version.
    publishing: tokio::sync::Mutex<()>,
    swept: Mutex<Option<Instant>>,
}

impl Entry {
    fn serial(&self) -> u64 {
        self.published.as_ref().map_or(0, |it| it.label.serial)
    }

    /// Whether a writer has the lease, or needs none.
    fn admits(&self, term: Option<u64>) -> bool {
        term.is_none() || self.holder.as_ref().map(|holder| holder.term) == term
    }

    fn lacks(&self, serial: u64) -> bool {
        let is_missing = self.published.as_ref().is_some_and(|it| it.missing);
        serial > self.serial() || (serial == self.serial() && is_missing)
    }
}

impl Shared {
    /// The key depends on the source, so that nodes that disagree on it do not undo each other.
    pub fn new(fleet: &Arc<Fleet>, intake: &Arc<Intake>) -> Arc<Self> {
        let source = version_of(intake.source.location.as_bytes());
        Arc::new(Self {
            fleet: Arc::clone(fleet),
            intake: Arc::clone(intake),
            key: fleet::key(&["advertisement", &intake.name, &source[..8]]),
            rulings: Rulings {
                fleet: Arc::clone(fleet),
                ledger: Arc::clone(&intake.ledger),
                key: fleet::key(&["ruling", &intake.name, &source[..8]]),
            },
            publishing: tokio::sync::Mutex::default(),
            swept: Mutex::default(),
        })
    }

    pub fn watch(&self) -> Watch<Entry> {
        self.fleet.watch(&self.key)
    }

    /// Returns once a version is in JetStream, and live here or held. With a term, only its holder can.
    ///
    /// The node that publishes is the one that judges, so that all nodes serve the same.
    pub async fn publish(
        self: &Arc<Self>,
        delivery: Delivery,
        term: Option<u64>,
    ) -> Result<Taken, Untaken> {
        let (intake, outage) = (&self.intake, |cause: fleet::Error| {
            Step::Store.failed()(cause.into())
        });
        let (advertisement, raw) = intake.read(delivery).await?;
        let (_gate, guard) = (intake.gate.lock().await, intake.ledger.guard());
        let ruling = self.rulings.read().await.map_err(outage)?;
        if guard.is_some() || !ruling.is_empty() {
            // One that cannot catch up judges by what it has.
            self.catch_up().await.map_err(outage)?;
        }
        let (mut aside, raw) = intake.screen(&ruling, &advertisement, raw).await;
        let raw = blocking(raw).await;
        if aside.is_none() {
            aside = self.rehearse(&advertisement, guard).await?;
        }
        let Some(aside) = aside else {
            self.put_live(advertisement, raw, term).await?;
            // A ruling that stays counts no more, as its version is not live.
            if !ruling.is_empty() {
                self.rulings.amend(Ruling::lift).await.map_err(outage)?;
            }
            return Ok(Taken::Live);
        };
        // The peer is there, so `max-age` does not end what serves in its place.
        let vouch = self.fleet.modify(&self.key, |entry: Option<Entry>| {
            let entry = Some(entry.unwrap_or_default()).filter(|it| it.admits(term))?;
            let (checked, error) = (unix_now(), None);
            Some(Entry {
                checked,
                error,
                ..entry
            })
        });
        let vouched = vouch.await.map_err(outage)?;
        vouched.context(NO_LEASE).map_err(Step::Store.failed())?;
        let live = intake.version().unwrap_or_default();
        (self.rulings.set_aside(&live, raw, &aside).await).map_err(outage)?;
        Ok(Taken::Held(aside.reason()))
    }

    /// Publishes the operator's choice, past the guard.
    pub async fn impose(self: &Arc<Self>, delivery: Delivery) -> Result<(), Untaken> {
        let (advertisement, raw) = self.intake.read(delivery).await?;
        self.rehearse(&advertisement, None).await?;
        self.put_live(advertisement, blocking(raw).await, None)
            .await
    }

    /// Waits, for up to a lease, until this node serves the fleet's version. Tells whether it does.
    pub async fn catch_up(&self) -> Result<bool, fleet::Error> {
        let serial = match self.fleet.read::<Entry>(&self.key).await {
            Err(fleet::Error::Damaged(_)) => 0,
            entry => entry?.unwrap_or_default().serial(),
        };
        let caught_up = async {
            while self.intake.in_use().map_or(0, |it| it.label.serial.max(1)) < serial {
                tokio::time::sleep(Duration::from_millis(20)).await;
            }
            drop(self.intake.turn.lock().await);
        };
        Ok((tokio::time::timeout(self.fleet.lease(), caught_up).await).is_ok())
    }

    async fn put_live(
        self: &Arc<Self>,
        advertisement: Arc<Advertisement>,
        mut raw: RawAdvertisement,
        term: Option<u64>,
    ) -> Result<(), Untaken> {
        let _publishing = self.publishing.lock().await;
        let own = self.intake.in_use().map_or(0, |in_use| in_use.label.serial);
        let replaced = self.replace(&raw, |entry| {
            (entry.admits(term)).then(|| next_serial(entry.serial().max(own)))
        });
        let replaced = async { replaced.await?.context(NO_LEASE) };
        let serial = replaced.await.map_err(Step::Store.failed())?;
        raw.label.serial = serial;
        let checked = raw.label.updated;
        let delivery = Delivery::Parsed(advertisement, ready(raw));
        let taken = self
            .intake
            .take(delivery, Origin::Fleet { serial, checked });
        taken.await.map(drop)
    }

    /// Compiles a table with the advertisement, as one that cannot be, or that the guard objects to,
    /// must not reach the fleet.
    async fn rehearse(
        &self,
        advertisement: &Arc<Advertisement>,
        guard: Option<Guard>,
    ) -> Result<Option<Aside>, Untaken> {
        let current = self.intake.context.live.snapshot();
        let mut draft = Draft::clone(&current);
        let state = draft.inputs.dcdn(&self.intake.name);
        if state.advertisement.as_ref() == Some(advertisement) {
            return Ok(None);
        }
        state.advertisement = Some(Arc::clone(advertisement));
        let ledger = Arc::clone(&self.intake.ledger);
        let judge = move || {
            let next = current.next(draft).map_err(Step::Compile.failed())?;
            let reason = guard.and_then(|guard| ledger.judge(&current, &next, guard));
            Ok(reason.map(|reason| ledger.hold(reason)))
        };
        blocking(judge).await
    }

    /// Uploads a version and names it in the record, if `serial` gives it one.
    async fn replace(
        self: &Arc<Self>,
        raw: &RawAdvertisement,
        serial: impl Fn(&Entry) -> Option<u64>,
    ) -> Result<Option<u64>, fleet::Error> {
        let object = self.fleet.upload(&self.key, raw.body.clone()).await?;
        let mut superseded = None;
        let change = self.fleet.modify(&self.key, |entry: Option<Entry>| {
            let mut entry = entry.unwrap_or_default();
            let label = Label {
                serial: serial(&entry)?,
                ..raw.label.clone()
            };
            if label.serial != entry.serial() {
                (entry.checked, entry.error) = (label.updated, None);
            }
            superseded = entry.published.replace(Published {
                label,
                object: object.clone(),
                missing: false,
            });
            Some(entry)
        });
        // After an error the record may name the object, so it stays.
        let written = change.await?;
        let unused = match written {
            Some(_) => superseded.map(|old| old.object),
            None => Some(object),
        };
        tokio::spawn(Arc::clone(self).tidy(unused));
        Ok(written.map(|entry| entry.serial()))
    }

    async fn tidy(self: Arc<Self>, unused: Option<String>) {
        if let Some(object) = unused.filter(|object| fleet::owns(&self.key, object)) {
            self.fleet.discard(&object).await;
        }
        if lock(&self.swept).is_some_and(|at| at.elapsed() < SWEEP_INTERVAL) {
            return;
        }
        *lock(&self.swept) = Some(Instant::now());
        if let Ok(Some(entry)) = self.fleet.read::<Entry>(&self.key).await
            && let Some(current) = entry.published
        {
            self.fleet.sweep(&self.key, &current.object).await;
        }
    }

    /// Keeps this node's intake and the fleet's record in step.
    pub async fn follow(self: &Arc<Self>) {
        let mut watch = self.watch();
        let mut backoff = Backoff::new(Duration::from_millis(100), self.fleet.lease());
        let (mut refused, mut failures) = (None, 0_u32);
        loop {
            let entry = watch.next().await;
            drop(self.publishing.lock().await);
            let outcome = match entry {
                Ok(entry) => self.step(entry.unwrap_or_default(), &mut refused).await,
                Err(cause @ fleet::Error::Damaged(_)) => {
                    self.intake.fail(&cause);
                    self.restore().await
                }
                Err(cause) => {
                    self.intake.fail(&cause);
                    continue;
                }
            };
            let Err(cause) = outcome else {
                backoff.reset();
                failures = 0;
                continue;
            };
            // An object goes when a newer one comes, and reaches some replicas late.
            failures = failures.saturating_add(1);
            if failures > 2 {
                self.intake.fail(&cause);
            }
            // Ever more rarely, as the fault may be this node's.
            if failures > 2 && failures.is_power_of_two() {
                self.report_missing(watch.current()).await;
            }
            let _ = tokio::time::timeout(backoff.failed(None), watch.next()).await;
            watch.repeat();
        }
    }

    /// An error is one that may pass. An object that was refused is not fetched again.
    async fn step(
        self: &Arc<Self>,
        entry: Entry,
        refused: &mut Option<String>,
    ) -> anyhow::Result<()> {
        let own = self.intake.in_use().map(|in_use| in_use.label);
        let Some(published) = entry.published else {
            self.intake.relay(0, entry.error);
            return match own {
                Some(_) => self.restore().await,
                None => Ok(()),
            };
        };
        let theirs = &published.label;
        match own {
            Some(own) if own.serial > theirs.serial => return self.restore().await,
            Some(own) if (own.serial, &own.version) == (theirs.serial, &theirs.version) => {
                if published.missing {
                    self.restore().await?;
                }
            }
            _ if refused.as_ref() == Some(&published.object) => return Ok(()),
            _ => match self.fetch(&published, entry.checked).await {
                Err(cause) if is_outage(&cause) => return Err(cause),
                Err(cause) => {
                    self.intake.fail(&cause.context("from the fleet"));
                    *refused = Some(published.object);
                    return Ok(());
                }
                Ok(()) => {}
            },
        }
        self.intake.relay(entry.checked, entry.error);
        Ok(())
    }

    async fn report_missing(&self, seen: Option<Entry>) {
        let own = self.intake.in_use().map_or(0, |in_use| in_use.label.serial);
        let wanted = seen.and_then(|entry| entry.published);
        let Some(wanted) = wanted.filter(|it| it.label.serial > own && !it.missing) else {
            return;
        };
        let mark = self.fleet.modify(&self.key, |entry: Option<Entry>| {
            let mut entry = entry?;
            let published = entry.published.as_mut();
            published.filter(|it| it.object == wanted.object)?.missing = true;
            Some(entry)
        });
        // The next failure tries again.
        let _ = mark.await;
    }

    /// Another node's word counts for no more than the peer's own.
    async fn fetch(&self, published: &Published, checked: u64) -> anyhow::Result<()> {
        let label = published.label.clone();
        ensure!(
            label.source == self.intake.source,
            "it is of another source"
        );
        let body = self.fleet.download(&published.object).await?;
        let (version, body) = blocking(|| (version_of(&body), body.into())).await;
        ensure!(version == label.version, "its body is of another version");
        let (tag, serial) = (label.tag.clone(), label.serial);
        let raw = RawAdvertisement { label, body }.tagged(tag);
        let origin = Origin::Fleet { serial, checked };
        self.intake.take(Delivery::Labelled(raw), origin).await?;
        Ok(())
    }

    /// Puts this node's stored version in the record, if that lacks it.
    async fn restore(self: &Arc<Self>) -> anyhow::Result<()> {
        let in_use = self
            .intake
            .in_use()
            .map(|in_use| in_use.label.serial.max(1));
        let is_ahead = |entry: &Entry| in_use.filter(|&serial| entry.lacks(serial));
        // Mostly it is only the watch that is behind.
        for wait in [Duration::ZERO, stagger(&self.fleet)] {
            tokio::time::sleep(wait).await;
            let entry = match self.fleet.read::<Entry>(&self.key).await {
                Err(fleet::Error::Damaged(_)) => Entry::default(),
                entry => entry?.unwrap_or_default(),
            };
            if is_ahead(&entry).is_none() {
                return Ok(());
            }
        }
        let intake = Arc::clone(&self.intake);
        let stored = blocking(move || intake.stored()).await;
        let raw = stored.filter(|raw| Some(raw.label.serial.max(1)) == in_use);
        let raw = raw.context("the fleet lacks its advertisement, which is not on disk")?;
        if self.replace(&raw, is_ahead).await?.is_some() {
            tracing::info!(
                "dCDN {}: gave the fleet its advertisement",
                self.intake.name
            );
        }
        Ok(())
    }
}
