//! The names in the table, and what applies to each.

use std::sync::Arc;

use anyhow::{bail, ensure};
use redirector_cdni::base::{
    endpoint,
    name::{Name, Pattern, PatternMap, suffixes},
};

use super::{
    candidates::{Candidate, Candidates},
    coverage::CoverageId,
    inputs::Inputs,
    intern::Interner,
    warnings::Warnings,
};
use crate::{
    config::{
        Config,
        dcdn::Dcdn,
        host::{Delegation, Host, MAX_HOSTS},
    },
    table::Service,
    zone::Zones,
};

/// How many names advertisements may single out under wildcard hosts.
const MAX_SINGLED_OUT: usize = MAX_HOSTS;
const MAX_DEFAULT_CHAIN: usize = 16;

#[derive(Default)]
pub struct Hosts<'a> {
    pub names: PatternMap<usize>,
    pub entries: Vec<Entry<'a>>,
    /// By entry.
    pub profile_of: Vec<u32>,
    pub profiles: Interner<Profile<'a>>,
    /// Each is sorted.
    pub claim_lists: Interner<Vec<Claim>>,
}

#[derive(Clone)]
pub struct Entry<'a> {
    pub pattern: Pattern,
    pub config: &'a Arc<Host>,
    by_dns: bool,
}

/// All that a host's lineups depend on. Hosts with one profile share their rows and patches.
#[derive(Clone, PartialEq, Eq, Hash)]
pub struct Profile<'a> {
    /// The dCDNs that may have the host, whatever their weights.
    pub dcdns: Vec<u16>,
    /// The same dCDNs, by priority.
    pub standings: Vec<Standing>,
    /// Positions in `claim_lists`, from the most specific naming of the host to none.
    pub claims: Vec<u32>,
    /// Of the restraints that are for some hosts only, those for this one: a dCDN, and a position
    /// in its `restraints`. Sorted.
    pub restraints: Vec<(u16, usize)>,
    pub delivery_protocols: &'a [String],
    pub keep_https: bool,
    pub sticky: bool,
    /// If the `http-default` is an address, whether it is IPv4.
    pub default_is_ipv4: Option<bool>,
    by_dns: bool,
    by_http: bool,
}

/// A dCDN's place for a host.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct Standing {
    pub dcdn: u16,
    /// How many lower priorities the host has.
    pub tier: u8,
    pub has_weight: bool,
}

/// A RedirectTarget that applies to a host.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Claim {
    pub dcdn: u16,
    pub coverage: CoverageId,
    /// A position in the candidate's `targets`.
    pub target: u32,
}

impl Profile<'_> {
    pub fn steers(&self, service: Service) -> bool {
        if service == Service::Dns {
            self.by_dns
        } else {
            self.by_http
        }
    }
}

impl Entry<'_> {
    pub fn steers(&self, service: Service) -> bool {
        if service == Service::Dns {
            self.by_dns
        } else {
            self.config.http_default.is_some()
        }
    }
}

impl<'a> Hosts<'a> {
    pub fn new(
        config: &'a Config,
        zones: &Zones,
        inputs: &'a Inputs,
        candidates: &Candidates,
        warnings: &mut Warnings,
    ) -> anyhow::Result<Self> {
        let mut hosts = Self::default();
        hosts.add_configured(config, zones, inputs);
        hosts.check_defaults(config)?;
        hosts.single_out(candidates, warnings)?;
        hosts.assign_profiles(candidates);
        Ok(hosts)
    }

    /// Whether a client sent to this name would be handed to a dCDN again, there or where our
    /// aliases lead a resolver from there.
    pub fn delegates(&self, zones: &Zones, name: &Name, service: Service) -> bool {
        let next = |name: &Name| match self.steering(name, service) {
            _ if service != Service::Dns => None,
            Some(entry) => match &entry.config.dns_default {
                Some(endpoint::Host::Name(default)) => Some(default.clone()),
                _ => None,
            },
            None => zones.alias(name),
        };
        let chain = std::iter::successors(Some(name.clone()), next).take(MAX_DEFAULT_CHAIN);
        let mut steered = chain.filter_map(|name| self.steering(&name, service));
        steered.any(|entry| entry.config.delegation != Delegation::Never)
    }

