//! One dCDN's replies (RFC 7975 §4.6).
//!
//! The prefixes of a request are kept disjoint: a new reply takes its scope out of the older ones.
//! So the newest wins here and in the kernel's longest-prefix match alike, and each prefix is a true
//! ECS scope.

use std::{
    collections::{BTreeMap, HashMap},
    sync::Arc,
    time::{Duration, Instant},
};

use redirector_cdni::base::prefix::Prefix;

use crate::peers::ri::model::{Answer, Asker, Outcome, Request};

/// An entry counts once more for each of these, which bounds the memory.
const ENTRY_BYTES: usize = 1024;
/// An older reply that would break into more pieces is forgotten instead.
const MAX_PIECES: u8 = 32;
/// How often a hit writes the entry to the kernel again, which may have been full.
const REINSTALL: Duration = Duration::from_secs(1);

/// A copy of the cache, told of each change.
pub trait Mirror {
    fn set(&self, request: &Request, scope: Prefix, entry: &Entry);
    fn remove(&self, request: &Request, scope: Prefix);
    /// The last changes replaced replies that had not expired.
    fn superseded(&self, _: &Request) {}
}

#[derive(Clone, Debug)]
pub struct Entry {
    pub outcome: Outcome,
    pub expires: Instant,
    /// Set if the reply had no scope around its client, and is for the identical request alone.
    pub only_for: Option<Asker>,
}

struct Held {
    entry: Entry,
    serial: u64,
    weight: usize,
    mirrored: Instant,
}

pub struct Cache<M> {
    mirror: M,
    capacity: usize,
    weight: usize,
    serial: u64,
    by_request: HashMap<Arc<Request>, BTreeMap<Prefix, Held>>,
    by_expiry: BTreeMap<(Instant, u64), (Arc<Request>, Prefix)>,
}

impl<M: Mirror> Cache<M> {
    pub fn new(mirror: M, capacity: usize) -> Self {
        Self {
            mirror,
            capacity,
            weight: 0,
            serial: 0,
            by_request: HashMap::new(),
            by_expiry: BTreeMap::new(),
        }
    }

    pub fn len(&self) -> usize {
        self.by_expiry.len()
    }

    pub fn get(
        &mut self,
        request: &Request,
        asker: Asker,
        now: Instant,
    ) -> Option<(Prefix, Entry)> {
        let client = asker.client();
        let held = self.by_request.get_mut(request)?;
        let (&scope, held) = held.range_mut(..=Prefix::new(client, 128)).next_back()?;
        let entry = &held.entry;
        let is_for_another = entry.only_for.is_some_and(|only| only != asker);
        if !scope.contains(client) || entry.expires <= now || is_for_another {
            return None;
        }
        if now >= held.mirrored + REINSTALL {
            held.mirrored = now;
            self.mirror.set(request, scope, entry);
        }
        Some((scope, entry.clone()))
    }

    pub fn insert(&mut self, request: &Arc<Request>, scope: Prefix, entry: &Entry, now: Instant) {
        if entry.expires <= now || self.capacity == 0 {
            return;
        }
        let overlapping = self.overlapping(request, scope);
        let supersedes = overlapping.iter().any(|(_, older)| older.expires > now);
        // Made before the old are removed, so that XDP finds no gap.
        self.put(request, scope, entry.clone(), now);
        for (older, entry) in overlapping.into_iter().filter(|(older, _)| *older != scope) {
            let lengths = older.length() + 1..=scope.length();
            if entry.expires > now && entry.only_for.is_none() && lengths.len() <= MAX_PIECES.into()
            {
                for length in lengths {
                    let sibling = Prefix::new(scope.first() ^ 1 << (128 - length), length);
                    self.put(request, sibling, entry.clone(), now);
                }
            }
            self.remove(request, older);
        }
        if supersedes {
            self.mirror.superseded(request);
        }
        while self.weight > self.capacity && self.remove_soonest(None) {}
    }

    pub fn expire(&mut self, now: Instant) {
        while self.remove_soonest(Some(now)) {}
    }

    /// Empties the cache for good.
    pub fn close(&mut self) {
        self.capacity = 0;
        while self.remove_soonest(None) {}
    }

    /// Fills a mirror that has lost its content.
    pub fn mirror_all(&self) {
        for (request, held) in &self.by_request {
            for (&scope, held) in held {
                self.mirror.set(request, scope, &held.entry);
            }
        }
    }

    fn overlapping(&self, request: &Request, scope: Prefix) -> Vec<(Prefix, Entry)> {
        let Some(held) = self.by_request.get(request) else {
            return Vec::new();
        };
        let around = (held.range(..scope).next_back()).filter(|(older, _)| older.covers(scope));
        let inside = held.range(scope..=Prefix::new(scope.last(), 128));
        let copy = |(&older, held): (&Prefix, &Held)| (older, held.entry.clone());
        around.into_iter().chain(inside).map(copy).collect()
    }

