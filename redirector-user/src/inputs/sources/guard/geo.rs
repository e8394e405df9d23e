//! The guard on the geo databases, which are judged by what they do to each dCDN's coverage.

use std::{
    collections::BTreeMap,
    sync::{Arc, Mutex},
    time::Duration,
};

use redirector_cdni::{
    base::lock,
    fci::{Advertisement, Footprint},
};
use redirector_routing::{config::guard::Guard, geo::Geo, guard::Window, reach::Offered};
use serde::{Deserialize, Serialize};

use super::book::Alarm;
use crate::{
    inputs::sources::{context::Context, raw::version_of},
    live::{
        Snapshot,
        reports::{GuardReport, HeldReport},
        state::{Kind, unix_now},
    },
};

const GEO_HISTORY: Kind = Kind::new("geo-history", 1);
const RECORD: &str = "all";
const SUBJECT: &str = "geo guard";
/// How soon an alarm's end is noticed.
const PATROL: Duration = Duration::from_secs(10);

/// Its calls block, unless they are async.
pub struct GeoLedger {
    pub context: Arc<Context>,
    /// Held from reading the files until the outcome is in force.
    pub gate: tokio::sync::Mutex<()>,
    book: Mutex<Book>,
}

#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
struct Book {
    live: Option<String>,
    /// By dCDN.
    windows: BTreeMap<String, Window>,
    /// With the guard that held it. Its bytes are those of the files.
    held: Option<(HeldReport, String)>,
    alarm: Option<Alarm>,
}

/// One name for the versions of all its databases.
pub fn geo_version(geo: &Geo) -> String {
    let versions: String = geo.versions.iter().map(|(_, it)| it.as_str()).collect();
    match geo.versions.len() {
        1 => versions,
        _ => version_of(versions.as_bytes()),
    }
}

impl GeoLedger {
    pub fn open(context: &Arc<Context>) -> Arc<Self> {
        let stored = (context.store).read(GEO_HISTORY, RECORD, &context.live.reports);
        let ledger = Arc::new(Self {
            context: Arc::clone(context),
            gate: tokio::sync::Mutex::default(),
            book: Mutex::new(stored.map(|record| record.meta).unwrap_or_default()),
        });
        ledger.post();
        ledger
    }

    /// The version that was entered last.
    pub fn live(&self) -> Option<String> {
        lock(&self.book).live.clone()
    }

    pub fn report(&self) -> GuardReport {
        let book = lock(&self.book);
        GuardReport {
            held: book.held.clone().map(|(held, _)| held),
            rolled_back: None,
            exceeded: book
                .alarm
                .as_ref()
                .and_then(|alarm| alarm.standing(unix_now())),
        }
    }

    /// Time alone ends no hold, so that a restart does not.
    pub fn holds(&self, version: &str, guard: Guard) -> bool {
        let is_it = |(held, limits): &(HeldReport, String)| {
            held.version == version && *limits == guard.to_string()
        };
        lock(&self.book).held.as_ref().is_some_and(is_it)
    }

    /// Why the step from one table to the next is beyond the limits. First databases never are.
    pub fn judge(&self, old: &Snapshot, new: &Snapshot, guard: Guard) -> Option<String> {
        old.inputs.geo.versions.first()?;
        self.steps(old, new).find_map(|(name, window, next)| {
            let breach = window.judge(&next.by_host, guard, unix_now())?;
            Some(format!("for dCDN {name}, {breach}"))
        })
    }

    pub fn hold(&self, version: String, reason: String, guard: Guard) -> anyhow::Result<()> {
        let held = HeldReport {
            version,
            time: unix_now(),
            reason,
        };
        lock(&self.book).held = Some((held, guard.to_string()));
        self.store(false)
    }

    /// Notes that the files hold the databases that are in the table. `before` has the ones before.
    pub fn enter(&self, before: Option<&Snapshot>, is_accepted: bool) -> anyhow::Result<()> {
        let after = self.context.live.snapshot();
        let (version, mut book) = (geo_version(&after.inputs.geo), lock(&self.book).clone());
        let is_new = book.live.as_ref() != Some(&version);
        let is_unused = book.live.is_none() && after.inputs.geo.versions.is_empty();
        if is_unused || !(is_new || is_accepted || book.held.is_some()) {
            self.post();
            return Ok(());
        }
        if is_new || is_accepted {
            (book.windows, book.alarm) = Default::default();
        }
        if let Some(before) = before.filter(|_| is_new && !is_accepted) {
            let guard = after.config.geo.guard.unwrap_or_default();
            let (reason, time) = (self.judge(before, &after, guard), unix_now());
            book.alarm = reason.map(|reason| Alarm { reason, time });
            for (name, window, next) in self.steps(before, &after) {
                (book.windows).insert(name.clone(), window.advanced(&next.by_host, time));
            }
        }
        (book.live, book.held) = (Some(version), None);
        *lock(&self.book) = book;
        self.store(is_accepted)
    }

    /// Keeps the report current, until it is cancelled.
    pub async fn patrol(&self) {
        loop {
            tokio::time::sleep(PATROL).await;
            self.post();
        }
    }

    /// Each dCDN that names places, with its window in the old table and its offer in the new.
    fn steps<'s>(
        &'s self,
        old: &'s Snapshot,
        new: &'s Snapshot,
    ) -> impl Iterator<Item = (&'s String, Window, Arc<Offered>)> {
        new.inputs.dcdns.iter().filter_map(|(name, state)| {
            state
                .advertisement
                .as_deref()
                .filter(|it| names_places(it))?;
            let (before, next) = (old.offered(name)?, new.offered(name)?);
            let window = lock(&self.book).windows.get(name).cloned();
            Some((
                name,
                window.unwrap_or_default().rescaled(&before.by_host),
                next,
            ))
        })
    }

    fn store(&self, is_urgent: bool) -> anyhow::Result<()> {
        self.post();
        let (_disk, store) = (self.context.disk.blocking_lock(), &self.context.store);
        let book = lock(&self.book).clone();
        match is_urgent {
            true => store.write_now(GEO_HISTORY.vital(), RECORD, &book, &[]),
            false => store.write(GEO_HISTORY, RECORD, &book, &[]),
        }
    }

    fn post(&self) {
        let (live, report) = (&self.context.live, self.report());
        let held = report.holds().pop();
        let exceeded =
            (report.exceeded.as_ref()).map(|it| format!("a change is live although {it}"));
        match held.or(exceeded) {
            Some(note) => {
                let warning = format!(
                    "geo databases: {note}; run `redirector accept --geo` if that is right, or else put the old files back"
                );
                live.reports.warn(SUBJECT, warning);
            }
            None => live.reports.clear_warning(SUBJECT),
        }
        let report = (!live.current().config.geo.databases.is_empty()).then_some(report);
        live.reports.report(|it| {
            if report.is_some() || it.geo_guard.get().is_some() {
                it.geo_guard = report.into();
            }
        });
    }
}

fn names_places(advertisement: &Advertisement) -> bool {
    fn any(footprints: &[Footprint]) -> bool {
        footprints.iter().any(|footprint| match footprint {
            Footprint::Places(_) => true,
            Footprint::Union(members) => any(members),
            _ => false,
        })
    }
    let targets = advertisement
        .redirect_targets
        .iter()
        .map(|it| &it.footprints);
    let modes = advertisement
        .redirection_modes
        .iter()
        .map(|it| &it.footprints);
    let protocols = advertisement
        .delivery_protocols
        .iter()
        .map(|it| &it.footprints);
    targets.chain(modes).chain(protocols).any(|list| any(list))
}
