//! What an operator does about a dCDN's versions: `diff`, `history`, `accept` and `rollback`.

mod replies;

use std::sync::Arc;

use anyhow::{Context, bail, ensure};
use redirector_cdni::fci::Advertisement;
use redirector_routing::reach;

pub use self::replies::{Decided, Diff, History};
use super::{
    Sources, age,
    context::{blocking, to_the_end},
    delivery::{Delivery, Origin},
    file, geo,
    guard::{Decision, Ruling},
    raw::{ADVERTISEMENTS, RawAdvertisement},
    supervisor::Destination,
};
use crate::live::{Draft, state::unix_now};

impl Sources {
    /// What a document would change, or without one the version that is held.
    pub async fn diff(&self, dcdn: &str, document: Option<Vec<u8>>) -> anyhow::Result<Diff> {
        let destination = self.reviewed(dcdn).await?;
        let intake = Arc::clone(&destination.intake);
        let (delivery, held) = match document {
            Some(bytes) => (Delivery::Bytes(bytes), None),
            None => {
                let ruling = destination.in_force(intake.ledger.ruling());
                let nothing = || format!("nothing of {dcdn} is held; name a file to compare");
                let held = ruling.report().held.with_context(nothing)?;
                (
                    Delivery::Labelled(destination.held(&ruling).await?),
                    Some(held),
                )
            }
        };
        let (advertisement, _) = intake.read(delivery).await?;
        let compare = move || {
            let (name, ledger) = (&intake.name, &intake.ledger);
            let old = intake.context.live.snapshot();
            let mut draft = Draft::clone(&old);
            let state = draft.inputs.dcdn(name);
            let mut advertisement = Advertisement::clone(&advertisement);
            // A file has no network map of its own.
            if advertisement.network_map.is_none() {
                let live = state.advertisement.as_ref();
                advertisement.network_map = live.and_then(|it| it.network_map.clone());
            }
            state.advertisement = Some(Arc::new(advertisement));
            age::set_retired(state, false);
            let new = old.next(draft)?;
            let [before, after] =
                [&*old, &new].map(|it| it.offered(name).unwrap_or_default().total);
            let mut warnings = new.table.warnings.clone();
            warnings.retain(|warning| !old.table.warnings.contains(warning));
            Ok(Diff {
                difference: reach::diff(&old.table, &new.table),
                offered_before: before,
                offered_after: after,
                exceeds: ledger.judge(&old, &new, ledger.guard().unwrap_or_default()),
                held,
                warnings,
            })
        };
        blocking(compare).await
    }

    pub async fn history(&self, dcdn: &str) -> anyhow::Result<History> {
        let intake = self.reviewed(dcdn).await?.intake;
        // A version that answers already is entered before its turn ends.
        let _turn = intake.turn.lock().await;
        Ok(History {
            live: intake.version(),
            versions: intake.ledger.versions(),
            guard: intake.ledger.report(),
        })
    }

    /// Makes the held version live, or approves a live one that is beyond the limits.
    pub async fn accept(&self, dcdn: &str) -> anyhow::Result<Decided> {
        let destination = self.reviewed(dcdn).await?;
        to_the_end(async move {
            let intake = &destination.intake;
            let _gate = intake.gate.lock().await;
            let (live, ruling) = destination.standing().await?;
            if ruling.held.is_some() {
                let raw = destination.held(&ruling).await?;
                return destination.install(raw, live, "accept", Ruling::lift).await;
            }
            let is_exceeded = intake.ledger.report().exceeded.is_some();
            ensure!(is_exceeded, "nothing of {} is held", intake.name);
            destination.decide(&live, None).await?;
            destination.conclude(live.clone(), live).await
        })
        .await
    }

    /// Like [`Self::accept`], for this node's geo databases.
    pub async fn accept_geo(&self) -> anyhow::Result<Decided> {
        let ledger = Arc::clone(&self.geo);
        let (version, replaced) = to_the_end(async move { geo::accept(&ledger).await }).await?;
        Ok(Decided { version, replaced })
    }

    /// Goes back to a version of the history: by default, to the latest that has not been rolled back.
    pub async fn rollback(&self, dcdn: &str, wanted: Option<String>) -> anyhow::Result<Decided> {
        let destination = self.reviewed(dcdn).await?;
        to_the_end(async move {
            let (intake, name) = (&destination.intake, &destination.intake.name);
            let _gate = intake.gate.lock().await;
            let (live, ruling) = destination.standing().await?;
            let versions = intake.ledger.versions().into_iter().map(|it| it.version);
            let wanted = wanted.map(|wanted| wanted.trim().to_ascii_lowercase());
            let mut fitting = versions.filter(|version| match &wanted {
                Some(start) => version.starts_with(start),
                None => *version != live && !ruling.rejected.contains(version),
            });
            let hint = format!("`redirector history {name}` lists the versions");
            let version = match (fitting.next(), &wanted) {
                (None, None) => bail!("{name} has no earlier version on this node; {hint}"),
                (None, Some(start)) => {
                    bail!("{name} has no version {start:?} on this node; {hint}")
                }
                (Some(_), Some(start)) if fitting.next().is_some() => {
                    bail!("several versions start with {start:?}; {hint}")
                }
                (Some(version), _) => version,
            };
            ensure!(version != live, "version {version} is live already");
            let raw = destination.stored(&version).await;
            let raw = raw.with_context(|| format!("version {version} is no longer on disk"))?;
            let from = live.clone();
            let pin = move |ruling: &mut Ruling| ruling.roll_back(&from, &version);
            destination.install(raw, live, "rollback", pin).await
        })
        .await
    }

