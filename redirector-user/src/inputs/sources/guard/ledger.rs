//! One dCDN's book and the bodies that it names: judged by, kept on disk, and reported.

use std::{
    collections::BTreeMap,
    sync::{Arc, Mutex},
    time::Duration,
};

use redirector_cdni::{
    base::{lock, name::Name},
    fci::Advertisement,
};
use redirector_routing::config::guard::Guard;
use tokio::sync::Notify;

use super::{
    book::{Alarm, Book, HISTORY, Version},
    ruling::{Aside, Ruling},
    targets,
};
use crate::{
    inputs::sources::{
        context::{Context, blocking},
        raw::{Label, RawAdvertisement, Source},
    },
    live::{
        Reports, Snapshot,
        reports::GuardReport,
        state::{Kind, Record, unix_now},
    },
};

const VERSIONS: Kind = Kind::new("versions", 1);
/// How soon an alarm's end is noticed, and a write that could not even wait is tried again.
const PATROL: Duration = Duration::from_secs(2);

pub struct Ledger {
    name: String,
    source: Source,
    context: Arc<Context>,
    state: Mutex<State>,
    changed: Notify,
}

struct State {
    book: Book,
    /// Counts the changes to the book, and those of them that are on disk.
    edits: u64,
    stored: u64,
    /// What waits to be written to each place of the shelf. `None` empties it.
    unwritten: BTreeMap<usize, Option<RawAdvertisement>>,
}

impl Ledger {
    pub fn open(context: &Arc<Context>, name: &str, source: &Source) -> Arc<Self> {
        let ledger = Arc::new(Self {
            name: name.to_owned(),
            source: source.clone(),
            context: Arc::clone(context),
            state: Mutex::new(State {
                book: Book::read(&context.store, name, source, &context.live.reports),
                edits: 0,
                stored: 0,
                unwritten: BTreeMap::new(),
            }),
            changed: Notify::new(),
        });
        ledger.post(&lock(&ledger.state).book);
        ledger
    }

    pub fn versions(&self) -> Vec<Version> {
        lock(&self.state).book.versions.clone()
    }

    pub fn is_live(&self, version: &str) -> bool {
        lock(&self.state).book.live() == Some(version)
    }

    pub fn ruling(&self) -> Ruling {
        lock(&self.state).book.ruling.clone()
    }

    pub fn report(&self) -> GuardReport {
        lock(&self.state).book.report(unix_now())
    }

    pub fn guard(&self) -> Option<Guard> {
        self.context.live.current().config.dcdn(&self.name)?.guard
    }

    /// What speaks against a version before it is compiled. `label` is needed if the ruling is not empty.
    pub async fn screen(
        self: &Arc<Self>,
        ruling: &Ruling,
        label: Option<&Label>,
        (live, next): (&Advertisement, &Arc<Advertisement>),
    ) -> Option<Aside> {
        let (version, guard) = (label.map(|label| &label.version), self.guard());
        if version.is_some_and(|version| ruling.rejected.contains(version)) {
            return Some(Aside::Rejected);
        }
        // Time alone ends no hold, so that neither a poll nor a restart does.
        if let Some(held) = &ruling.held
            && version == ruling.held_version()
            && guard.is_some_and(|guard| guard.to_string() == held.limits)
        {
            return Some(self.hold(held.reason.clone()));
        }
        // Other bytes, such as a new time stamp, may well say the same.
        if let Some(rejected) = ruling.rejected.first().cloned()
            && live != &**next
        {
            let (ledger, next) = (Arc::clone(self), Arc::clone(next));
            let is_same = move || Some(ledger.body(&rejected)?.parse(&next).ok()? == *next);
            if blocking(is_same).await == Some(true) {
                return Some(Aside::Rejected);
            }
        }
        let names = guard.map(|_| targets::new_names(next, Some(live)))?;
        Some(self.hold(targets::first_absent(names).await?))
    }

    /// Why the step from one table to the next is beyond the limits. A first advertisement never is.
    pub fn judge(&self, old: &Snapshot, new: &Snapshot, guard: Guard) -> Option<String> {
        old.inputs.dcdns.get(&self.name)?.advertisement.as_ref()?;
        let (before, after) = (old.offered(&self.name)?, new.offered(&self.name)?);
        let window = lock(&self.state).book.window.rescaled(&before.by_host);
        Some(window.judge(&after.by_host, guard, unix_now())?.to_string())
    }

