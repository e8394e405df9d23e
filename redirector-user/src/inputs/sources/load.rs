//! Filling a draft from what is on this machine: files, geo databases and stored state.

use std::{path::Path, sync::Arc};

use anyhow::Context;
use redirector_cdni::fci::Advertisement;
use redirector_routing::{
    compiler::DcdnState,
    config::{Config, dcdn::Dcdn},
    file::read_bytes,
};

use super::{
    age, geo, guard, orders,
    raw::{Label, RawAdvertisement, Source, printable},
    report::Report,
    shared,
};
use crate::{
    inputs::fleet,
    live::{
        Draft, Reports,
        state::{Moment, Store},
    },
    transport::client::Client,
};

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Purpose {
    /// Never fails: a bad file gives way to its stored copy, or to none, with a warning.
    Start,
    /// The draft is the running one, with a new configuration. Any bad file is an error.
    Reload,
    /// Any bad file is an error. Stored state is ignored.
    Check,
    /// Like `Start`, but writes nothing.
    Offline,
}

impl Purpose {
    pub fn is_strict(self) -> bool {
        matches!(self, Self::Reload | Self::Check)
    }

    pub fn store(self, config: &Config) -> Store {
        match self {
            Self::Start => Store::new(&config.state_dir),
            _ => Store::read_only(&config.state_dir),
        }
    }
}

/// Fills `draft.inputs`. A reload may yet be refused, so it leaves the reports's reports as they are.
pub fn load(draft: &mut Draft, reports: &Reports, purpose: Purpose) -> anyhow::Result<()> {
    let config = Arc::clone(&draft.config);
    let store = purpose.store(&config);
    if purpose != Purpose::Check {
        orders::load(draft, &store, reports);
        shared::cookie::load(draft, &store, reports);
    }
    if let Some(fleet) = config.fleet.as_ref().filter(|_| purpose.is_strict()) {
        fleet::check(fleet)?;
    }
    geo::load(draft, reports, purpose)?;
    for dcdn in config.dcdns.iter().filter(|dcdn| !dcdn.surrogate) {
        let loader = Loader {
            dcdn,
            store: &store,
            reports,
            purpose,
        };
        let state = draft.inputs.dcdn(&dcdn.name);
        (loader.load(state)).with_context(|| format!("dCDN {}", dcdn.name))?;
    }
    Ok(())
}

/// Brings what [`load`] made of `before` into a later draft. What a source has delivered in between
/// stays: it may be newer, and if its file is newer still, that source delivers again.
pub fn merge(draft: &mut Draft, before: &Draft, read: &Draft) {
    if before.config.geo.databases != read.config.geo.databases
        || Arc::ptr_eq(&draft.inputs.geo, &before.inputs.geo)
    {
        draft.inputs.geo = Arc::clone(&read.inputs.geo);
    }
    for (name, new) in &read.inputs.dcdns {
        let source = |it: &Draft| it.config.dcdn(name).and_then(|dcdn| Source::of(dcdn));
        let old = before
            .inputs
            .dcdns
            .get(name)
            .and_then(|it| it.advertisement.as_ref());
        let differs =
            |it: &DcdnState| it.advertisement.as_ref().map(Arc::as_ptr) != old.map(Arc::as_ptr);
        let state = draft
            .inputs
            .dcdns
            .entry(name.clone())
            .or_insert_with(|| new.clone());
        if source(before) != source(read) || (differs(new) && !differs(state)) {
            state.advertisement.clone_from(&new.advertisement);
            age::set_retired(state, age::is_retired(new));
        }
    }
}

