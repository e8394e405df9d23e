//! Follows the folders of key files.

use std::{
    path::{Path, PathBuf},
    sync::Arc,
    time::Duration,
};

use prometheus_client::metrics::{family::Family, gauge::Gauge};
use redirector_cdni::base::name::Name;
use redirector_routing::{
    config::Config,
    keys::{self, Keys},
    zone::Zones,
};
use tokio::{task::spawn_blocking, time::timeout};

use crate::{
    live::{Draft, Live, Tasks},
    transport::Watch,
};

/// Keys may be refused for a reason that passes: a time, or the number of signatures.
const RETRY: Duration = Duration::from_secs(60);

/// One zone's folder, until the next reload.
struct Follower {
    live: Arc<Live>,
    config: Arc<Config>,
    apex: Name,
    folder: PathBuf,
    is_refused: Gauge,
}

pub async fn follow(live: Arc<Live>) {
    let refused = Family::<[(&'static str, String); 1], Gauge>::default();
    let help = "Whether a signed zone's key files cannot be used as they are";
    live.register("dnssec_keys_refused", help, refused.clone());
    let mut tasks = Tasks::<Name>::default();
    loop {
        let config = Arc::clone(&live.current().config);
        for zone in &config.zones {
            let Some(dnssec) = &zone.dnssec else { continue };
            let follower = Follower {
                live: Arc::clone(&live),
                config: Arc::clone(&config),
                apex: zone.name.clone(),
                folder: dnssec.keys.clone(),
                is_refused: refused.get_or_create_owned(&[("zone", zone.name.to_string())]),
            };
            tasks.start(zone.name.clone(), follower.run());
        }
        live.reloaded(&config).await;
        // All start afresh, as the reload may have read a folder before its follower did.
        tasks.stop(|_| true).await;
        refused.clear();
        for zone in &config.zones {
            live.reports.clear_warning(&subject(&zone.name));
        }
    }
}

/// Of the keys that are in use.
pub fn warnings(zones: &Zones, now: u64) -> impl Iterator<Item = String> {
    zones.keys.values().flat_map(move |keys| keys.warnings(now))
}

fn subject(apex: &Name) -> String {
    format!("zone {apex} keys")
}

impl Follower {
    async fn run(self) {
        let (reports, apex) = (&self.live.reports, &self.apex);
        loop {
            let (folder, zone) = (self.folder.clone(), apex.clone());
            let Ok((mut watch, read)) = spawn_blocking(move || read(&folder, &zone)).await else {
                return;
            };
            let outcome = async { self.install(read?).await }.await;
            self.is_refused.set(outcome.is_err().into());
            if let Err(cause) = outcome {
                let warning = format!(
                    "{apex} is still signed with its last good keys, but a restart may fail: {cause:#}"
                );
                reports.warn(&subject(apex), warning);
                let _ = timeout(RETRY, watch.changed()).await;
            } else {
                reports.clear_warning(&subject(apex));
                watch.changed().await;
            }
        }
    }

    async fn install(&self, keys: Keys) -> anyhow::Result<()> {
        let (keys, apex) = (Arc::new(keys), self.apex.clone());
        if self.live.current().zones.keys.get(&apex) == Some(&keys) {
            return Ok(());
        }
        let config = Arc::clone(&self.config);
        let change = move |draft: &mut Draft| {
            if Arc::ptr_eq(&draft.config, &config) {
                let zones = Arc::make_mut(&mut draft.zones);
                zones.keys.insert(apex.clone(), Arc::clone(&keys));
            }
        };
        self.live.update(change).await?;
        tracing::info!("the keys of {} have changed", self.apex);
        Ok(())
    }
}

/// The watch covers each file that was read.
fn read(folder: &Path, zone: &Name) -> (Watch, anyhow::Result<Keys>) {
    loop {
        let paths = keys::paths(folder, zone);
        let (watch, read) = (Watch::new(paths.clone()), Keys::load(folder, zone));
        if keys::paths(folder, zone) == paths {
            return (watch, read);
        }
    }
}
