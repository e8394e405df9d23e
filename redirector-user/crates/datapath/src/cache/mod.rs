//! Recursive answers in the kernel. Each goes to the trie at once, and to the index with the next batch.

mod entry;
mod index;

use std::sync::{Arc, Mutex, Weak};

use redirector_cdni::base::lock;
use redirector_common::cache::{INDEX_SIZE, TRIE_ENTRIES};

pub use self::entry::{CacheEntry, Said};
use self::index::{CacheIndex, Change, MARGIN};
use crate::{
    image::index::IPV6_DEPTH,
    kernel::{Maps, monotonic_now},
};

/// The program's clock is up to two ticks behind, in nanoseconds.
const CLOCK_LAG: u64 = 20_000_000;
/// With more changes waiting, the index starts again.
const MAX_WAITING: usize = 1 << 20;

#[derive(Default)]
pub struct Cache {
    waiting: Mutex<Waiting>,
    /// With the maps that it is in. Held for the whole of a batch.
    index: Mutex<(CacheIndex, Weak<Maps>)>,
}

#[derive(Default)]
struct Waiting {
    changes: Vec<Change>,
    has_overflowed: bool,
    /// The index is off until it has these changes.
    is_superseded: bool,
    /// What is indexed leaves the trie, to make room.
    is_large: bool,
}

impl Cache {
    /// `None` takes the entry out.
    pub fn set(&self, maps: &Maps, entry: &CacheEntry, said: Option<&Said>) {
        let (question, scope, now) = (entry.question(), entry.scope, monotonic_now());
        let reply = said.and_then(|said| {
            let lifetime = said.lifetime.as_nanos().try_into().unwrap_or(u64::MAX);
            Some((
                said.reply()?,
                now.saturating_add(lifetime).saturating_sub(CLOCK_LAG),
            ))
        });
        let (key, value) = (question.key(scope), reply.as_ref());
        let value = value.map(|(reply, expires)| question.value(scope, reply, *expires));
        if value.is_none_or(|value| maps.cache(&key, &value).is_err()) {
            maps.uncache(&key);
        }
        let mut waiting = lock(&self.waiting);
        if waiting.changes.len() == MAX_WAITING {
            (waiting.changes, waiting.has_overflowed) = (Vec::new(), true);
        }
        let is_shallow = scope.is_ipv4() || scope.length() <= IPV6_DEPTH;
        waiting.changes.push(Change {
            question,
            scope,
            reply: reply.filter(|it| is_shallow && it.1 >= now + 3 * MARGIN),
        });
    }

    /// Says that the last changes replace answers that still held. While the trie has all, XDP then
    /// gives the new ones at once; else it does so after the next batch.
    pub fn supersede(&self, maps: &Maps) {
        let mut waiting = lock(&self.waiting);
        if !waiting.is_large {
            waiting.is_superseded = true;
            maps.set_cache_root(0);
        }
    }

    /// Indexes what has changed, and drops what is about to expire.
    pub fn index(&self, maps: &Arc<Maps>) -> anyhow::Result<()> {
        let (index, home) = &mut *lock(&self.index);
        let waiting = {
            let mut waiting = lock(&self.waiting);
            let is_large = waiting.is_large;
            std::mem::replace(
                &mut *waiting,
                Waiting {
                    is_large,
                    ..Waiting::default()
                },
            )
        };
        let has_moved = !Weak::ptr_eq(home, &Arc::downgrade(maps));
        if waiting.has_overflowed || has_moved {
            *home = Arc::downgrade(maps);
            *index = CacheIndex::default();
            turn_off(maps)?;
        }
        let mut added = Vec::new();
        for change in waiting.changes {
            added.extend(
                change
                    .reply
                    .is_some()
                    .then(|| change.question.key(change.scope)),
            );
            index.apply(change);
        }
        let mut root = index.build(monotonic_now(), waiting.is_superseded)?;
        if index.heap.size() > INDEX_SIZE as usize {
            turn_off(maps)?;
            index.forget_blocks();
            root = index.build(monotonic_now(), true)?;
            anyhow::ensure!(
                index.heap.size() <= INDEX_SIZE as usize,
                "the index has no room"
            );
        }
        let Some(root) = root else { return Ok(()) };
        for (offset, block) in index.heap.take_unwritten() {
            maps.write_cache_block(offset, block);
        }
        let is_large = {
            let mut waiting = lock(&self.waiting);
            if !waiting.is_superseded {
                maps.set_cache_root(root);
                waiting.is_large = index.len() > TRIE_ENTRIES as usize / 2;
            }
            waiting.is_large
        };
        if is_large && index.has_room() {
            added.iter().for_each(|key| maps.uncache(key));
        }
        maps.wait_for_packets()?;
        index.heap.sweep();
        Ok(())
    }
}

fn turn_off(maps: &Maps) -> std::io::Result<()> {
    maps.set_cache_root(0);
    maps.wait_for_packets()
}
