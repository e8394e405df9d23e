//! The intake of one dCDN: however an advertisement arrives, it goes live and to disk from here.

use std::{
    sync::{Arc, Mutex},
    time::Duration,
};

use anyhow::{Context as _, ensure};
use redirector_cdni::{
    base::lock,
    fci::{self, Advertisement},
};
use redirector_routing::config::{dcdn::Dcdn, guard::Guard};
use tokio::sync::{MutexGuard, Notify};

use super::{
    age::{self, CHECKS, Check},
    context::{Context, blocking, to_the_end},
    delivery::{Deferred, Delivery, Origin, Step, Taken, Untaken, ready},
    guard::{Aside, Ledger, Ruling},
    raw::{ADVERTISEMENTS, Label, RawAdvertisement, Source, SourceKind, as_text, printable},
    report::Report,
};
use crate::live::{
    Draft, Refusal, Snapshot,
    state::{Moment, Staged, unix_now},
};

pub struct Intake {
    pub name: String,
    pub source: Source,
    pub context: Arc<Context>,
    pub ledger: Arc<Ledger>,
    /// Held from judging a delivery or taking a command until its outcome is in force. It comes before `turn`.
    pub gate: tokio::sync::Mutex<()>,
    /// Held from the start of a change until `state` tells of it.
    pub turn: tokio::sync::Mutex<()>,
    state: Mutex<State>,
    /// The newest version that waits for the disk.
    unwritten: Mutex<Option<RawAdvertisement>>,
    vouched: Notify,
}

#[derive(Default)]
struct State {
    in_use: Option<InUse>,
    error: Option<String>,
    errors: u64,
}

/// The advertisement that is in the table.
#[derive(Clone)]
pub struct InUse {
    pub label: Label,
    pub advertisement: Arc<Advertisement>,
    pub checked: Moment,
}

impl Intake {
    pub fn new(context: &Arc<Context>, name: &str, source: Source) -> Arc<Self> {
        Arc::new(Self {
            name: name.to_owned(),
            ledger: Ledger::open(context, name, &source),
            source,
            context: Arc::clone(context),
            gate: tokio::sync::Mutex::default(),
            turn: tokio::sync::Mutex::default(),
            state: Mutex::default(),
            unwritten: Mutex::default(),
            vouched: Notify::new(),
        })
    }

    /// Takes note of a file's advertisement that the start put in the table.
    pub fn inherit(&self) {
        let report = Report::posted(&self.context.live.reports, &self.name);
        let Some(report) = report.filter(|report| report.source.kind == SourceKind::File) else {
            return;
        };
        let in_use = report.version.zip(self.in_table());
        let mut state = lock(&self.state);
        state.error = report.error;
        state.in_use = in_use.map(|(version, advertisement)| InUse {
            label: Label {
                source: report.source,
                version,
                tag: None,
                updated: report.updated.unwrap_or_default(),
                network_map: None,
                serial: 0,
            },
            advertisement,
            checked: Moment::at(report.checked.unwrap_or_default()),
        });
    }

    /// Catches up with what a start or a reload put in the table, and tells whether that is news.
    pub async fn reconcile(self: &Arc<Self>) -> bool {
        let _turn = self.turn.lock().await;
        let in_table = self.in_table();
        let in_use = self.in_use().map(|in_use| in_use.advertisement);
        let news = in_use.as_ref().map(Arc::as_ptr) != in_table.as_ref().map(Arc::as_ptr);
        if news {
            let intake = Arc::clone(self);
            let in_use = blocking(move || intake.stored_as(in_table?)).await;
            lock(&self.state).in_use = in_use;
        }
        // What an earlier release stored has no history yet, and a crash may have cut one short.
        let version = self.in_use().map(|in_use| in_use.label.version);
        if let Some(version) = version.filter(|version| !self.ledger.is_live(version)) {
            let intake = Arc::clone(self);
            let stored = blocking(move || intake.stored()).await;
            if let Some(raw) = stored.filter(|raw| raw.label.version == version) {
                self.ledger.enter(raw, None).await;
            }
        }
        self.change(|_| ());
        news
    }

    /// A peer's advertisement that did not come through here came from its record.
    fn stored_as(&self, advertisement: Arc<Advertisement>) -> Option<InUse> {
        let label = self.stored().filter(|_| !self.is_file())?.label;
        let Context { store, live, .. } = &*self.context;
        Some(InUse {
            checked: Moment::at(age::last_checked(store, &self.name, &label, &live.reports)),
            label,
            advertisement,
        })
    }

