//! Takes in each dCDN's capability information, stores it, and restrains the dCDN by it.

use std::{
    collections::BTreeMap,
    path::Path,
    sync::{Arc, Weak},
    time::{Duration, SystemTime},
};

use http::StatusCode;
use redirector_cdni::base::lock;
use redirector_routing::{
    compiler::Restraint,
    config::{Config, dcdn::Dcdn},
    geo::{
        Geo,
        names::{self, Resolved},
    },
};
use serde::{Deserialize, Serialize};
use tokio::{task::spawn_blocking, time::sleep};

use super::{
    Capabilities, DEFAULT_INTERVAL, JSON, MAX_BODY, TICK,
    report::{Report, everywhere},
};
use crate::{
    inputs::sources::{Purpose, read_geo_again},
    live::{
        Draft, Reports, Snapshot,
        reports::CapReport,
        state::{Kind, Moment, Store},
    },
    transport::{
        client::{self, Client, poll::Schedule},
        server::{Connection, Request, Response, read_body, text},
    },
};

/// Names our restraints.
const PART: &str = "cap";
const RECORD: Kind = Kind::new("cap", 1);

#[derive(Clone)]
pub struct LastReport {
    report: Report,
    received: Moment,
    /// Its coverage, with the databases that resolved it.
    resolved: Option<(Weak<Geo>, Arc<Resolved>)>,
}

#[derive(Serialize, Deserialize)]
struct Meta {
    received: SystemTime,
}

/// Applies the stored reports, so that the first table already heeds them.
pub fn load(draft: &mut Draft, reports: &Reports, purpose: Purpose) {
    if !matches!(purpose, Purpose::Start | Purpose::Offline) {
        return;
    }
    let config = Arc::clone(&draft.config);
    for (name, mut last) in stored(&config, reports) {
        last.resolve(&config, &draft.inputs.geo);
        let restraints = config.dcdn(&name).map(|dcdn| last.restraints(dcdn));
        set(draft, &name, restraints.unwrap_or_default());
    }
}

pub fn stored(config: &Config, reports: &Reports) -> BTreeMap<String, LastReport> {
    let store = Store::read_only(&config.state_dir);
    let read = |dcdn: &Arc<Dcdn>| {
        dcdn.cap.as_ref()?;
        let record = store.read::<Meta>(RECORD, &dcdn.name, reports)?;
        let last = LastReport {
            report: Report::parse(&record.body).ok()?,
            received: Moment::of(record.meta.received),
            resolved: None,
        };
        Some((dcdn.name.clone(), last))
    };
    config.dcdns.iter().filter_map(read).collect()
}

fn set(draft: &mut Draft, dcdn: &str, restraints: Vec<Restraint>) {
    let all = &mut draft.inputs.dcdn(dcdn).restraints;
    match restraints.is_empty() {
        true => all.remove(PART),
        false => all.insert(PART, restraints),
    };
}

impl Capabilities {
    /// `POST /CdniCapReport`. Answers 200 once the report is live.
    pub async fn serve_report(
        self: &Arc<Self>,
        dcdn: &str,
        request: Request,
        connection: &Connection,
    ) -> Response {
        let config = Arc::clone(&self.live.current().config);
        if !(config.dcdn(dcdn).and_then(|it| it.cap.as_ref())).is_some_and(|cap| cap.push) {
            return text(
                StatusCode::FORBIDDEN,
                "reports are not taken from this dCDN",
            );
        }
        let body = match read_body(request.into_body(), MAX_BODY, connection).await {
            Ok(body) => body,
            Err(error) => return error.into(),
        };
        match connection.excusing(self.take(dcdn, body)).await {
            Ok(()) => text(StatusCode::OK, "the report is live"),
            Err(cause) => text(StatusCode::BAD_REQUEST, cause),
        }
    }

    pub(super) async fn keep_querying(self: Arc<Self>, dcdn: Arc<Dcdn>) {
        let Some(cap) = &dcdn.cap else { return };
        let Some(url) = &cap.url else { return };
        let interval = cap.interval.unwrap_or(DEFAULT_INTERVAL).0;
        let client = Client::new(url, &dcdn.access());
        let mut schedule = Schedule::every(interval);
        loop {
            let fetch = async {
                let get = client::Request::get(url.clone()).accept(JSON);
                client.send(get).await?.success()?.bytes(MAX_BODY).await
            };
            let wait = match fetch.await {
                Ok(body) => {
                    // A refusal is in the status.
                    let _ = self.take(&dcdn.name, body).await;
                    schedule.succeeded(None)
                }
                Err(cause) => {
                    lock(&self.errors).insert(dcdn.name.clone(), cause.to_string());
                    schedule.failed(&cause.into())
                }
            };
            sleep(wait).await;
        }
    }

    /// A report that is refused leaves the last good one.
    async fn take(self: &Arc<Self>, dcdn: &str, body: Vec<u8>) -> Result<(), String> {
        // Locked first, so that a peer that hangs up cannot pile up tasks.
        let mut all = Arc::clone(&self.last).lock_owned().await;
        let (this, dcdn) = (Arc::clone(self), dcdn.to_owned());
        // A task of its own, so that it cannot be left live but not stored.
        let task = tokio::spawn(async move {
            let taken = this.replace(&mut all, &dcdn, body).await;
            let taken = taken.map_err(|cause| format!("the report is refused: {cause}"));
            match &taken {
                Ok(()) => lock(&this.errors).remove(&dcdn),
                Err(cause) => lock(&this.errors).insert(dcdn.clone(), cause.clone()),
            };
            this.show(&dcdn, all.get(&dcdn));
            taken
        });
        task.await.map_err(|cause| cause.to_string())?
    }