    fn steering(&self, name: &Name, service: Service) -> Option<&Entry<'a>> {
        self.names
            .find(name.wire())
            .map(|&position| &self.entries[position])
            .filter(|entry| entry.steers(service))
    }

    /// Keeps an earlier entry for the same pattern.
    fn add(&mut self, entry: Entry<'a>) {
        let position = *self
            .names
            .entry(entry.pattern.clone())
            .or_insert(self.entries.len());
        if position == self.entries.len() {
            self.entries.push(entry);
        }
    }

    /// A copy of the entry that now steers a pattern.
    fn inherited(&self, pattern: &Pattern) -> Option<Entry<'a>> {
        let &position = self.names.covering(pattern).next()?;
        Some(Entry {
            pattern: pattern.clone(),
            ..self.entries[position].clone()
        })
    }

    fn add_configured(&mut self, config: &'a Config, zones: &Zones, inputs: &'a Inputs) {
        let entry = |config: &'a Arc<Host>| Entry {
            pattern: config.name.clone(),
            config,
            by_dns: config.dns_default.is_some(),
        };
        config.hosts.iter().for_each(|host| self.add(entry(host)));

        let reserved = zones.reserved();
        let mut is_reserved = PatternMap::default();
        for pattern in &reserved {
            is_reserved.entry(pattern.clone()).or_insert(());
        }
        for host in inputs.ucdn_hosts.values().flatten() {
            let by_dns =
                host.dns_default.is_some() && is_reserved.covering(&host.name).next().is_none();
            self.add(Entry {
                by_dns,
                ..entry(host)
            });
        }
        for pattern in &reserved {
            if let Some(entry) = self.inherited(pattern).filter(|entry| entry.by_dns) {
                self.add(Entry {
                    by_dns: false,
                    ..entry
                });
            }
        }
    }

    fn check_defaults(&self, config: &Config) -> anyhow::Result<()> {
        fn default(host: &Host, service: Service) -> Option<&endpoint::Host> {
            match service {
                Service::Dns => host.dns_default.as_ref(),
                // On another port, the same name may well be another server.
                _ => host
                    .http_default
                    .as_ref()
                    .map(|url| &url.endpoint)
                    .filter(|at| at.port.is_none())
                    .map(|at| &at.host),
            }
        }
        for (service, key) in [
            (Service::Dns, "dns-default"),
            (Service::Http, "http-default"),
        ] {
            for host in &config.hosts {
                let chain = std::iter::successors(default(host, service), |target| match target {
                    endpoint::Host::Name(name) => {
                        default(self.steering(name, service)?.config, service)
                    }
                    endpoint::Host::Address(_) => None,
                });
                if let Some(target) = chain.into_iter().nth(MAX_DEFAULT_CHAIN) {
                    bail!(
                        "host {}: its {key} leads to {target}, which is steered back to itself, so clients \
                         would loop; use a name that is not steered",
                        host.name
                    );
                }
            }
        }
        Ok(())
    }

    /// Gives an entry to each name under a wildcard host that a dCDN is treated specially for.
    fn single_out(
        &mut self,
        candidates: &Candidates,
        warnings: &mut Warnings,
    ) -> anyhow::Result<()> {
        let limit = self.entries.len() + MAX_SINGLED_OUT;
        let parents = self
            .entries
            .iter()
            .flat_map(|entry| suffixes(entry.pattern.name.wire()).skip(1));
        let parents: foldhash::HashSet<Box<[u8]>> = parents
            .collect::<foldhash::HashSet<_>>()
            .into_iter()
            .map(Box::from)
            .collect();
        for candidate in &candidates.dcdns {
            let dcdn = candidate.config;
            let allowed = dcdn
                .allow
                .hosts
                .iter()
                .flatten()
                .chain(candidate.restraints.iter().flat_map(|(_, it)| &it.hosts))
                .map(|pattern| (None, pattern));
            let named = candidate.targets.iter().flat_map(|target| {
                target
                    .hosts
                    .iter()
                    .map(|pattern| (Some(target.index), pattern))
            });
            for (index, pattern) in allowed.chain(named) {
                match (self.inherited(pattern), index) {
                    (Some(entry), _) if may_have(dcdn, &entry) => self.add(entry),
                    (None, Some(index))
                        if !(pattern.wildcard && parents.contains(pattern.name.wire())) =>
                    {
                        warnings.add(&dcdn.name, format_args!("capabilities[{index}]: {pattern} is not a configured host, so it is ignored"));
                    }
                    _ => {}
                }
                ensure!(
                    self.entries.len() <= limit,
                    "dCDN {}: more than {MAX_SINGLED_OUT} names are singled out under wildcard hosts; name fewer redirecting-hosts",
                    dcdn.name
                );
            }
        }
        Ok(())
    }

    fn assign_profiles(&mut self, candidates: &Candidates) {
        let (mut for_all, mut by_pattern) = (Vec::new(), PatternMap::<Vec<Claim>>::default());
        for (dcdn, candidate) in (0..).zip(&candidates.dcdns) {
            for (target, capability) in (0..).zip(&candidate.targets) {
                let claim = Claim {
                    dcdn,
                    coverage: capability.coverage,
                    target,
                };
                if capability.hosts.is_empty() {
                    for_all.push(claim);
                }
                for pattern in capability.hosts {
                    by_pattern.entry(pattern.clone()).or_default().push(claim);
                }
            }
        }
        let mut intern = |claims: &[Claim]| {
            let mut claims = claims.to_vec();
            claims.sort_unstable();
            claims.dedup();
            self.claim_lists.id(claims)
        };
        let for_all = intern(&for_all);
        let mut named = PatternMap::default();
        for (pattern, claims) in by_pattern.iter() {
            named.entry(pattern).or_insert(intern(claims));
        }

        let mut restrained = PatternMap::<Vec<_>>::default();
        for (dcdn, candidate) in (0..).zip(&candidates.dcdns) {
            for (at, (_, restraint)) in candidate.restraints.iter().enumerate() {
                for pattern in &restraint.hosts {
                    restrained
                        .entry(pattern.clone())
                        .or_default()
                        .push((dcdn, at));
                }
            }
        }

        for entry in &self.entries {
            let eligible = (0..).zip(&candidates.dcdns);
            let eligible = eligible.filter(|(_, candidate)| may_have(candidate.config, entry));
            let dcdns = eligible.clone().map(|(dcdn, _)| dcdn).collect();
            let standings = standings(eligible, entry.config);
            let mut restraints: Vec<_> = restrained
                .covering(&entry.pattern)
                .flatten()
                .copied()
                .collect();
            restraints.sort_unstable();
            self.profile_of.push(
                self.profiles.id(Profile {
                    dcdns,
                    standings,
                    claims: named
                        .covering(&entry.pattern)
                        .copied()
                        .chain([for_all])
                        .collect(),
                    restraints,
                    delivery_protocols: &entry.config.delivery_protocols,
                    keep_https: entry.config.keep_https,
                    sticky: entry.config.sticky,
                    default_is_ipv4: (entry.config.http_default.as_ref())
                        .and_then(|url| url.endpoint.host.is_ipv4()),
                    // A uCDN may ask by DNS about any host that it delegates.
                    by_dns: entry.steers(Service::Dns)
                        || entry.config.delegation == Delegation::SurrogatesAndDcdns,
                    by_http: entry.steers(Service::Http),
                }),
            );
        }
    }
}

pub fn may_have(dcdn: &Dcdn, entry: &Entry) -> bool {
    let by_role = match entry.config.delegation {
        Delegation::Dcdns => !dcdn.surrogate,
        Delegation::SurrogatesAndDcdns => true,
        Delegation::Never => false,
    };
    by_role
        && dcdn
            .allow
            .hosts
            .as_ref()
            .is_none_or(|allowed| allowed.iter().any(|pattern| pattern.covers(&entry.pattern)))
}

fn standings<'c>(
    dcdns: impl Iterator<Item = (u16, &'c Candidate<'c>)>,
    host: &Host,
) -> Vec<Standing> {
    let mut dcdns: Vec<_> =
        (dcdns.map(|(dcdn, it)| (host.priority(it.config), dcdn, it))).collect();
    dcdns.sort_by_key(|&(priority, ..)| priority);
    let tiers = (0..=u8::MAX).zip(dcdns.chunk_by(|a, b| a.0 == b.0));
    let standings = tiers.flat_map(|(tier, equals)| {
        equals.iter().map(move |&(_, dcdn, it)| Standing {
            dcdn,
            tier,
            has_weight: it.state.weights.of(it.config, host) > 0,
        })
    });
    standings.collect()
}