    /// Takes the files that a reload leaves to the guard, so that it returns once they answer.
    pub async fn catch_up(&self) {
        self.follow_config().await;
        geo::catch_up(&self.geo).await;
        for Destination { intake, .. } in self.destinations() {
            let ledger = &intake.ledger;
            if intake.is_file() && (ledger.guard().is_some() || !ledger.ruling().is_empty()) {
                let path = intake.source.location.as_ref();
                if let Err(cause) = file::catch_up(&intake, path).await {
                    intake.fail(&cause);
                }
            }
        }
    }

    async fn reviewed(&self, dcdn: &str) -> anyhow::Result<Destination> {
        let destination = self.destination(dcdn).await;
        destination.with_context(|| format!("no dCDN {dcdn:?} has an `fci`; `status` lists them"))
    }
}

impl Destination {
    fn in_force(&self, ruling: Ruling) -> Ruling {
        let live = self.intake.version();
        ruling.in_force(live.as_deref())
    }

    /// The live version and what is kept out, as the fleet has them if there is one.
    async fn standing(&self) -> anyhow::Result<(String, Ruling)> {
        let ruling = match &self.shared {
            Some(shared) => {
                let is_current = shared.catch_up().await?;
                ensure!(is_current, "this node lags behind the fleet; ask another");
                shared.rulings.read().await?
            }
            None => self.intake.ledger.ruling(),
        };
        let _turn = self.intake.turn.lock().await;
        let live = self.intake.version();
        let live = live.with_context(|| format!("{} has no advertisement", self.intake.name))?;
        Ok((live, self.in_force(ruling)))
    }

    async fn stored(&self, version: &str) -> Option<RawAdvertisement> {
        let (ledger, version) = (Arc::clone(&self.intake.ledger), version.to_owned());
        blocking(move || ledger.body(&version)).await
    }

    async fn held(&self, ruling: &Ruling) -> anyhow::Result<RawAdvertisement> {
        let version = ruling.held_version().context("nothing is held")?;
        let lost = || format!("the held version {version} cannot be read; have it sent again");
        match (self.stored(version).await, &self.shared) {
            (None, Some(shared)) => shared.rulings.fetch(ruling).await.with_context(lost),
            (stored, _) => stored.with_context(lost),
        }
    }

    /// Makes a version live past the guard. What is held or rolled back changes only once that has worked.
    async fn install(
        &self,
        mut raw: RawAdvertisement,
        replaced: String,
        command: &str,
        then: impl Fn(&mut Ruling),
    ) -> anyhow::Result<Decided> {
        (raw.label.updated, raw.label.serial) = (unix_now(), 0);
        let version = raw.label.version.clone();
        self.decide(&version, Some(command)).await?;
        let delivery = Delivery::Labelled(raw);
        match &self.shared {
            Some(shared) => shared.impose(delivery).await?,
            None => drop(self.intake.take(delivery, Origin::Decided).await?),
        }
        self.amend(then).await?;
        self.conclude(version, replaced).await
    }

    async fn decide(&self, version: &str, command: Option<&str>) -> anyhow::Result<()> {
        let decision = Decision {
            id: crate::inputs::fleet::random() as u32,
            version: version.to_owned(),
            origin: command.map(str::to_owned),
        };
        (self.amend(|ruling| ruling.decided = Some(decision.clone()))).await
    }

    async fn amend(&self, change: impl Fn(&mut Ruling)) -> anyhow::Result<()> {
        match &self.shared {
            Some(shared) => shared.rulings.amend(change).await?,
            None => self.intake.ledger.amend(change),
        }
        Ok(())
    }

    /// A full disk must not keep an operator from a rollback, so the disk comes last.
    async fn conclude(&self, version: String, replaced: String) -> anyhow::Result<Decided> {
        let intake = Arc::clone(&self.intake);
        intake.store_now().await?;
        // That may have left the record waiting for room, of which some is set aside.
        let stored = blocking(move || {
            let (_disk, store) = (intake.context.disk.blocking_lock(), &intake.context.store);
            let raw = intake.stored().context("its record is missing")?;
            store.write_now(ADVERTISEMENTS.vital(), &intake.name, &raw.label, &raw.body)
        });
        let stored = stored.await.and(self.intake.ledger.store().await);
        stored.context("it is in effect, but a restart would undo it until it can be stored")?;
        Ok(Decided { version, replaced })
    }
}
