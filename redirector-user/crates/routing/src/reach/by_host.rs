//! A value for each host. Most hosts share theirs, so each is kept and worked on once.

use std::hash::Hash;

use foldhash::HashMap;
use indexmap::IndexSet;
use redirector_cdni::base::name::{Pattern, PatternMap};
use serde::{Deserialize, Deserializer, Serialize, Serializer};

use crate::config::host::MAX_HOSTS;

#[derive(Clone, Debug)]
pub struct ByHost<T> {
    positions: PatternMap<u32>,
    values: Vec<T>,
}

#[derive(Serialize, Deserialize)]
struct Group<T> {
    hosts: Vec<Pattern>,
    value: T,
}

impl<T> Default for ByHost<T> {
    fn default() -> Self {
        Self::new([], Vec::new())
    }
}

impl<T> ByHost<T> {
    /// Each host comes with its position in `values`.
    pub(crate) fn new(hosts: impl IntoIterator<Item = (Pattern, u32)>, values: Vec<T>) -> Self {
        let mut positions = PatternMap::default();
        for (host, position) in hosts {
            positions.entry(host).or_insert(position);
        }
        Self { positions, values }
    }

    /// The host's own value, or else that of the nearest wildcard.
    pub fn get(&self, host: &Pattern) -> Option<&T> {
        Some(&self.values[self.position(host)? as usize])
    }

    /// In no order.
    pub fn iter(&self) -> impl Iterator<Item = (Pattern, &T)> {
        (self.positions.iter()).map(|(host, &at)| (host, &self.values[at as usize]))
    }

    /// A value for each host that `now` knows. Names that only we single out under its wildcards stay,
    /// for as long as they differ from those.
    pub fn join<U, V: Hash + Eq>(
        &self,
        now: &ByHost<U>,
        mut join: impl FnMut(Option<&T>, &U) -> V,
    ) -> ByHost<V> {
        let (mut values, mut known) = (IndexSet::new(), HashMap::default());
        let mut value = |ours: Option<u32>, theirs: u32| {
            *known.entry((ours, theirs)).or_insert_with(|| {
                let ours = ours.map(|at| &self.values[at as usize]);
                values
                    .insert_full(join(ours, &now.values[theirs as usize]))
                    .0 as u32
            })
        };
        let mut positions = PatternMap::default();
        for (host, &theirs) in now.positions.iter() {
            let position = value(self.position(&host), theirs);
            positions.entry(host).or_insert(position);
        }
        let former = self.positions.iter().filter_map(|(host, &ours)| {
            let position = value(Some(ours), now.position(&host)?);
            Some((host, position))
        });
        // A wildcard comes before the names below it.
        let mut former: Vec<_> = former.collect();
        former.sort_unstable_by_key(|(host, _)| host.name.wire().len());
        let mut room = MAX_HOSTS;
        for (host, position) in former {
            if room > 0 && positions.covering(&host).next() != Some(&position) {
                positions.entry(host).or_insert(position);
                room -= 1;
            }
        }
        let values = values.into_iter().collect();
        ByHost { positions, values }
    }

    fn position(&self, host: &Pattern) -> Option<u32> {
        self.positions.covering(host).next().copied()
    }
}

impl<T: Serialize> Serialize for ByHost<T> {
    fn serialize<S: Serializer>(&self, to: S) -> Result<S::Ok, S::Error> {
        let group = |value| Group {
            hosts: Vec::new(),
            value,
        };
        let mut groups: Vec<_> = self.values.iter().map(group).collect();
        for (host, &at) in self.positions.iter() {
            groups[at as usize].hosts.push(host);
        }
        groups.retain(|group| !group.hosts.is_empty());
        groups.serialize(to)
    }
}

impl<'de, T: Deserialize<'de>> Deserialize<'de> for ByHost<T> {
    fn deserialize<D: Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
        let (mut all, mut values) = (Vec::new(), Vec::new());
        for (at, Group { hosts, value }) in (0..).zip(Vec::<Group<T>>::deserialize(from)?) {
            all.extend(hosts.into_iter().map(|host| (host, at)));
            values.push(value);
        }
        Ok(Self::new(all, values))
    }
}
