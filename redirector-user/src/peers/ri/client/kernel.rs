//! Installs the DNS answers for our own clients where XDP finds them.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use redirector_cdni::base::prefix::Prefix;
use redirector_datapath::{CacheEntry, Said};
use redirector_routing::table::Offer;

use super::cache::{Entry, Mirror};
use crate::{
    live::{Live, state::unix_now},
    peers::ri::model::{Answer, Question, Request},
};

/// A signature has at least five days left when it is used, and four may be spent in a resolver.
const SIGNED_LIFETIME: Duration = Duration::from_secs(24 * 3600);

pub struct Kernel {
    pub live: Arc<Live>,
    pub offer: Offer,
}

impl Mirror for Kernel {
    fn set(&self, request: &Request, scope: Prefix, entry: &Entry) {
        for key in self.keys(request, scope) {
            // Userspace answers what is not installed, as when the kernel's cache is full.
            if self.install(&key, request, entry).is_none() {
                self.live.fast_path.uncache(&key);
            }
        }
    }

    fn remove(&self, request: &Request, scope: Prefix) {
        (self.keys(request, scope)).for_each(|key| self.live.fast_path.uncache(&key));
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
            said.lifetime = said.lifetime.min(SIGNED_LIFETIME);
        }
        self.live.fast_path.cache(key, &said).ok()
    }
}