    pub fn hold(&self, reason: String) -> Aside {
        let limits = self.guard().unwrap_or_default().to_string();
        Aside::Held { reason, limits }
    }

    /// Enters the version that is in the table. `before` is a table with the one that was entered last.
    pub async fn enter(self: &Arc<Self>, raw: RawAdvertisement, before: Option<Arc<Snapshot>>) {
        let (ledger, version) = (Arc::clone(self), raw.label.version.clone());
        let names = blocking(move || ledger.measure(raw, before.as_deref())).await;
        let (ledger, settled) = (Arc::clone(self), self.ruling().decided);
        tokio::spawn(async move {
            let reason = targets::first_absent(names?).await?;
            ledger.change(|State { book, .. }| {
                if book.live() == Some(&*version) && book.ruling.decided == settled {
                    let time = unix_now();
                    book.alarm = Some(Alarm { reason, time });
                }
            });
            Some(())
        });
    }

    /// Gives the names that are still to be looked up.
    fn measure(&self, raw: RawAdvertisement, before: Option<&Snapshot>) -> Option<Vec<Name>> {
        let (name, after) = (&self.name, self.context.live.snapshot());
        let offered = (before.and_then(|it| it.offered(name)), after.offered(name)?);
        let guard = self.guard().unwrap_or_default();
        let (was_alarmed, is_unchecked) = self.change(|state| {
            let was_alarmed = state.book.alarm.is_some();
            let offered = (offered.0.as_deref(), &*offered.1);
            state.book.enter(&raw, offered, guard, unix_now());
            state.shelve(raw);
            let is_decided = state.book.settle();
            (was_alarmed, !is_decided && state.book.alarm.is_none())
        });
        let of = |it: &Snapshot| it.inputs.dcdns.get(name)?.advertisement.clone();
        let known = before.filter(|_| !was_alarmed).and_then(of);
        let live = of(&after).filter(|_| is_unchecked)?;
        Some(targets::new_names(&live, known.as_deref()))
    }

    /// Changes this node's ruling. The change is stored in the background.
    pub fn amend(&self, change: impl FnOnce(&mut Ruling)) {
        let mut ruling = self.ruling();
        change(&mut ruling);
        if ruling != self.ruling() {
            ruling.serial += 1;
            self.adopt(ruling, true);
        }
    }

    /// Takes the fleet's ruling, if it is later than ours.
    pub fn follow(&self, ruling: Ruling) {
        if ruling != self.ruling() {
            self.adopt(ruling, false);
        }
    }

    fn adopt(&self, ruling: Ruling, is_own: bool) {
        self.change(|state| {
            if is_own || ruling.serial >= state.book.ruling.serial {
                state.book.ruling = ruling;
                state.book.settle();
                state.tidy();
            }
        });
    }

    /// Keeps the body of the version that is held.
    pub fn keep(&self, raw: RawAdvertisement) {
        let is_missing = |book: &Book| {
            let version = &raw.label.version;
            book.ruling.held_version() == Some(version) && book.place_of(version).is_none()
        };
        if is_missing(&lock(&self.state).book) {
            self.change(|state| state.shelve(raw));
        }
    }

    /// A version of the history, or the one that is held. Blocks.
    pub fn body(&self, version: &str) -> Option<RawAdvertisement> {
        let state = lock(&self.state);
        let place = state.book.place_of(version)?;
        if let Some(raw) = state.unwritten.get(&place) {
            return raw.clone();
        }
        drop(state);
        let Context { store, live, .. } = &*self.context;
        let record = store.read::<Option<Label>>(VERSIONS, &self.record(place), &live.reports);
        let raw = record.and_then(|Record { meta, body }| {
            let (label, body) = (meta.filter(|it| it.version == version)?, body.into());
            Some(RawAdvertisement { label, body })
        });
        if raw.is_none() {
            // So that it is kept anew if it comes again.
            self.change(|state| state.book.shelf[place].take_if(|it| it == version));
        }
        raw
    }