    /// The version on disk. Blocks.
    pub fn stored(&self) -> Option<RawAdvertisement> {
        let Context { store, live, .. } = &*self.context;
        RawAdvertisement::stored(store, &self.name, &self.source, &live.reports)
    }

    pub fn in_use(&self) -> Option<InUse> {
        lock(&self.state).in_use.clone()
    }

    pub fn version(&self) -> Option<String> {
        Some(self.in_use()?.label.version)
    }

    pub fn errors(&self) -> u64 {
        lock(&self.state).errors
    }

    /// The one way in: read, guard, compile and switch, report, store.
    pub async fn take(
        self: &Arc<Self>,
        delivery: Delivery,
        origin: Origin,
    ) -> Result<Taken, Untaken> {
        let (advertisement, raw) = self.read(delivery).await?;
        let intake = Arc::clone(self);
        to_the_end(async move {
            if matches!(origin, Origin::Fleet { .. } | Origin::Decided) {
                intake.go_live(advertisement, raw, origin, None).await?;
                return Ok(Taken::Live);
            }
            let (_gate, ledger) = (intake.gate.lock().await, &intake.ledger);
            let (aside, raw) = intake.screen(&ledger.ruling(), &advertisement, raw).await;
            let kept_out = match aside {
                Some(aside) => Some((aside, raw)),
                None => (intake.go_live(advertisement, raw, origin, ledger.guard())).await?,
            };
            let Some((aside, raw)) = kept_out else {
                ledger.amend(Ruling::lift);
                return Ok(Taken::Live);
            };
            let (raw, live) = (blocking(raw).await, intake.version().unwrap_or_default());
            ledger.amend(|ruling| ruling.set_aside(&live, &raw.label, &aside));
            ledger.keep(raw);
            // The peer is there, so `max-age` does not end what serves in its place.
            intake.confirm(unix_now());
            if matches!(origin, Origin::Pushed) {
                ledger.store().await.map_err(Step::Store.failed())?;
            }
            Ok(Taken::Held(aside.reason()))
        })
        .await
    }

    /// What keeps a delivery out before it is compiled. Nothing keeps out a first one.
    pub async fn screen(
        &self,
        ruling: &Ruling,
        advertisement: &Arc<Advertisement>,
        mut raw: Deferred,
    ) -> (Option<Aside>, Deferred) {
        let Some(in_use) = self.in_use() else {
            return (None, raw);
        };
        let (ruling, mut label) = (ruling.in_force(Some(&in_use.label.version)), None);
        if !ruling.is_empty() {
            let labelled = blocking(raw).await;
            (label, raw) = (Some(labelled.label.clone()), ready(labelled));
        }
        let step = (&*in_use.advertisement, advertisement);
        (self.ledger.screen(&ruling, label.as_ref(), step).await, raw)
    }

    /// Gives the version back if the guard objects to its table.
    async fn go_live(
        self: &Arc<Self>,
        advertisement: Arc<Advertisement>,
        mut raw: Deferred,
        origin: Origin,
        guard: Option<Guard>,
    ) -> Result<Option<(Aside, Deferred)>, Untaken> {
        let _turn = self.turn.lock().await;
        let in_use = self.in_use().map_or(0, |in_use| in_use.label.serial);
        if matches!(origin, Origin::Fleet { serial, .. } if serial < in_use) {
            return Ok(None);
        }

        // Up to here nothing has changed, and until the turn ends nothing else will.
        let (checked, staged) = match origin {
            Origin::Followed | Origin::Decided => (unix_now(), None),
            Origin::Fleet { checked, .. } => (checked, None),
            Origin::Pushed => {
                let pushed = blocking(raw).await;
                raw = ready(pushed.clone());
                (pushed.label.updated, Some(self.stage(pushed).await?))
            }
        };
        let before = self.entered_table();
        let advertisement = match self.switch(advertisement, Moment::at(checked), guard).await {
            Err(cause)
                if cause
                    .downcast_ref()
                    .is_some_and(|it: &Refusal| it.is_objection) =>
            {
                return Ok(Some((self.ledger.hold(cause.to_string()), raw)));
            }
            switched => switched.map_err(Step::Compile.failed())?,
        };
        let raw = blocking(raw).await;
        let is_new = self.note_live(&raw.label, advertisement, checked);
        if is_new && staged.is_none() {
            self.store_later(raw.clone());
        }
        if !self.ledger.is_live(&raw.label.version) {
            self.ledger.enter(raw, before).await;
        }
        if let Some((staged, _disk)) = staged {
            let committed = blocking(|| staged.commit()).await;
            committed.map_err(Step::Store.failed())?;
        }
        Ok(None)
    }

