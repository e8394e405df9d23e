//! Random inputs for property tests.

use std::{collections::BTreeSet, sync::Arc};

use fastrand::Rng;
use redirector_cdni::{
    base::prefix::{Prefix, Range},
    fci::{
        Advertisement, Capability, Footprint, Footprints, HttpTarget, NetworkMap, Place,
        RedirectTarget, RedirectionMode,
    },
};

use super::{DcdnState, Inputs, Restraint, atoms::SPECIAL_BLOCKS};
use crate::{
    config::{Config, host::Override},
    geo::Geo,
};

/// A prefix of either family, drawn so that prefixes often nest and touch the special blocks.
pub fn random_prefix(rng: &mut Rng) -> Prefix {
    let sparse = rng.u128(..) & rng.u128(..) & rng.u128(..);
    if rng.bool() {
        let mut octets = (sparse as u32).to_be_bytes();
        octets[0] = [10, 11, 127, 198, 198, 198, 255][rng.usize(..7)];
        let shortest = if rng.u8(..8) == 0 { 0 } else { 8 };
        Prefix::ipv4(octets, rng.u8(shortest..=32))
    } else {
        let start: u128 = [
            0,
            0x2001_0db8,
            0x2001_0db8,
            0x2001_0db8,
            0xfd00_0000,
            0xffff_ffff,
        ][rng.usize(..6)];
        let (shortest, longest) = if rng.u8(..4) == 0 { (0, 128) } else { (28, 56) };
        Prefix::new(start << 96 | sparse >> 32, rng.u8(shortest..=longest))
    }
}

/// The first and last address of a prefix, and their neighbours outside it.
pub fn edges(prefix: Prefix) -> [u128; 4] {
    [
        prefix.first().wrapping_sub(1),
        prefix.first(),
        prefix.last(),
        prefix.last().wrapping_add(1),
    ]
}

/// The names that a [`World`] steers: hosts, names under its wildcard, and one of the greatest length.
pub fn names() -> Vec<String> {
    let longest = [63, 63, 63, 49].map(|length| "n".repeat(length)).join(".");
    let labels = [
        "v",
        "w.eu",
        "a.live",
        "b.live",
        "x.a.live",
        "y.deep.live",
        &longest,
    ];
    labels.map(|labels| format!("{labels}.cdn.example")).into()
}

/// A configuration with random dCDNs, and all that they advertise.
pub struct World {
    pub config: Config,
    pub inputs: Inputs,
    /// Every prefix that is mentioned anywhere.
    pub prefixes: Vec<Prefix>,
}

impl World {
    /// `settings` are dotted keys for the top of the configuration. Without `many_hosts` there is only
    /// the first of [`names`]. Worlds of one seed have the same dCDNs, whatever their `version`.
    pub fn random(seed: u64, version: u64, many_hosts: bool, settings: &str) -> Self {
        let mut maker = Maker {
            rng: Rng::with_seed(seed),
            prefixes: SPECIAL_BLOCKS.into(),
            many_hosts,
        };
        maker.prefixes.push(Prefix::IPV4);
        let config = Config::example(&format!("{settings}\n{}", maker.configuration())).unwrap();
        let places = places().map(|place| {
            (
                place,
                maker.prefixes(4).into_iter().map(Range::from).collect(),
            )
        });
        let mut inputs = Inputs {
            geo: Arc::new(Geo::of(places)),
            ..Inputs::default()
        };
        for dcdn in &config.dcdns {
            *inputs.dcdn(&dcdn.name) = maker.state();
        }
        maker.rng.seed(seed ^ version << 32);
        if version > 0 {
            let changed = &config.dcdns[maker.rng.usize(..config.dcdns.len())];
            *inputs.dcdn(&changed.name) = maker.state();
        }
        Self {
            config,
            inputs,
            prefixes: maker.prefixes,
        }
    }

