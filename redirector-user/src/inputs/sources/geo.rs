//! Keeping the geo databases current, and the last good copy of each in the store.

use std::{
    path::{Path, PathBuf},
    sync::Arc,
};

use anyhow::{Context as _, ensure};
use redirector_routing::{
    config::Config,
    file::read_bytes,
    geo::{Database, Geo},
};
use serde::{Deserialize, Serialize};

use super::{
    Purpose,
    context::{Context, blocking},
    guard::{GeoLedger, geo_version},
    raw::version_of,
};
use crate::{
    live::{
        Draft, Reports, Snapshot,
        reports::GeoDatabase,
        state::{Kind, Store},
    },
    transport::Watch,
};

const SUBJECT: &str = "geo";
const COPIES: Kind = Kind::new("geo", 1);

/// One database's bytes, as its file has or had them.
struct Content {
    label: Label,
    bytes: Vec<u8>,
}

#[derive(Serialize, Deserialize)]
struct Label {
    /// For people: the record's name is its digest.
    path: String,
    version: String,
}

/// The databases that can be had: each from its file, or else from its copy.
struct Found {
    geo: Arc<Geo>,
    contents: Vec<(PathBuf, Content)>,
    /// Why a file is not used, and what happens instead.
    faults: Vec<(anyhow::Error, &'static str)>,
}

pub fn load(draft: &mut Draft, reports: &Reports, purpose: Purpose) -> anyhow::Result<()> {
    let store = purpose.store(&draft.config);
    let copy = |path: &Path| match purpose.is_strict() {
        true => None,
        false => Content::stored(&store, path, reports),
    };
    let mut found = Found::gather(read_files(&draft.config.geo.databases), copy);
    if purpose.is_strict() && !found.faults.is_empty() {
        return Err(found.faults.swap_remove(0).0);
    }
    // The follower judges files that have changed, and until then what was good serves.
    if draft.config.geo.guard.is_some() && purpose != Purpose::Check {
        let (paths, in_use) = (&draft.config.geo.databases, &draft.inputs.geo.versions);
        if purpose == Purpose::Reload && in_use.iter().map(|(path, _)| path).eq(paths) {
            return Ok(());
        }
        found = found.reverted(&store, reports);
    }
    if purpose != Purpose::Reload {
        found.post(reports);
    }
    draft.inputs.geo = found.geo;
    Ok(())
}

/// Puts the copies in a draft that `compile` refuses, if that mends it: a running agent would have
/// refused the files.
pub fn screen(
    draft: &mut Draft,
    reports: &Reports,
    purpose: Purpose,
    compile: impl Fn(&Draft) -> anyhow::Result<()>,
) -> bool {
    let (store, paths) = (purpose.store(&draft.config), &draft.config.geo.databases);
    let copy = |path: &PathBuf| Some((path.clone(), Ok(Content::stored(&store, path, reports)?)));
    let found = Found::gather(paths.iter().filter_map(copy).collect(), |_| None);
    if found.contents.len() < paths.len() || found.geo.versions == draft.inputs.geo.versions {
        return false;
    }
    let mut mended = draft.clone();
    mended.inputs.geo = Arc::clone(&found.geo);
    let is_mended = compile(&mended).is_ok();
    if is_mended {
        found.post(reports);
        *draft = mended;
    }
    is_mended
}

/// The bytes that one of a set's databases was read from, even if its file is gone. Blocks.
pub fn read_again(config: &Config, geo: &Geo, path: &Path) -> anyhow::Result<Vec<u8>> {
    let is_wanted = |it: &Content| geo.version(path) == Some(&it.label.version);
    let store = Store::read_only(&config.state_dir);
    let copy = || Content::stored(&store, path, &Reports::default()).filter(is_wanted);
    let content = Content::of_file(path).ok().filter(is_wanted).or_else(copy);
    Ok(content.context("it is missing, or has changed")?.bytes)
}

pub async fn follow(ledger: Arc<GeoLedger>, paths: Vec<PathBuf>) {
    let mut watch = Watch::new(paths);
    let follow = async {
        loop {
            catch_up(&ledger).await;
            watch.changed().await;
        }
    };
    tokio::join!(follow, ledger.patrol());
}

/// Returns once the files as they are now are live, held or refused.
pub async fn catch_up(ledger: &Arc<GeoLedger>) {
    let _gate = ledger.gate.lock().await;
    if let Err(cause) = refresh(ledger, None).await {
        let warning = format!("a geo database is not used: {cause:#}; the last good set stays");
        ledger.context.live.reports.warn(SUBJECT, warning);
    }
}

/// Makes the held databases live, or approves live ones that are beyond the limits. Gives the version
/// that is then live, and the one that was.
pub async fn accept(ledger: &Arc<GeoLedger>) -> anyhow::Result<(String, String)> {
    let _gate = ledger.gate.lock().await;
    let (report, live) = (
        ledger.report(),
        geo_version(&ledger.context.live.current().inputs.geo),
    );
    let held = report.held.map(|held| held.version);
    let version = held.or(report.exceeded.map(|_| live.clone()));
    let version = version.context("no geo database is held")?;
    refresh(ledger, Some(&version)).await?;
    Ok((version, live))
}

/// The files pass the guard if they have the version that is `accepted`.
async fn refresh(ledger: &Arc<GeoLedger>, accepted: Option<&str>) -> anyhow::Result<()> {
    let (context, live) = (&ledger.context, &ledger.context.live);
    let (paths, guard, in_use) = {
        let now = live.current();
        let guard = now.config.geo.guard.filter(|_| accepted.is_none());
        (
            now.config.geo.databases.clone(),
            guard,
            Arc::clone(&now.inputs.geo),
        )
    };
    let (shared, read, old) = (Arc::clone(context), paths.clone(), Arc::clone(&in_use));
    let found = blocking(move || Found::after(old, &read, &shared)).await?;
    let version = geo_version(&found.geo);
    let is_as_accepted = accepted.is_none_or(|accepted| accepted == version);
    ensure!(is_as_accepted, "the files have changed since; see `status`");
    let (mut before, is_accepted) = (live.snapshot(), accepted.is_some());
    if found.geo.versions != in_use.versions {
        if guard.is_some_and(|guard| ledger.holds(&version, guard)) {
            return Ok(());
        }
        let (installed, paths, judge) = (Arc::clone(&found.geo), paths.clone(), Arc::clone(ledger));
        let change = move |draft: &mut Draft| {
            if draft.config.geo.databases == paths {
                draft.inputs.geo = Arc::clone(&installed);
            }
            Ok(())
        };
        let objection = move |old: &Snapshot, new: &Snapshot| judge.judge(old, new, guard?);
        match (live.update_unless(change, objection).await, guard) {
            (Err(refusal), Some(guard)) if refusal.is_objection => {
                live.reports.clear_warning(SUBJECT);
                let ledger = Arc::clone(ledger);
                return blocking(move || ledger.hold(version, refusal.to_string(), guard)).await;
            }
            (outcome, _) => outcome?,
        }
    }
    let ledger = Arc::clone(ledger);
    let conclude = move || {
        let (context, entered) = (&ledger.context, ledger.live());
        let is_entered = |it: &Snapshot| entered == Some(geo_version(&it.inputs.geo));
        // A start or a reload has read the files itself, and only the copies tell what they replaced.
        if entered.is_some() && !is_entered(&before) {
            before = with_copies(&before, context).map_or(before, Arc::new);
        }
        let entered = ledger.enter(Some(&*before).filter(|it| is_entered(it)), is_accepted);
        found.store(&paths, context)?;
        found.post(&context.live.reports);
        entered.context("it is in effect, but cannot be stored yet")
    };
    blocking(conclude).await
}

/// The same table, but with the stored copies of the databases. Blocks.
fn with_copies(snapshot: &Snapshot, context: &Context) -> Option<Snapshot> {
    let copy = |path: &PathBuf| {
        let copy = Content::stored(&context.store, path, &context.live.reports)?;
        Some((path.clone(), Ok(copy)))
    };
    let copies: Option<Files> = snapshot.config.geo.databases.iter().map(copy).collect();
    let mut draft = Draft::clone(snapshot);
    draft.inputs.geo = Found::gather(copies?, |_| None).geo;
    snapshot.next(draft).ok()
}

type Files = Vec<(PathBuf, anyhow::Result<Content>)>;

fn read_files(paths: &[PathBuf]) -> Files {
    let read = |path: &PathBuf| (path.clone(), Content::of_file(path));
    paths.iter().map(read).collect()
}

impl Found {
    fn gather(files: Files, copy: impl Fn(&Path) -> Option<Content>) -> Self {
        let (mut databases, mut contents, mut faults) = (Vec::new(), Vec::new(), Vec::new());
        for (path, file) in files {
            let parse = |content: Content| {
                let database = Database::read(&path, &content.label.version, content.bytes.clone());
                anyhow::Ok((database?, content))
            };
            let read = file.and_then(parse).map(Some).unwrap_or_else(|cause| {
                let copy = copy(&path).and_then(|copy| parse(copy).ok());
                let instead = match copy {
                    Some(_) => "its last good copy serves",
                    None => "it is left out",
                };
                faults.push((cause, instead));
                copy
            });
            if let Some((database, content)) = read {
                databases.push(database);
                contents.push((path, content));
            }
        }
        Self {
            geo: Arc::new(Geo::merge(databases)),
            contents,
            faults,
        }
    }