    /// The current snapshot, unless a start or a reload has put in it a file that the ledger has yet to see.
    fn entered_table(&self) -> Option<Arc<Snapshot>> {
        let (in_use, current) = (self.in_use()?, self.context.live.snapshot());
        let in_table = current
            .inputs
            .dcdns
            .get(&self.name)?
            .advertisement
            .as_ref()?;
        let is_entered = Arc::ptr_eq(in_table, &in_use.advertisement)
            && self.ledger.is_live(&in_use.label.version);
        is_entered.then_some(current)
    }

    /// The first step of [`Self::take`], which changes nothing.
    pub async fn read(
        &self,
        delivery: Delivery,
    ) -> Result<(Arc<Advertisement>, Deferred), Untaken> {
        let (in_use, source) = (self.in_use(), self.source.clone());
        let (label, before) = in_use.map(|it| (it.label, it.advertisement)).unzip();
        let before = before.unwrap_or_default();
        let read = match delivery {
            Delivery::Parsed(advertisement, raw) => Ok((advertisement, raw)),
            Delivery::Labelled(raw) if label.is_some_and(|it| it.has_body_of(&raw.label)) => {
                Ok((before, ready(raw)))
            }
            Delivery::Labelled(raw) => {
                blocking(move || Ok((Arc::new(raw.parse(&before)?), ready(raw)))).await
            }
            Delivery::Bytes(bytes) => {
                let parse = move || {
                    let advertisement = fci::parse_after(&as_text(&bytes)?, &before)?;
                    let raw: Deferred = Box::new(|| RawAdvertisement::new(source, bytes));
                    Ok((Arc::new(advertisement), raw))
                };
                blocking(parse).await
            }
        };
        read.map_err(Step::Read.failed())
    }

    /// Writes a record that is not yet in force. The disk is ours until it is.
    async fn stage(&self, raw: RawAdvertisement) -> Result<(Staged, MutexGuard<'_, ()>), Untaken> {
        let disk = self.context.disk.lock().await;
        let (store, name) = (self.context.store.clone(), self.name.clone());
        let staged = blocking(move || store.stage(ADVERTISEMENTS, &name, &raw.label, &raw.body));
        Ok((staged.await.map_err(Step::Store.failed())?, disk))
    }

    /// Notes that the source vouched, at this time, for the advertisement in use.
    pub fn confirm(&self, checked: u64) {
        self.relay(checked, None);
    }

    /// Notes when the source last vouched, and how the latest call to it went.
    pub fn relay(&self, checked: u64, error: Option<String>) {
        let error = error.map(|error| printable(&error));
        self.change(|state| {
            state.errors += u64::from(error.is_some() && error != state.error);
            state.error = error;
            if let Some(in_use) = &mut state.in_use {
                in_use.checked = in_use.checked.or_later(Moment::at(checked));
            }
        });
        self.vouched.notify_one();
    }

    pub fn fail(&self, cause: &dyn std::fmt::Display) {
        self.change(|state| {
            state.error = Some(printable(&format!("{cause:#}")));
            state.errors += 1;
        });
    }

    /// Retires the advertisement whenever it is older than `max-age`, and brings it back.
    pub async fn watch_age(self: &Arc<Self>, dcdn: &Dcdn) {
        let max_age = age::max_age(dcdn);
        let mut written: Option<Moment> = None;
        loop {
            let turn = self.turn.lock().await;
            let in_use = self.in_use();
            if let Some(in_use) = in_use.clone()
                && let Err(cause) = self
                    .switch(in_use.advertisement, in_use.checked, None)
                    .await
            {
                self.fail(&cause);
            }
            drop(turn);
            let Some(max_age) = max_age else { return };
            let mut wait = max_age.max(Duration::from_secs(1));
            if let Some(InUse { label, checked, .. }) = in_use {
                let mut left = age::time_left(dcdn, checked).unwrap_or_default();
                if checked.seconds() != written.map_or(label.updated, Moment::seconds) {
                    // A stream vouches more often than a record need be written.
                    if written.is_none_or(|written| written.age() >= max_age / 10) {
                        self.store_check(label.version, checked.seconds()).await;
                        written = Some(checked);
                    } else {
                        left = left.min(max_age / 10);
                    }
                }
                wait = left.clamp(Duration::from_secs(1), wait);
            }
            // Either way, there is something to look at.
            let _ = tokio::time::timeout(wait, self.vouched.notified()).await;
        }
    }