    /// Gives each dCDN a target for everyone, so that most clients have a choice.
    pub fn contested(mut self) -> Self {
        for (name, state) in &mut self.inputs.dcdns {
            let advertisement = Arc::make_mut(state.advertisement.as_mut().unwrap());
            advertisement.redirection_modes.clear();
            (advertisement.redirect_targets)
                .insert(0, capability(name, None, Footprints::default()));
        }
        self
    }

    /// Gives the hosts random policies, and sets some weights at run time. Most dCDNs become equals.
    pub fn with_policies(mut self, seed: u64) -> Self {
        let mut rng = Rng::with_seed(!seed);
        for (number, host) in self.config.hosts.iter_mut().map(Arc::make_mut).enumerate() {
            (host.sticky, host.ecs) = (number == 0 || rng.bool(), rng.u8(..4) > 0);
            for dcdn in &self.config.dcdns {
                let priority = (rng.u8(..4) > 0).then_some(1);
                let mut weight = |one_in| (rng.u8(..one_in) == 0).then(|| rng.u32(..4));
                let own = Override {
                    priority,
                    weight: weight(2),
                };
                host.dcdns.insert(dcdn.name.clone(), own);
                let set = &mut self.inputs.dcdn(&dcdn.name).weights;
                set.all = weight(4);
                set.hosts
                    .extend(weight(4).map(|it| (host.name.clone(), it)));
            }
        }
        self
    }

    /// The addresses on both sides of every place where an answer can change, in order.
    pub fn edges(&self) -> Vec<u128> {
        BTreeSet::from_iter(self.prefixes.iter().copied().flat_map(edges))
            .into_iter()
            .collect()
    }
}

/// A DNS target below `example`, for one host or for all.
pub fn capability(
    target: &str,
    host: Option<&str>,
    footprints: Footprints,
) -> Capability<RedirectTarget> {
    Capability {
        index: 0,
        value: RedirectTarget {
            redirecting_hosts: host.iter().map(|it| it.parse().unwrap()).collect(),
            dns_target: Some(format!("{target}.example").parse().unwrap()),
            http_target: None,
        },
        footprints,
    }
}

fn places() -> [Place; 4] {
    [
        Place::Country("nl".into()),
        Place::Country("us".into()),
        Place::Subdivision("us-ny".into()),
        Place::Asn(64496),
    ]
}

struct Maker {
    rng: Rng,
    prefixes: Vec<Prefix>,
    many_hosts: bool,
}

impl Maker {
    fn configuration(&mut self) -> String {
        let host = |name: &str, default, ttl| {
            format!("[[host]]\nname = '{name}'\ndns-default = '{default}'\nttl = {ttl}\n")
        };
        let mut text = host("v.cdn.example", "d.example", 120);
        if self.many_hosts {
            text += &host("w.eu.cdn.example", "192.0.2.99", 30);
            text += &host("*.live.cdn.example", "live.example", 7);
            text += &host(&names()[6], "d.example", 120);
        }
        for number in 0..self.rng.usize(1..=3) {
            let (priority, weight, strict) = (self.rng.u8(..3), self.rng.u8(1..4), self.one_in(4));
            text += &format!(
                "[[dcdn]]\nname = 'c{number}'\nfci.file = 'f'\npriority = {priority}\nweight = {weight}\n"
            );
            text += &format!("strict-footprints = {strict}\n");
            if self.one_in(5) {
                let allowed: Vec<_> = self.prefixes(12).iter().map(Prefix::to_string).collect();
                text += &format!("allow.prefixes = {allowed:?}\n");
            }
        }
        text
    }