    /// With the stored copy of each database that has one.
    fn reverted(mut self, store: &Store, reports: &Reports) -> Self {
        let mut is_changed = false;
        for (path, content) in &mut self.contents {
            let copy = Content::stored(store, path, reports);
            if let Some(copy) = copy.filter(|copy| copy.label.version != content.label.version) {
                (*content, is_changed) = (copy, true);
            }
        }
        if !is_changed {
            return self;
        }
        let files = self.contents.into_iter().map(|(path, it)| (path, Ok(it)));
        Self {
            faults: self.faults,
            ..Self::gather(files.collect(), |_| None)
        }
    }

    /// What a start would find. It fails rather than lose a database that is in use.
    fn after(in_use: Arc<Geo>, paths: &[PathBuf], context: &Context) -> anyhow::Result<Self> {
        let files = read_files(paths);
        let is_in_use = |path: &Path, it: &Content| in_use.version(path) == Some(&it.label.version);
        let is_same = |(path, file): &(PathBuf, anyhow::Result<Content>)| {
            file.as_ref().is_ok_and(|file| is_in_use(path, file))
        };
        if files.iter().all(is_same) {
            let contents = (files.into_iter()).filter_map(|(path, file)| Some((path, file.ok()?)));
            return Ok(Self {
                contents: contents.collect(),
                geo: in_use,
                faults: Vec::new(),
            });
        }
        let found = Self::gather(files, |path| {
            let copy = Content::stored(&context.store, path, &context.live.reports);
            copy.filter(|copy| is_in_use(path, copy))
        });
        let is_lost =
            |path: &PathBuf| in_use.version(path).is_some() && found.geo.version(path).is_none();
        let causes = found.faults.iter().map(|(cause, _)| format!("{cause:#}"));
        let causes: Vec<_> = causes.collect();
        ensure!(!paths.iter().any(is_lost), "{}", causes.join("; "));
        Ok(found)
    }

