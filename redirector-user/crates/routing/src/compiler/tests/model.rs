//! The routing rules for one address, with no cleverness.

use redirector_cdni::{
    base::{name::Pattern, prefix::Prefix},
    fci::{Capability, Footprint, Place, RedirectTarget, RedirectionMode},
};

use crate::{
    compiler::{atoms::SPECIAL_BLOCKS, testing::World},
    config::dcdn::Dcdn,
};

/// Kind, then prefix length.
type Specificity = (u8, u8);
const BY_PREFIX: u8 = 4;

#[derive(Debug, PartialEq)]
pub struct Expected {
    /// dCDN, target and weight.
    pub offers: Vec<(String, String, u32)>,
    pub by_source: bool,
}

pub fn expect(world: &World, name: &str, address: u128) -> Expected {
    let name: Pattern = name.parse().unwrap();
    let views: Vec<_> = world
        .config
        .dcdns
        .iter()
        .map(|dcdn| View {
            world,
            dcdn,
            address,
        })
        .collect();
    let hosts = world
        .config
        .hosts
        .iter()
        .filter(|host| host.name.covers(&name));
    let host = hosts.min_by_key(|host| host.name.wildcard).unwrap();
    let own = |dcdn: &Dcdn| host.dcdns.get(&dcdn.name).copied().unwrap_or_default();
    let priority = |dcdn: &Dcdn| own(dcdn).priority.unwrap_or(dcdn.priority);
    let weight = |dcdn: &Dcdn| {
        let set = &world.inputs.dcdns[&dcdn.name].weights;
        match (set.hosts.get(&host.name), own(dcdn).weight, set.all) {
            (Some(&weight), ..) => weight,
            (_, _, Some(0)) => 0,
            (_, Some(weight), _) | (_, _, Some(weight)) => weight,
            _ => dcdn.weight.get(),
        }
    };
    let mut offers: Vec<_> = views
        .iter()
        .filter(|view| weight(view.dcdn) > 0)
        .filter_map(|view| Some((view.dcdn, view.target(&name)?)))
        .collect();
    let lowest = offers.iter().map(|(dcdn, _)| priority(dcdn)).min();
    offers.retain(|(dcdn, _)| Some(priority(dcdn)) == lowest);

    let block = SPECIAL_BLOCKS.iter().find(|block| block.contains(address));
    let claimed = |block: &Prefix| {
        views
            .iter()
            .flat_map(|view| view.covering(&name))
            .any(|((_, footprint), _)| footprint >= (BY_PREFIX, block.length()))
    };
    Expected {
        offers: offers
            .into_iter()
            .map(|(dcdn, target)| (dcdn.name.clone(), target, weight(dcdn)))
            .collect(),
        by_source: block.is_some_and(|block| !claimed(block)),
    }
}

/// One dCDN and one address.
struct View<'a> {
    world: &'a World,
    dcdn: &'a Dcdn,
    address: u128,
}

impl View<'_> {
    fn target(&self, name: &Pattern) -> Option<String> {
        let state = &self.world.inputs.dcdns[&self.dcdn.name];
        let mut covering = self.covering(name);
        let best = covering.iter().map(|&(rank, _)| rank).max()?;
        covering.retain(|&(rank, _)| rank == best);
        let mut tied = covering
            .iter()
            .rev()
            .map(|(_, capability)| &capability.value)
            .peekable();
        let http_only =
            |value: &&RedirectTarget| value.dns_target.is_none() && value.http_target.is_some();
        let winner = if tied.peek().is_some_and(http_only) {
            tied.find(|value| !http_only(value))
                .filter(|value| value.http_target.is_none())
        } else {
            tied.next()
        };
        let target = winner?.dns_target.clone()?;

        let modes = &state.advertisement.as_ref()?.redirection_modes;
        let has_mode = modes.is_empty()
            || modes.iter().any(|it| {
                it.value.contains(&RedirectionMode::DnsIterative)
                    && self.all(&it.footprints).is_some()
            });
        let allowed = self
            .dcdn
            .allow
            .prefixes
            .as_ref()
            .is_none_or(|allowed| self.longest(allowed).is_some());
        let restrained = state
            .restraints
            .values()
            .flatten()
            .any(|it| self.all(&it.footprints).is_some() != it.outside);
        let healthy = !state.unhealthy.contains(&target.clone().into());
        (has_mode && allowed && healthy && !restrained && !state.drained)
            .then(|| target.to_string())
    }

    fn covering(&self, name: &Pattern) -> Vec<((usize, Specificity), &Capability<RedirectTarget>)> {
        let exactness = |pattern: &Pattern| {
            if pattern.wildcard {
                pattern.name.wire().len()
            } else {
                usize::MAX
            }
        };
        let advertisement = self.world.inputs.dcdns[&self.dcdn.name]
            .advertisement
            .iter();
        let ranked = advertisement
            .flat_map(|it| &it.redirect_targets)
            .filter_map(|capability| {
                let naming = match &capability.value.redirecting_hosts[..] {
                    [] => 0,
                    hosts => hosts
                        .iter()
                        .filter(|pattern| pattern.covers(name))
                        .map(exactness)
                        .max()?,
                };
                Some(((naming, self.all(&capability.footprints)?), capability))
            });
        ranked.collect()
    }

    fn all(&self, footprints: &[Footprint]) -> Option<Specificity> {
        let is_ours = |footprint: &Footprint| match footprint {
            Footprint::Ipv4Cidr(_) => Some(Prefix::IPV4.contains(self.address)),
            Footprint::Ipv6Cidr(_) => Some(!Prefix::IPV4.contains(self.address)),
            _ => None,
        };
        let by_family =
            !self.dcdn.strict_footprints && footprints.iter().any(|it| is_ours(it) == Some(true));
        let mut counting = footprints
            .iter()
            .filter(|it| !(by_family && is_ours(it) == Some(false)));
        counting.try_fold((0, 0), |most, footprint| {
            Some(most.max(self.one(footprint)?))
        })
    }

    fn one(&self, footprint: &Footprint) -> Option<Specificity> {
        match footprint {
            Footprint::Ipv4Cidr(prefixes) | Footprint::Ipv6Cidr(prefixes) => self.longest(prefixes),
            Footprint::Union(members) => members.iter().filter_map(|member| self.one(member)).max(),
            Footprint::Places(places) => {
                let holds = |place: &&Place| {
                    self.world
                        .inputs
                        .geo
                        .ranges(place)
                        .unwrap()
                        .iter()
                        .any(|range| (range.first..=range.last).contains(&self.address))
                };
                places
                    .iter()
                    .filter(holds)
                    .map(|place| match place {
                        Place::Country(_) => (1, 0),
                        Place::Subdivision(_) => (2, 0),
                        Place::Asn(_) => (3, 0),
                    })
                    .max()
            }
            Footprint::AltoPid(pids) => {
                let map = self.world.inputs.dcdns[&self.dcdn.name]
                    .advertisement
                    .as_ref()?
                    .network_map
                    .as_ref()?;
                let (longest, pid) = map
                    .iter()
                    .filter_map(|(pid, prefixes)| Some((self.longest(prefixes)?, pid)))
                    .max()?;
                pids.contains(pid).then_some(longest)
            }
        }
    }

    fn longest(&self, prefixes: &[Prefix]) -> Option<Specificity> {
        let holding = prefixes.iter().filter(|prefix| {
            prefix.contains(self.address) && prefix.is_ipv4() == Prefix::IPV4.contains(self.address)
        });
        holding.map(|prefix| (BY_PREFIX, prefix.length())).max()
    }
}