    fn state(&mut self) -> DcdnState {
        let mut advertisement = Advertisement::default();
        for index in 0..self.rng.usize(..10) {
            let footprints = match advertisement.redirect_targets.last() {
                Some(last) if self.one_in(4) => last.footprints.clone(),
                _ => self.footprints(),
            };
            advertisement.redirect_targets.push(Capability {
                index,
                value: self.redirect_target(),
                footprints,
            });
        }
        while self.one_in(4) {
            let mode = if self.one_in(4) {
                RedirectionMode::HttpIterative
            } else {
                RedirectionMode::DnsIterative
            };
            advertisement.redirection_modes.push(Capability {
                index: 0,
                value: vec![mode],
                footprints: self.footprints(),
            });
        }
        // No prefix is in two PIDs (RFC 7285 §11.2.2).
        let mut map = NetworkMap::new();
        for prefix in BTreeSet::from_iter(self.prefixes(10)) {
            map.entry(format!("p{}", self.rng.u8(..2)))
                .or_default()
                .push(prefix);
        }
        advertisement.network_map = Some(Arc::new(map));

        let mut state = DcdnState {
            advertisement: Some(Arc::new(advertisement)),
            drained: self.one_in(10),
            ..DcdnState::default()
        };
        if self.one_in(4) {
            state.unhealthy.insert("t1.example".parse().unwrap());
        }
        if self.one_in(4) {
            let restraint = Restraint {
                reason: "full".into(),
                footprints: self.footprints(),
                outside: self.one_in(3),
                hosts: Vec::new(),
                keep_percent: 0,
            };
            state.restraints.insert("capacity", vec![restraint]);
        }
        state
    }

    fn redirect_target(&mut self) -> RedirectTarget {
        let longest = [63, 63, 63, 61].map(|length| "t".repeat(length)).join(".");
        let targets = [
            "t1.example",
            "t22.example",
            "t333.dcdn.example",
            "x",
            "198.51.100.1",
            "2001:db8::80",
            &longest,
        ];
        let hosts = [
            "v.cdn.example",
            "w.eu.cdn.example",
            "*.live.cdn.example",
            "a.live.cdn.example",
            "*.deep.live.cdn.example",
        ];
        let hosts = if self.many_hosts {
            &hosts[..]
        } else {
            &hosts[..1]
        };
        let http = HttpTarget {
            host: "h.example".parse().unwrap(),
            scheme: None,
            path_prefix: "/".into(),
            include_redirecting_host: false,
        };
        RedirectTarget {
            redirecting_hosts: hosts
                .iter()
                .filter(|_| self.one_in(6))
                .map(|host| host.parse().unwrap())
                .collect(),
            dns_target: (!self.one_in(4))
                .then(|| targets[self.rng.usize(..targets.len())].parse().unwrap()),
            http_target: self.one_in(2).then_some(http),
        }
    }

    fn footprints(&mut self) -> Footprints {
        (0..[0, 1, 1, 1, 1, 2, 2, 3][self.rng.usize(..8)])
            .map(|_| self.footprint(true))
            .collect()
    }

    fn footprint(&mut self, may_unite: bool) -> Footprint {
        match self.rng.u8(..if may_unite { 8 } else { 6 }) {
            0 | 1 => Footprint::Ipv4Cidr(
                self.prefixes(12)
                    .into_iter()
                    .filter(|prefix| prefix.is_ipv4())
                    .collect(),
            ),
            2 | 3 => Footprint::Ipv6Cidr(
                self.prefixes(12)
                    .into_iter()
                    .filter(|prefix| !prefix.is_ipv4())
                    .collect(),
            ),
            4 => Footprint::Places(vec![places()[self.rng.usize(..4)].clone()]),
            5 => Footprint::AltoPid(vec![format!("p{}", self.rng.u8(..2))]),
            _ => Footprint::Union(
                (0..self.rng.usize(..4))
                    .map(|_| self.footprint(false))
                    .collect(),
            ),
        }
    }

    fn prefixes(&mut self, most: usize) -> Vec<Prefix> {
        let prefixes: Vec<_> = (0..self.rng.usize(..=most))
            .map(|_| random_prefix(&mut self.rng))
            .collect();
        self.prefixes.extend(&prefixes);
        prefixes
    }

    fn one_in(&mut self, times: u8) -> bool {
        self.rng.u8(..times) == 0
    }
}