    /// Blocks.
    fn store(&self, paths: &[PathBuf], context: &Context) -> anyhow::Result<()> {
        let (store, _disk) = (&context.store, context.disk.blocking_lock());
        // A follower that a reload has ended must not remove its successor's copies.
        if context.live.current().config.geo.databases != paths {
            return Ok(());
        }
        for (path, Content { label, bytes }) in &self.contents {
            let old = Content::stored(store, path, &context.live.reports);
            if old.is_none_or(|old| old.label.version != label.version) {
                store.write(COPIES, &record_name(path), label, bytes)?;
            }
        }
        let names: Vec<_> = paths.iter().map(|path| record_name(path)).collect();
        store.retain(COPIES, &names);
        Ok(())
    }

    fn post(&self, reports: &Reports) {
        let describe = |(cause, instead): &(anyhow::Error, &str)| {
            format!("a geo database is not used: {cause:#}; {instead}")
        };
        let faults: Vec<_> = self.faults.iter().map(describe).collect();
        for (subject, warnings) in [(SUBJECT, &faults[..]), ("geo content", self.geo.warnings())] {
            match warnings {
                [] => reports.clear_warning(subject),
                warnings => reports.warn(subject, warnings.join("; ")),
            }
        }
        let databases = self.geo.versions.iter().map(|(path, version)| GeoDatabase {
            path: path.display().to_string(),
            version: Some(version.clone()),
        });
        reports.report(|it| it.geo.set(databases.collect()));
    }
}

impl Content {
    fn of_file(path: &Path) -> anyhow::Result<Self> {
        let bytes = read_bytes(path).with_context(|| Database::unreadable(path))?;
        let label = Label {
            path: path.display().to_string(),
            version: version_of(&bytes),
        };
        Ok(Self { label, bytes })
    }

    fn stored(store: &Store, path: &Path, reports: &Reports) -> Option<Self> {
        let record = store.read(COPIES, &record_name(path), reports)?;
        Some(Self {
            label: record.meta,
            bytes: record.body,
        })
    }
}

/// A path may be longer than a file's name can be.
fn record_name(path: &Path) -> String {
    version_of(path.as_os_str().as_encoded_bytes())
}