    async fn replace(
        &self,
        all: &mut BTreeMap<String, LastReport>,
        dcdn: &str,
        body: Vec<u8>,
    ) -> Result<(), String> {
        let (report, received) = (Report::parse(&body)?, SystemTime::now());
        let alike = (all.get(dcdn)).filter(|old| old.report.coverage == report.coverage);
        let mut last = LastReport {
            resolved: alike.and_then(|old| old.resolved.clone()),
            report,
            received: Moment::of(received),
        };
        let snapshot = self.live.snapshot();
        self.apply(&snapshot, dcdn, Some(&mut last)).await?;
        all.insert(dcdn.to_owned(), last);
        let (store, name) = (Store::new(&snapshot.config.state_dir), dcdn.to_owned());
        let write = move || store.write(RECORD, &name, &Meta { received }, &body);
        let subject = format!("cap store {dcdn}");
        match spawn_blocking(write).await {
            Ok(Err(cause)) => self
                .live
                .reports
                .warn(&subject, format!("dCDN {dcdn}: {cause:#}")),
            _ => self.live.reports.clear_warning(&subject),
        }
        Ok(())
    }

    /// Follows reloads, geo databases and the age of the reports.
    pub(super) async fn keep_applied(self: Arc<Self>) {
        let mut shown = Vec::new();
        loop {
            let mut all = self.last.lock().await;
            let snapshot = self.live.snapshot();
            let with_cap = snapshot.config.dcdns.iter().filter(|it| it.cap.is_some());
            let names: Vec<_> = with_cap.map(|dcdn| dcdn.name.clone()).collect();
            all.retain(|name, _| names.contains(name));
            lock(&self.errors).retain(|name, _| names.contains(name));
            shown.retain(|name| !names.contains(name));
            let mut wait = TICK;
            for name in names.iter().chain(&shown) {
                if let Err(cause) = self.apply(&snapshot, name, all.get_mut(name)).await {
                    tracing::warn!("cannot apply the capability information of {name}: {cause}");
                    wait = Duration::from_secs(5);
                }
                self.show(name, all.get(name));
            }
            for name in std::mem::replace(&mut shown, names) {
                self.live.reports.report_dcdn(&name, |it| it.cap.withdraw());
            }
            drop((all, snapshot));
            sleep(wait).await;
        }
    }

    async fn apply(
        &self,
        snapshot: &Arc<Snapshot>,
        name: &str,
        last: Option<&mut LastReport>,
    ) -> Result<(), String> {
        let mut wanted = Vec::new();
        if let Some((last, dcdn)) = last.zip(snapshot.config.dcdn(name)) {
            if !last.is_resolved(&snapshot.inputs.geo) {
                let (mut copy, snapshot) = (last.clone(), Arc::clone(snapshot));
                let resolve = move || {
                    copy.resolve(&snapshot.config, &snapshot.inputs.geo);
                    copy
                };
                *last = (spawn_blocking(resolve).await).map_err(|cause| cause.to_string())?;
            }
            wanted = last.restraints(dcdn);
        }
        let state = snapshot.inputs.dcdns.get(name);
        let current = state.and_then(|state| state.restraints.get(PART));
        if current.map_or(&[][..], Vec::as_slice) == wanted {
            return Ok(());
        }
        let name = name.to_owned();
        let update = self
            .live
            .update(move |draft| set(draft, &name, wanted.clone()));
        update.await.map_err(|refusal| refusal.to_string())
    }

    fn show(&self, dcdn: &str, last: Option<&LastReport>) {
        let reports = &self.live.reports;
        let received = last.map(|it| {
            let time = SystemTime::UNIX_EPOCH + Duration::from_secs(it.received.seconds());
            humantime::format_rfc3339_seconds(time).to_string()
        });
        let status = CapReport {
            updated: received,
            in_service: last.map(|last| last.report.in_service),
            error: lock(&self.errors).get(dcdn).cloned(),
        };
        reports.report_dcdn(dcdn, |it| it.cap.set(status));
        let subject = format!("cap coverage {dcdn}");
        match last.and_then(|last| last.resolved.as_ref()?.1.warning.as_ref()) {
            Some(warning) => reports.warn(&subject, format!("dCDN {dcdn}: its coverage {warning}")),
            None => reports.clear_warning(&subject),
        }
    }
}

impl LastReport {
    fn is_resolved(&self, geo: &Arc<Geo>) -> bool {
        let is_current = |(by, _): &(Weak<Geo>, _)| by.as_ptr() == Arc::as_ptr(geo);
        self.report.coverage.is_none() || self.resolved.as_ref().is_some_and(is_current)
    }

    /// This may read the databases, and blocks.
    fn resolve(&mut self, config: &Config, geo: &Arc<Geo>) {
        let read = |path: &Path| read_geo_again(config, geo, path);
        let resolve = |areas| Arc::new(names::resolve(areas, geo, read));
        let resolved = self.report.coverage.as_deref().map(resolve);
        self.resolved = resolved.map(|resolved| (Arc::downgrade(geo), resolved));
    }

    fn restraints(&self, dcdn: &Dcdn) -> Vec<Restraint> {
        let covered = self.resolved.as_ref().map(|(_, it)| &it.footprint);
        let mut restraints = self.report.restraints(covered);
        let max_age = dcdn.cap.as_ref().and_then(|cap| cap.max_age);
        if max_age.is_some_and(|max| self.received.age() > max.0) {
            let reason = "its capability information is older than `cap.max-age`";
            restraints.push(everywhere(reason, 0));
        }
        restraints
    }
}
