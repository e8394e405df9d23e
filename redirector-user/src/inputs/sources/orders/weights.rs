//! The weights that the operator has given a dCDN at run time.

use std::{collections::BTreeMap, fmt};

use anyhow::{bail, ensure};
use redirector_cdni::base::name::Pattern;
use redirector_routing::{
    compiler::{self, DcdnState},
    config::{
        dcdn::Dcdn,
        host::{Delegation, Host},
    },
};
use serde::{Deserialize, Serialize};

use super::order::Order;
use crate::live::{Draft, state::Kind};

/// With the longest names, their record still fits the megabyte that NATS takes by default.
const MAX_HOSTS: usize = 3000;

#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Weights {
    pub all: Option<u32>,
    /// An entry outlives its host, as the nodes of a fleet reload one by one.
    pub hosts: BTreeMap<Pattern, u32>,
}

/// What `redirector weight` asks for.
#[derive(Clone, Serialize, Deserialize)]
pub struct WeightChange {
    pub dcdn: String,
    pub host: Option<Pattern>,
    /// `None` takes it back.
    pub weight: Option<u32>,
}

/// Its reply.
#[derive(Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub struct Weighted {
    pub dcdn: String,
    pub host: Option<Pattern>,
    /// In force now.
    pub weight: u32,
    /// Without `host`, the hosts that have another weight of their own.
    pub other_hosts: usize,
    pub drained: bool,
}

impl Order for Weights {
    const KIND: Kind = Kind::new("weights", 1).vital();
    const NOUN: &str = "weight";

    fn apply(&self, state: &mut DcdnState) {
        let Self { all, hosts } = self.clone();
        state.weights = compiler::Weights { all, hosts };
    }

    fn news(&self, old: &Self) -> Vec<String> {
        let gone = old.hosts.keys().filter(|it| !self.hosts.contains_key(it));
        let hosts = self.hosts.keys().chain(gone).map(Some);
        let changed = hosts
            .chain([None])
            .filter(|&it| self.get(it) != old.get(it));
        let line = |host| match self.get(host) {
            Some(weight) => format!("has weight {weight}{}", for_host(host)),
            None => format!("has its weight reset{}", for_host(host)),
        };
        changed.map(line).collect()
    }
}

impl Weights {
    pub fn of(state: &DcdnState) -> Self {
        let compiler::Weights { all, hosts } = state.weights.clone();
        Self { all, hosts }
    }

    pub fn is_empty(&self) -> bool {
        *self == Self::default()
    }

    /// Lets the nodes of a fleet compare theirs.
    pub fn digest(&self) -> Option<String> {
        let mut crc = flate2::Crc::new();
        crc.update(&serde_json::to_vec(self).ok()?);
        (!self.is_empty()).then(|| format!("{:08x}", crc.sum()))
    }

    fn get(&self, host: Option<&Pattern>) -> Option<u32> {
        host.map_or(self.all, |host| self.hosts.get(host).copied())
    }
}

impl WeightChange {
    /// Refuses a host that the weight would do nothing for.
    pub fn check(&self, draft: &Draft) -> anyhow::Result<()> {
        let Some(name) = &self.host else {
            return Ok(());
        };
        let state = draft.inputs.dcdns.get(&self.dcdn);
        let is_set = state.is_some_and(|it| it.weights.hosts.contains_key(name));
        if is_set && self.weight.is_none() || hosts(draft).any(|it| it.name == *name) {
            return Ok(());
        }
        let above = hosts(draft).map(|it| &it.name).filter(|it| it.covers(name));
        match above.max_by_key(|it| it.name.wire().len()) {
            Some(wildcard) => bail!(
                "{name} is steered as {wildcard}; name that, or give it a [[host]] of its own"
            ),
            None => {
                bail!("no host that is delegated is named {name}; give the `name` of a [[host]]")
            }
        }
    }

    pub fn make(&self, weights: &mut Weights) -> anyhow::Result<()> {
        match (&self.host, self.weight) {
            (None, weight) => weights.all = weight,
            (Some(host), None) => drop(weights.hosts.remove(host)),
            (Some(host), Some(weight)) => {
                ensure!(
                    weights.hosts.len() < MAX_HOSTS || weights.hosts.contains_key(host),
                    "{} has such a weight for {MAX_HOSTS} hosts already; move some to `dcdns` in their [[host]], and reset them",
                    self.dcdn
                );
                weights.hosts.insert(host.clone(), weight);
            }
        }
        Ok(())
    }

    pub fn outcome(self, dcdn: &Dcdn, draft: &Draft) -> Weighted {
        let state = draft
            .inputs
            .dcdns
            .get(&self.dcdn)
            .cloned()
            .unwrap_or_default();
        let of = |host| state.weights.of(dcdn, host);
        let host = hosts(draft).find(|it| Some(&it.name) == self.host.as_ref());
        let weight = host.map_or(state.weights.all.unwrap_or(dcdn.weight.get()), of);
        let others = hosts(draft).filter(|it| self.host.is_none() && of(it) != weight);
        Weighted {
            other_hosts: others.count(),
            dcdn: self.dcdn,
            host: self.host,
            weight,
            drained: state.drained,
        }
    }
}

/// The command as it was typed.
impl fmt::Display for WeightChange {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let weight = self.weight.map_or("--reset".into(), |it| it.to_string());
        write!(f, "weight {} {weight}", self.dcdn)?;
        (self.host.iter()).try_for_each(|host| write!(f, " --host {host}"))
    }
}

impl fmt::Display for Weighted {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let host = for_host(self.host.as_ref());
        write!(f, "{} has weight {}{host}", self.dcdn, self.weight)?;
        match self.other_hosts {
            0 => f.write_str("."),
            1 => f.write_str(", but for 1 host that has its own."),
            count => write!(f, ", but for {count} hosts that have their own."),
        }?;
        f.write_str(if self.drained {
            " It is still drained."
        } else {
            ""
        })
    }
}

fn hosts(draft: &Draft) -> impl Iterator<Item = &Host> {
    let all = (draft.config.hosts.iter()).chain(draft.inputs.ucdn_hosts.values().flatten());
    (all.map(|host| &**host)).filter(|host| host.delegation != Delegation::Never)
}

fn for_host(host: Option<&Pattern>) -> String {
    host.map(|host| format!(" for {host}")).unwrap_or_default()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_full_record_fits_a_message_and_takes_no_further_host() {
        let change = |number: usize, weight| {
            let name = format!("{number:061}{}", format!(".{}", "a".repeat(63)).repeat(3));
            WeightChange {
                dcdn: "a".into(),
                host: Some(name.parse().unwrap()),
                weight,
            }
        };
        let mut weights = Weights::default();
        (0..MAX_HOSTS).for_each(|it| change(it, Some(u32::MAX)).make(&mut weights).unwrap());
        assert!(serde_json::to_vec(&weights).unwrap().len() < 1_000_000);
        assert!(change(MAX_HOSTS, Some(1)).make(&mut weights).is_err());
        change(0, Some(1)).make(&mut weights).unwrap();
        change(0, None).make(&mut weights).unwrap();
        change(MAX_HOSTS, Some(1)).make(&mut weights).unwrap();
    }
}
