//! Numbers equal values alike.

use std::{
    borrow::Borrow,
    hash::{BuildHasher, Hash},
    ops::Deref,
};

use hashbrown::HashTable;

/// Derefs to the distinct values, in the order of their numbers.
pub struct Interner<T> {
    values: Vec<T>,
    /// Hashes are kept, as some values are megabytes long.
    ids: HashTable<(u64, u32)>,
    hasher: foldhash::fast::RandomState,
}

impl<T> Default for Interner<T> {
    fn default() -> Self {
        Self {
            values: Vec::new(),
            ids: HashTable::new(),
            hasher: Default::default(),
        }
    }
}

impl<T: Hash + Eq> Interner<T> {
    pub fn id(&mut self, value: T) -> u32 {
        self.find(&value)
            .unwrap_or_else(|hash| self.push(hash, value))
    }

    /// Copies the value only if it is new.
    pub fn id_of<Q>(&mut self, value: &Q) -> u32
    where
        Q: ToOwned<Owned = T> + Hash + Eq + ?Sized,
        T: Borrow<Q>,
    {
        self.find(value)
            .unwrap_or_else(|hash| self.push(hash, value.to_owned()))
    }

    pub fn into_values(self) -> Vec<T> {
        self.values
    }

    fn find<Q: Hash + Eq + ?Sized>(&self, value: &Q) -> Result<u32, u64>
    where
        T: Borrow<Q>,
    {
        let hash = self.hasher.hash_one(value);
        let found = self.ids.find(hash, |&(other, id)| {
            other == hash && self.values[id as usize].borrow() == value
        });
        found.map(|&(_, id)| id).ok_or(hash)
    }

    fn push(&mut self, hash: u64, value: T) -> u32 {
        let id = self.values.len() as u32;
        self.values.push(value);
        self.ids.insert_unique(hash, (hash, id), |&(hash, _)| hash);
        id
    }
}

impl<T> Deref for Interner<T> {
    type Target = [T];

    fn deref(&self) -> &[T] {
        &self.values
    }
}