    fn put(&mut self, request: &Arc<Request>, scope: Prefix, entry: Entry, now: Instant) {
        self.mirror.set(request, scope, &entry);
        self.serial += 1;
        let weight = 1 + (request.size() + size(&entry.outcome)) / ENTRY_BYTES;
        self.weight += weight;
        let place = (Arc::clone(request), scope);
        self.by_expiry.insert((entry.expires, self.serial), place);
        let held = Held {
            entry,
            serial: self.serial,
            weight,
            mirrored: now,
        };
        let of_request = self.by_request.entry(Arc::clone(request)).or_default();
        if let Some(replaced) = of_request.insert(scope, held) {
            self.release(&replaced);
        }
    }

    /// Removes the entry that expires first, unless that is after `by`.
    fn remove_soonest(&mut self, by: Option<Instant>) -> bool {
        let soonest = self.by_expiry.first_key_value();
        let due = soonest.filter(|((expires, _), _)| by.is_none_or(|by| *expires <= by));
        let Some((request, scope)) = due.map(|(_, place)| place.clone()) else {
            return false;
        };
        self.remove(&request, scope);
        true
    }

    fn remove(&mut self, request: &Request, scope: Prefix) {
        let Some(of_request) = self.by_request.get_mut(request) else {
            return;
        };
        let removed = of_request.remove(&scope);
        if of_request.is_empty() {
            self.by_request.remove(request);
        }
        if let Some(held) = removed {
            self.release(&held);
            self.mirror.remove(request, scope);
        }
    }

    fn release(&mut self, held: &Held) {
        self.weight -= held.weight;
        self.by_expiry.remove(&(held.entry.expires, held.serial));
    }
}

fn size(outcome: &Outcome) -> usize {
    match outcome.as_deref() {
        Ok(Answer::Dns { targets, .. }) => size_of_val(&targets[..]),
        Ok(Answer::Http(redirect)) => {
            let headers = redirect.headers.iter().map(|(_, value)| value.len() + 80);
            redirect.location.len() + headers.sum::<usize>()
        }
        Err(refusal) => refusal.reason.len(),
    }
}

#[cfg(test)]
mod tests {
    use std::cell::RefCell;

    use super::*;
    use crate::peers::ri::model::{Question, Refusal};

    /// Like the kernel's trie, in which the longest prefix wins even if it has expired.
    #[derive(Default)]
    struct Trie(RefCell<BTreeMap<Prefix, Entry>>);

    impl Mirror for Trie {
        fn set(&self, _: &Request, scope: Prefix, entry: &Entry) {
            self.0.borrow_mut().insert(scope, entry.clone());
        }

        fn remove(&self, _: &Request, scope: Prefix) {
            self.0.borrow_mut().remove(&scope);
        }
    }

    fn request() -> Arc<Request> {
        let question = Question::dns("v.example".parse().unwrap(), 1, false);
        Arc::new(Request::own(question))
    }

    fn entry(number: u16, expires: Instant) -> Entry {
        Entry {
            outcome: Err(Refusal::new(number, "")),
            expires,
            only_for: None,
        }
    }

    #[test]
    fn the_newest_reply_wins_in_the_cache_and_in_its_mirror() {
        let (request, mut rng) = (request(), fastrand::Rng::with_seed(7));
        let (mut cache, mut now) = (Cache::new(Trie::default(), 1000), Instant::now());
        let mut replies = Vec::new();
        for number in 0..500 {
            let scope = Prefix::ipv4([198, 18, 0, rng.u8(..64)], rng.u8(26..=32));
            let reply = entry(number, now + Duration::from_secs(rng.u64(1..30)));
            cache.insert(&request, scope, &reply, now);
            replies.push((scope, reply));
            now += Duration::from_secs(1);
            if number % 7 == 0 {
                cache.expire(now);
            }
            for host in 0..64 {
                let client = Prefix::ipv4([198, 18, 0, host], 32).first();
                let fresh = |entry: &Entry| (entry.expires > now).then(|| entry.outcome.clone());
                let newest = replies.iter().rfind(|(scope, _)| scope.contains(client));
                let expected = newest.and_then(|(_, entry)| fresh(entry));
                let trie = cache.mirror.0.borrow().clone();
                let matching = Vec::from_iter(trie.iter().filter(|(at, _)| at.contains(client)));
                assert!(matching.len() <= 1, "{matching:?} overlap");
                assert_eq!(matching.first().and_then(|it| fresh(it.1)), expected);
                let found = cache.get(&request, Asker::at(client), now);
                assert_eq!(found.map(|(_, entry)| entry.outcome), expected);
            }
        }
    }

    #[test]
    fn a_full_cache_forgets_what_expires_first() {
        let (request, now) = (request(), Instant::now());
        let mut cache = Cache::new(Trie::default(), 10);
        for number in 0..100 {
            let reply = entry(0, now + Duration::from_secs(200 - u64::from(number)));
            cache.insert(
                &request,
                Prefix::ipv4([198, 18, number, 0], 24),
                &reply,
                now,
            );
        }
        let kept = Vec::from_iter(cache.mirror.0.borrow().keys().copied());
        let longest_lived = (0..10).map(|number| Prefix::ipv4([198, 18, number, 0], 24));
        assert_eq!((cache.len(), kept), (10, longest_lived.collect()));
        cache.close();
        assert!(cache.by_request.is_empty() && cache.mirror.0.borrow().is_empty());
    }
}