    /// Stores each change, until it is cancelled.
    pub async fn keep_stored(self: &Arc<Self>) {
        let (reports, subject) = (&self.context.live.reports, format!("history {}", self.name));
        loop {
            let (ledger, is_stored) = (Arc::clone(self), lock(&self.state).is_stored());
            let stored = match is_stored {
                true => Ok(()),
                false => blocking(move || ledger.write(false)).await,
            };
            match stored {
                Ok(()) => reports.clear_warning(&subject),
                Err(cause) => reports.warn(&subject, format!("dCDN {}: {cause:#}", self.name)),
            }
            self.post(&lock(&self.state).book);
            let _ = tokio::time::timeout(PATROL, self.changed.notified()).await;
        }
    }

    /// Returns once the book is on disk. It may use the room that is set aside.
    pub async fn store(self: &Arc<Self>) -> anyhow::Result<()> {
        let ledger = Arc::clone(self);
        blocking(move || ledger.write(true)).await
    }

    /// The bodies go first, so that the book names none that is not there.
    fn write(&self, is_urgent: bool) -> anyhow::Result<()> {
        let (_disk, store) = (self.context.disk.blocking_lock(), &self.context.store);
        if !self.context.is_configured(&self.name, &self.source) {
            return Ok(());
        }
        let state = lock(&self.state);
        let (book, unwritten, edits) = (state.book.clone(), state.unwritten.clone(), state.edits);
        drop(state);
        for (place, raw) in unwritten {
            let label = raw.as_ref().map(|raw| &raw.label);
            let body = raw.as_ref().map_or(&[][..], |raw| &raw.body);
            store.write(VERSIONS, &self.record(place), &label, body)?;
            let is_written =
                |now: &Option<RawAdvertisement>| now.as_ref().map(|it| &it.label) == label;
            lock(&self.state)
                .unwritten
                .retain(|&at, now| at != place || !is_written(now));
        }
        match is_urgent {
            true => store.write_now(HISTORY.vital(), &self.name, &book, &[])?,
            false => store.write(HISTORY, &self.name, &book, &[])?,
        }
        lock(&self.state).stored = edits;
        Ok(())
    }

    fn record(&self, place: usize) -> String {
        format!("{}.{place}", self.name)
    }

    fn change<T>(&self, change: impl FnOnce(&mut State) -> T) -> T {
        let mut state = lock(&self.state);
        let outcome = change(&mut state);
        state.edits += 1;
        self.post(&state.book);
        self.changed.notify_one();
        outcome
    }

    fn post(&self, book: &Book) {
        if self.context.is_configured(&self.name, &self.source) {
            post(
                &self.context.live.reports,
                &self.name,
                book.report(unix_now()),
            );
        }
    }

    /// Takes back what was reported of a dCDN that has lost its source.
    pub fn withdraw(&self) {
        let (reports, name) = (&self.context.live.reports, &self.name);
        post(reports, name, GuardReport::default());
        reports.report_dcdn(name, |it| it.guard.withdraw());
        reports.clear_warning(&format!("history {name}"));
    }
}

impl State {
    fn is_stored(&self) -> bool {
        self.stored == self.edits
    }

    fn tidy(&mut self) {
        let freed = self.book.tidy().into_iter();
        self.unwritten.extend(freed.map(|place| (place, None)));
    }

    fn shelve(&mut self, raw: RawAdvertisement) {
        self.tidy();
        if let Some(place) = self.book.shelve(&raw.label.version) {
            self.unwritten.insert(place, Some(raw));
        }
    }
}

fn post(reports: &Reports, name: &str, report: GuardReport) {
    let mut notes = report.holds();
    if report.held.is_some() {
        notes.push(format!(
            "see `redirector diff {name}`, and `accept` it if it is right"
        ));
    }
    notes.extend(report.exceeded.iter().map(|reason| {
        format!(
            "a change is live although {reason}; `accept` it or `rollback`, and consider a `guard`"
        )
    }));
    let subject = format!("guard {name}");
    match notes.is_empty() {
        true => reports.clear_warning(&subject),
        false => reports.warn(&subject, format!("dCDN {name}: {}", notes.join("; "))),
    }
    reports.report_dcdn(name, |it| it.guard.set(report));
}
