//! The writes that take the route trie from one table to the next.
//!
//! Both tables cover the whole space with disjoint prefixes, so while the trie holds both, an
//! address's longest match is the narrower of its old and its new prefix. That entry is given both
//! leaves. Until the image's root changes, packets read only the old ones, and then only the new.

use redirector_cdni::base::prefix::{Prefix, Range};
use redirector_common::{
    image::Entry,
    maps::{RouteKey, RouteValue},
};

use super::numbering::{Numbered, Numbering};

pub enum Write {
    /// Before the root changes. `new` tells whether the trie gains an entry.
    Put {
        key: RouteKey,
        value: RouteValue,
        new: bool,
    },
    /// Once no packet can be reading the old root.
    Delete(RouteKey),
}

pub fn difference<E>(
    old: &Numbering,
    new: &Numbering,
    generation: u32,
    mut write: impl FnMut(Write) -> Result<(), E>,
) -> Result<(), E> {
    for (&id, after) in &new.partitions {
        let mut writer = Writer {
            partition: id,
            since: generation,
            write: &mut write,
        };
        match old.partitions.get(&id) {
            Some(before) => after
                .changed
                .iter()
                .try_for_each(|&span| writer.change(before, after, span))?,
            None => after
                .leaves(Prefix::ALL.into())
                .try_for_each(|(prefix, leaf)| writer.put(prefix, leaf, leaf, true))?,
        }
    }
    for (&id, gone) in old
        .partitions
        .iter()
        .filter(|(id, _)| !new.partitions.contains_key(id))
    {
        let mut writer = Writer {
            partition: id,
            since: generation,
            write: &mut write,
        };
        gone.leaves(Prefix::ALL.into())
            .try_for_each(|(prefix, _)| writer.delete(prefix))?;
    }
    Ok(())
}

struct Writer<F> {
    partition: u32,
    since: u32,
    write: F,
}

impl<E, F: FnMut(Write) -> Result<(), E>> Writer<F> {
    fn change(&mut self, old: &Numbered, new: &Numbered, span: Range) -> Result<(), E> {
        let (mut olds, mut news) = (old.leaves(span).peekable(), new.leaves(span).peekable());
        while let (Some(&(old, before)), Some(&(new, after))) = (olds.peek(), news.peek()) {
            if old == new {
                if before != after {
                    self.put(new, before, after, false)?;
                }
                olds.next();
                news.next();
            } else if old.covers(new) {
                while let Some((part, after)) = news.next_if(|&(part, _)| old.covers(part)) {
                    self.put(part, before, after, true)?;
                }
                self.delete(old)?;
                olds.next();
            } else {
                self.put(new, after, after, true)?;
                while let Some((part, before)) = olds.next_if(|&(part, _)| new.covers(part)) {
                    self.put(part, before, after, false)?;
                    self.delete(part)?;
                }
                news.next();
            }
        }
        Ok(())
    }

    fn put(&mut self, prefix: Prefix, before: Entry, after: Entry, new: bool) -> Result<(), E> {
        let (key, value) = (
            self.key(prefix),
            RouteValue {
                since: self.since,
                before,
                after,
            },
        );
        (self.write)(Write::Put { key, value, new })
    }

    fn delete(&mut self, prefix: Prefix) -> Result<(), E> {
        let key = self.key(prefix);
        (self.write)(Write::Delete(key))
    }

    fn key(&self, prefix: Prefix) -> RouteKey {
        RouteKey::new(self.partition, prefix.first().into(), prefix.length())
    }
}

#[cfg(test)]
mod tests {
    use std::{collections::BTreeMap, sync::Arc};

    use redirector_cdni::base::range_map::RangeMap;

    use super::*;

    type Trie = BTreeMap<Prefix, RouteValue>;

    fn prefix(key: RouteKey) -> Prefix {
        let address = u128::from_be_bytes(bytemuck::cast(key.address));
        Prefix::new(address, (key.prefix_length - 32) as u8)
    }

    fn random(rng: &mut fastrand::Rng, before: &Numbering) -> Numbering {
        let prefixes =
            (0..rng.usize(..10)).map(|_| (Prefix::new(rng.u128(..), rng.u8(..=6)), rng.u32(..3)));
        let partition = Arc::new(RangeMap::from_prefixes(prefixes, 0));
        let mut regions = vec![0, 1, 2];
        rng.shuffle(&mut regions);
        let mut numbering = Numbering::default();
        numbering.partitions.insert(
            2,
            Numbered::new(partition, regions, before.partitions.get(&2)),
        );
        numbering
    }

    fn assert_answers_as(trie: &Trie, generation: u32, numbering: &Numbering) {
        for (scope, leaf) in numbering
            .partitions
            .values()
            .flat_map(|it| it.leaves(Prefix::ALL.into()))
        {
            for address in (0..64u128)
                .map(|top| top << 122)
                .filter(|&address| scope.contains(address))
            {
                let longest = trie
                    .iter()
                    .rfind(|(prefix, _)| prefix.contains(address))
                    .unwrap();
                assert_eq!(longest.1.leaf(generation), leaf, "generation {generation}");
            }
        }
    }

    #[test]
    fn after_every_single_write_the_trie_answers_as_the_live_table() {
        let mut rng = fastrand::Rng::with_seed(1);
        let (mut trie, mut old) = (Trie::new(), Numbering::default());
        for generation in 1..200 {
            let (next, mut deletions) = (random(&mut rng, &old), Vec::new());
            let Ok(()) = difference(&old, &next, generation, |write| {
                match write {
                    Write::Put { key, value, new } => {
                        assert_eq!(trie.insert(prefix(key), value).is_none(), new)
                    }
                    Write::Delete(key) => deletions.push(key),
                }
                assert_answers_as(&trie, generation - 1, &old);
                Ok::<_, std::convert::Infallible>(())
            });
            assert_answers_as(&trie, generation, &next);
            for key in deletions {
                trie.remove(&prefix(key)).unwrap();
                assert_answers_as(&trie, generation, &next);
            }
            assert_eq!(
                trie.len(),
                next.partitions[&2].leaves(Prefix::ALL.into()).count()
            );
            old = next;
        }
    }
}