    /// Compiles, and returns the advertisement that is then in the table: the old one, if it is equal.
    async fn switch(
        &self,
        advertisement: Arc<Advertisement>,
        checked: Moment,
        guard: Option<Guard>,
    ) -> anyhow::Result<Arc<Advertisement>> {
        let (name, source) = (self.name.clone(), self.source.clone());
        let equal = |old: &Arc<_>| Arc::ptr_eq(old, &advertisement) || *old == advertisement;
        let unchanged = self.in_table().filter(equal);
        let retired = {
            let current = self.context.live.current();
            let dcdn = current.config.dcdn(&name).context("it has been removed")?;
            let retired = age::is_stale(dcdn, checked);
            if let Some(old) = &unchanged
                && current.inputs.dcdns.get(&name).map(age::is_retired) == Some(retired)
            {
                return Ok(Arc::clone(old));
            }
            retired
        };
        let advertisement = unchanged.unwrap_or(advertisement);
        let installed = Arc::clone(&advertisement);
        let change = move |draft: &mut Draft| {
            let configured = draft.config.dcdn(&name).and_then(|dcdn| Source::of(dcdn));
            ensure!(configured.as_ref() == Some(&source), "its source changed");
            let state = draft.inputs.dcdn(&name);
            state.advertisement = Some(Arc::clone(&advertisement));
            age::set_retired(state, retired);
            Ok(())
        };
        let ledger = Arc::clone(&self.ledger);
        let objection = move |old: &Snapshot, new: &Snapshot| ledger.judge(old, new, guard?);
        self.context.live.update_unless(change, objection).await?;
        Ok(installed)
    }

    /// Records what has gone live, and tells whether it is another version than before.
    fn note_live(&self, label: &Label, advertisement: Arc<Advertisement>, checked: u64) -> bool {
        let same = |old: &Label| (&old.version, old.serial) == (&label.version, label.serial);
        let old = self.in_use().map(|in_use| in_use.label).filter(same);
        let is_new = old.is_none();
        if is_new {
            tracing::info!("dCDN {}: version {} is live", self.name, label.version);
        }
        lock(&self.state).in_use = Some(InUse {
            label: old.unwrap_or_else(|| label.clone()),
            advertisement,
            checked: Moment::at(checked),
        });
        self.confirm(checked);
        is_new
    }

    /// Stores a version in the background, unless a newer one gets there first.
    pub fn store_later(self: &Arc<Self>, raw: RawAdvertisement) {
        if lock(&self.unwritten).replace(raw).is_some() {
            return;
        }
        let intake = Arc::clone(self);
        // A failure is a standing warning.
        tokio::spawn(async move { drop(intake.store_now().await) });
    }

    /// Returns once no version waits for the disk.
    pub async fn store_now(&self) -> anyhow::Result<()> {
        let _disk = self.context.disk.lock().await;
        let raw = lock(&self.unwritten).take();
        let Some(RawAdvertisement { label, body }) = raw.filter(|_| self.is_configured()) else {
            return Ok(());
        };
        let (store, name) = (self.context.store.clone(), self.name.clone());
        let written = blocking(move || store.write(ADVERTISEMENTS, &name, &label, &body)).await;
        self.note_write(&written);
        written
    }

    async fn store_check(self: &Arc<Self>, version: String, checked: u64) {
        let intake = Arc::clone(self);
        let write = move || {
            let _disk = intake.context.disk.blocking_lock();
            let check = Check { version, checked };
            intake
                .context
                .store
                .write(CHECKS, &intake.name, &check, &[])
        };
        if let failure @ Err(_) = blocking(write).await {
            self.note_write(&failure);
        }
    }

    fn note_write(&self, outcome: &anyhow::Result<()>) {
        let (reports, subject) = (&self.context.live.reports, format!("stored {}", self.name));
        match outcome {
            Ok(()) => reports.clear_warning(&subject),
            Err(cause) => reports.warn(&subject, format!("dCDN {}: {cause:#}", self.name)),
        }
    }

    fn change(&self, change: impl FnOnce(&mut State)) {
        let mut state = lock(&self.state);
        change(&mut state);
        if self.is_configured() {
            let in_use = state
                .in_use
                .as_ref()
                .map(|in_use| (&in_use.label, in_use.checked.seconds()));
            Report::new(&self.source, in_use, state.error.clone())
                .post(&self.context.live.reports, &self.name);
        }
    }

    fn in_table(&self) -> Option<Arc<Advertisement>> {
        let current = self.context.live.current();
        current.inputs.dcdns.get(&self.name)?.advertisement.clone()
    }

    fn is_configured(&self) -> bool {
        self.context.is_configured(&self.name, &self.source)
    }

    pub fn is_file(&self) -> bool {
        self.source.kind == SourceKind::File
    }
}
