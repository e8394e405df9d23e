//! Applies a changed configuration, whole or not at all.

use std::sync::Arc;

use redirector_routing::config::Config;
use serde::{Deserialize, Serialize};

use super::{Agent, load};
use crate::{
    inputs::sources::{self, Purpose},
    live::Draft,
    operate::status::TableSize,
    servers::{dns, http, peering},
};

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub struct Reloaded {
    pub table: TableSize,
    /// Keys that changed, but keep their old values until a restart.
    pub needs_restart: Vec<String>,
    pub warnings: Vec<String>,
}

impl Agent {
    /// Returns once the new table answers.
    pub(super) async fn reload(&self) -> anyhow::Result<Reloaded> {
        let _alone = self.reloading.lock().await;
        let reports = &self.live.reports;
        let applied = self.announcing_reload(self.apply_configuration()).await;
        let needs_restart = applied.inspect_err(|cause| {
            reports.warn(
                "reload",
                format!(
                    "the last reload was refused, and the configuration before it stays: {cause:#}"
                ),
            );
        })?;
        reports.clear_warning("reload");
        match &needs_restart[..] {
            [] => reports.clear_warning("restart"),
            keys => reports.warn(
                "restart",
                format!("a restart is needed to apply {}", keys.join(", ")),
            ),
        }
        let snapshot = self.live.snapshot();
        let table = TableSize::of(&snapshot.table, snapshot.generation);
        tracing::info!("reloaded: {table}");
        Ok(Reloaded {
            table,
            needs_restart: needs_restart.into_iter().map(str::to_owned).collect(),
            warnings: crate::operate::status::warnings(&self.live),
        })
    }

    async fn apply_configuration(&self) -> anyhow::Result<Vec<&'static str>> {
        let (running, live) = (Arc::clone(&self.started_with), Arc::clone(&self.live));
        let read = move || {
            let mut config = Config::load(&running.path)?;
            let keys = keep_until_restart(&running, &mut config);
            let Draft { config, zones, .. } = Draft::new(config)?;
            let before = Draft::clone(&live.snapshot());
            let zones = zones.with_transfers(&config, before.zones.transfers())?;
            let mut read = Draft {
                config,
                zones,
                ..before.clone()
            };
            load::inputs(&mut read, &live.reports, Purpose::Reload)?;
            anyhow::Ok((before, read, keys))
        };
        let (before, read, keys) = self.live.prepare(read).await?;
        let change = move |draft: &mut Draft| load::merge(draft, &before, &read);
        self.live.update(change).await?;
        self.sources.catch_up().await;
        Ok(keys)
    }
}

/// Names the keys that cannot change, and restores those that more than a listener reads.
fn keep_until_restart(running: &Config, new: &mut Config) -> Vec<&'static str> {
    let parts = [
        sources::restart_keys,
        dns::restart_keys,
        http::restart_keys,
        peering::restart_keys,
    ];
    let mut keys: Vec<_> = parts
        .iter()
        .flat_map(|changed| changed(running, new))
        .collect();
    keys.extend((running.xdp.pin_dir != new.xdp.pin_dir).then_some("xdp.pin-dir"));
    keys.extend((running.admin != new.admin).then_some("admin.listen"));
    new.state_dir.clone_from(&running.state_dir);
    new.fleet.clone_from(&running.fleet);
    new.dns.listen.clone_from(&running.dns.listen);
    keys
}
