//! Installs the DNS answers for our own clients where XDP finds them.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use redirector_cdni::base::prefix::Prefix;
use redirector_datapath::{CacheEntry, Said};
use redirector_routing::table::Offer;
use tokio::{
    sync::Notify,
    task::spawn_blocking,
    time::{sleep, timeout},
};

use super::cache::{Entry, Mirror};
use crate::{
    live::{Live, state::unix_now},
    peers::ri::model::{Answer, Question, Request},
};

/// The index drops entries ahead of their expiry, and must not fall further behind than this.
const LONGEST_PAUSE: Duration = Duration::from_millis(500);
const SHORTEST_PAUSE: Duration = Duration::from_millis(20);

/// Keeps the kernel's index of the cache up to date, in about a fifth of one core at most.
pub async fn keep_indexed(live: Arc<Live>, changed: Arc<Notify>) {
    loop {
        let _ = timeout(LONGEST_PAUSE, changed.notified()).await;
        if live.current().config.dcdns.iter().all(|it| it.ri.is_none()) {
            continue;
        }
        let (started, fast_path) = (Instant::now(), Arc::clone(&live.fast_path));
        if let Ok(Err(cause)) = spawn_blocking(move || fast_path.index_cache()).await {
            tracing::warn!(
                "XDP answers from only part of the recursive cache: {cause:#}; lower ri.max-cached"
            );
        }
        sleep((4 * started.elapsed()).clamp(SHORTEST_PAUSE, LONGEST_PAUSE)).await;
    }
}

pub struct Kernel {
    pub live: Arc<Live>,
    pub offer: Offer,
    /// Wakes [`keep_indexed`].
    pub changed: Arc<Notify>,
}

impl Mirror for Kernel {
    fn set(&self, request: &Request, scope: Prefix, entry: &Entry) {
        for key in self.keys(request, scope) {
            if self.install(&key, request, entry).is_none() {
                self.live.fast_path.cache(&key, None);
            }
            self.changed.notify_one();
        }
    }

    fn remove(&self, request: &Request, scope: Prefix) {
        for key in self.keys(request, scope) {
            self.live.fast_path.cache(&key, None);
            self.changed.notify_one();
        }
    }

    fn superseded(&self, request: &Request) {
        if self.keys(request, Prefix::ALL).next().is_some() {
            self.live.fast_path.supersede_cached();
            self.changed.notify_one();
        }
    }
}

impl Kernel {
    fn keys<'a>(
        &'a self,
        request: &'a Request,
        scope: Prefix,
    ) -> impl Iterator<Item = CacheEntry<'a>> {
        let key = move |is_signed| match &request.question {
            Question::Dns { name, qtype, .. } if request.cdn_path.is_empty() => Some(CacheEntry {
                offer: &self.offer,
                name,
                asked: *qtype,
                scope,
                is_signed,
            }),
            _ => None,
        };
        [false, true].into_iter().filter_map(key)
    }

    fn install(&self, key: &CacheEntry, request: &Request, entry: &Entry) -> Option<()> {
        // XDP matches the client's address alone, and cannot move on to the next dCDN.
        let (Ok(Answer::Dns { targets, ttl }), None) = (entry.outcome.as_deref(), entry.only_for)
        else {
            return None;
        };
        let mut said = Said {
            targets: &request.question.fitting(targets),
            ttl: *ttl,
            lifetime: entry.expires.saturating_duration_since(Instant::now()),
            signatures: None,
        };
        let (snapshot, signatures);
        if key.is_signed {
            snapshot = self.live.current();
            let zone = snapshot.table.signed.holding(key.name.wire())?;
            signatures = zone
                .sign_recursive(key.name, (said.targets, *ttl), unix_now())
                .ok()?;
            said.signatures = Some((zone, &signatures));
        }
        self.live.fast_path.cache(key, Some(&said));
        Some(())
    }
}
