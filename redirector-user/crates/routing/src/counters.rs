//! Numbers the counters of the hosts that have `metrics`: one for each dCDN, and one for the default.

use std::collections::BTreeMap;

use redirector_cdni::base::name::Pattern;
use redirector_common::maps::HOST_COUNTERS;

use crate::config::{Config, host::Host};

#[derive(Default)]
pub struct HostCounters {
    /// The dCDNs' slots that these were made for, with 0 for the default, whose name is `None`.
    slots: BTreeMap<Option<String>, u16>,
    /// Each host's counters by slot. 0 is none.
    hosts: BTreeMap<Pattern, Vec<u16>>,
    /// The last that was given out.
    last: u16,
}

impl HostCounters {
    /// A host keeps its counter for a dCDN. New ones are given out in turn, so that they do not
    /// inherit the counts of those that have just gone.
    pub fn next(&self, config: &Config, slots: &BTreeMap<String, u16>) -> Self {
        let dcdns = config.dcdns.iter().filter(|dcdn| !dcdn.surrogate);
        let slots = dcdns.filter_map(|it| Some((Some(it.name.clone()), *slots.get(&it.name)?)));
        let slots: BTreeMap<_, _> = slots.chain([(None, 0)]).collect();
        let length = usize::from(slots.values().copied().max().unwrap_or(0)) + 1;

        let mut is_taken = vec![false; HOST_COUNTERS];
        (self.hosts.values().flatten()).for_each(|&it| is_taken[usize::from(it)] = true);
        let in_turn = (self.last + 1..HOST_COUNTERS as u16).chain(1..=self.last);
        let mut free = in_turn.filter(|&it| !is_taken[usize::from(it)]);
        let (mut hosts, mut last) = (BTreeMap::new(), self.last);
        for host in config.hosts.iter().filter(|host| host.metrics) {
            let mut counters = vec![0; length];
            for (dcdn, &slot) in &slots {
                let old = self.slots.get(dcdn).and_then(|&slot| self.get(host, slot));
                let new = || free.next().inspect(|&it| last = it);
                counters[usize::from(slot)] = old.or_else(new).unwrap_or(0);
            }
            hosts.insert(host.name.clone(), counters);
        }
        Self { slots, hosts, last }
    }

    pub fn is_empty(&self) -> bool {
        self.hosts.is_empty()
    }

    /// By slot.
    pub fn of(&self, host: &Host) -> Option<&[u16]> {
        let counters = host.metrics.then(|| self.hosts.get(&host.name))?;
        counters.map(Vec::as_slice)
    }

    pub fn get(&self, host: &Host, slot: u16) -> Option<u16> {
        let counter = self.of(host)?.get(usize::from(slot));
        counter.copied().filter(|&counter| counter != 0)
    }

    /// Each of a host's counters, with its dCDN's name unless it is the default's.
    pub fn named<'a>(&'a self, host: &'a Host) -> impl Iterator<Item = (Option<&'a str>, u16)> {
        let slots = self.slots.iter();
        slots.filter_map(|(name, &slot)| Some((name.as_deref(), self.get(host, slot)?)))
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;
    use crate::config::host::MAX_COUNTERS;

    /// With the dCDNs `d1` to `d255`, in these slots, so that each host has 256 counters.
    fn config(hosts: std::ops::Range<usize>) -> Result<Config, String> {
        let host = |it| {
            format!(
                "[[host]]\nname = 'h{it}.cdn.example'\ndns-default = 'd.example'\nmetrics = true\n"
            )
        };
        let dcdn = |it| format!("[[dcdn]]\nname = 'd{it}'\nfci.file = 'f'\n");
        let text: String = hosts.map(host).chain((1..256).map(dcdn)).collect();
        Config::example(&text).map_err(|error| error.to_string())
    }

    #[test]
    fn counters_are_kept_and_never_shared_while_hosts_come_and_go_at_the_limit() {
        let most = MAX_COUNTERS / 256;
        let error = config(0..most + 1).unwrap_err();
        assert!(
            error.contains("host.metrics") && error.contains("62 hosts"),
            "{error}"
        );

        let slots = (1..256).map(|it| (format!("d{it}"), it)).collect();
        let (mut counters, mut before) = (HostCounters::default(), BTreeMap::new());
        for first in [0, 1, 40, 200, 300, 310, 310, 0] {
            let config = config(first..first + most).unwrap();
            counters = counters.next(&config, &slots);
            let mut now = BTreeMap::new();
            for host in &config.hosts {
                let key = |dcdn: Option<&str>| (host.name.clone(), dcdn.map(str::to_owned));
                now.extend(
                    counters
                        .named(host)
                        .map(|(dcdn, counter)| (key(dcdn), counter)),
                );
            }
            assert_eq!(BTreeSet::from_iter(now.values()).len(), most * 256);
            let taken = BTreeSet::from_iter(before.values());
            for (key, counter) in &now {
                assert!(
                    before
                        .get(key)
                        .map_or(!taken.contains(counter), |it| it == counter)
                );
            }
            before = now;
        }
    }
}