/// Takes the advertisements that `compile` refuses out of a loaded draft, as a running agent would
/// have refused them. Fails if the draft is refused without any.
pub fn screen(
    draft: &mut Draft,
    reports: &Reports,
    purpose: Purpose,
    compile: impl Fn(&Draft) -> anyhow::Result<()>,
) -> anyhow::Result<()> {
    if geo::screen(draft, reports, purpose, &compile) {
        return Ok(());
    }
    let (config, mut waiting) = (Arc::clone(&draft.config), Vec::new());
    for dcdn in &config.dcdns {
        if let Some(source) = Source::of(dcdn) {
            waiting.push((
                dcdn,
                source,
                draft.inputs.dcdn(&dcdn.name).advertisement.take(),
            ));
        }
    }
    compile(draft)?;
    let store = &purpose.store(&config);
    for (dcdn, source, advertisement) in waiting {
        draft.inputs.dcdn(&dcdn.name).advertisement = advertisement;
        let Err(cause) = compile(draft) else { continue };
        let loader = Loader {
            dcdn,
            store,
            reports,
            purpose,
        };
        let stored = loader.stored(&source);
        let mut in_use = stored
            .as_ref()
            .map(|found| (found.label.clone(), found.checked));
        loader.put(draft.inputs.dcdn(&dcdn.name), stored);
        if compile(draft).is_err() {
            loader.put(draft.inputs.dcdn(&dcdn.name), None);
            in_use = None;
        }
        let in_use = in_use.as_ref().map(|(label, checked)| (label, *checked));
        Report::new(&source, in_use, Some(printable(&format!("{cause:#}"))))
            .post(reports, &dcdn.name);
    }
    Ok(())
}

struct Loader<'a> {
    dcdn: &'a Dcdn,
    store: &'a Store,
    reports: &'a Reports,
    purpose: Purpose,
}

struct Found {
    advertisement: Advertisement,
    label: Label,
    checked: u64,
}

impl Loader<'_> {
    fn load(&self, state: &mut DcdnState) -> anyhow::Result<()> {
        let (name, strict) = (&self.dcdn.name, self.purpose.is_strict());
        if strict {
            Client::check(&self.dcdn.access())?;
        }
        let Some(source) = Source::of(self.dcdn) else {
            self.put(state, None);
            return Ok(());
        };
        let file = self.dcdn.fci.as_ref().and_then(|fci| fci.file.as_deref());
        let before = state.advertisement.clone().unwrap_or_default();
        let (found, error) = match file.map(|path| read_file(path, &source, &before)) {
            // Its intake judges the file, and until then the last good version serves.
            Some(Ok(found)) if self.is_gated(&source) => {
                if self.is_running(state, &source) {
                    return Ok(());
                }
                (self.stored(&source).or(Some(found)), None)
            }
            Some(Ok(found)) => (Some(found), None),
            Some(Err(cause)) if strict => return Err(cause.context(source)),
            Some(Err(cause)) => (self.stored(&source), Some(printable(&format!("{cause:#}")))),
            None if self.purpose == Purpose::Check => (None, None),
            None if self.is_running(state, &source) => return Ok(()),
            None => (self.stored(&source), None),
        };
        if self.purpose != Purpose::Reload {
            let in_use = found.as_ref().map(|found| (&found.label, found.checked));
            Report::new(&source, in_use, error).post(self.reports, name);
        }
        self.put(state, found);
        Ok(())
    }

    fn is_gated(&self, source: &Source) -> bool {
        self.purpose != Purpose::Check
            && guard::is_gated(self.dcdn, source, self.store, self.reports)
    }

    fn is_running(&self, state: &DcdnState, source: &Source) -> bool {
        let report = Report::posted(self.reports, &self.dcdn.name);
        state.advertisement.is_some() && report.is_some_and(|report| report.source == *source)
    }

    fn stored(&self, source: &Source) -> Option<Found> {
        let name = &self.dcdn.name;
        let raw = RawAdvertisement::stored(self.store, name, source, self.reports)?;
        let advertisement = raw.parse(&Advertisement::default()).inspect_err(|cause| {
            let warning = format!("dCDN {name}: its stored advertisement is not used: {cause:#}");
            self.reports.warn(&format!("stored {name}"), warning);
        });
        Some(Found {
            advertisement: advertisement.ok()?,
            checked: age::last_checked(self.store, name, &raw.label, self.reports),
            label: raw.label,
        })
    }

    fn put(&self, state: &mut DcdnState, found: Option<Found>) {
        let is_stale = |found: &Found| age::is_stale(self.dcdn, Moment::at(found.checked));
        age::set_retired(state, found.as_ref().is_some_and(is_stale));
        let advertisement = found.map(|found| found.advertisement);
        if state.advertisement.as_deref() != advertisement.as_ref() {
            state.advertisement = advertisement.map(Arc::new);
        }
    }
}

fn read_file(path: &Path, source: &Source, before: &Advertisement) -> anyhow::Result<Found> {
    let raw = RawAdvertisement::new(source.clone(), read_bytes(path)?);
    Ok(Found {
        advertisement: raw.parse(before)?,
        checked: raw.label.updated,
        label: raw.label,
    })
}
