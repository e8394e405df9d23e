//! Installs the DNS answers for our own clients where XDP finds them.

use std::{sync::Arc, time::Instant};

use redirector_cdni::base::prefix::Prefix;
use redirector_datapath::{CacheEntry, FastPath};
use redirector_routing::table::Offer;

use super::cache::{Entry, Mirror};
use crate::peers::ri::model::{Answer, Question, Request};

pub struct Kernel {
    pub fast_path: Arc<FastPath>,
    pub offer: Offer,
}

impl Mirror for Kernel {
    fn set(&self, request: &Request, scope: Prefix, entry: &Entry) {
        let Some(key) = self.key(request, scope) else {
            return;
        };
        // XDP matches the client's address alone, and cannot move on to the next dCDN.
        let is_installed = match (entry.outcome.as_deref(), entry.only_for) {
            (Ok(Answer::Dns { targets, ttl }), None) => {
                let lifetime = entry.expires.saturating_duration_since(Instant::now());
                let targets = request.question.fitting(targets);
                self.fast_path.cache(&key, &targets, *ttl, lifetime).is_ok()
            }
            _ => false,
        };
        // Userspace answers what is not installed, as when the kernel's cache is full.
        if !is_installed {
            self.fast_path.uncache(&key);
        }
    }

    fn remove(&self, request: &Request, scope: Prefix) {
        if let Some(key) = self.key(request, scope) {
            self.fast_path.uncache(&key);
        }
    }
}

impl Kernel {
    fn key<'a>(&'a self, request: &'a Request, scope: Prefix) -> Option<CacheEntry<'a>> {
        match &request.question {
            Question::Dns { name, qtype, .. } if request.cdn_path.is_empty() => Some(CacheEntry {
                offer: &self.offer,
                name,
                asked: *qtype,
                scope,
            }),
            _ => None,
        }
    }
}
