//! Hosts with weights of their own, sticky hosts, hosts that ignore ECS, and patches.

use std::sync::Arc;

use fastrand::Rng;
use redirector_cdni::{
    base::prefix::Prefix,
    fci::{Footprint, Footprints},
};
use redirector_routing::{
    compiler::{
        Restraint,
        testing::{capability, random_prefix},
    },
    table::{Client, Service},
};

use super::{Bench, SETTINGS, query::wire, tests::assert_answers};

fn sticky_edges(bench: &Bench) -> usize {
    let table = &bench.snapshot.table;
    let (_, route) = table.host(&wire("v.cdn.example"), Service::Dns).unwrap();
    let decide = |&source: &u128| {
        table.decide(
            route,
            Client {
                source,
                subnet: None,
            },
        )
    };
    (bench
        .edges
        .iter()
        .map(decide)
        .filter(|it| it.choice.is_sticky()))
    .count()
}

#[test]
fn xdp_follows_each_hosts_policy_as_userspace_does_while_weights_change() {
    let mut sticky = 0;
    for seed in 0..8 {
        let world = |version| {
            let world = Bench::world(seed, version, SETTINGS[seed as usize % 3]);
            world.contested().with_policies(seed << 8 | version)
        };
        let (mut bench, mut rng) = (Bench::new(world(0)), Rng::with_seed(seed));
        let epoch = bench.fast_path.cache_epoch();
        for version in 1..5 {
            assert_answers(&bench, &mut rng, 200);
            sticky += sticky_edges(&bench);
            bench.change(world(version)).unwrap();
        }
        assert_eq!(bench.fast_path.cache_epoch(), epoch, "not changed in place");
    }
    assert!(sticky > 1000, "{sticky}");
}

#[test]
fn xdp_sheds_the_same_sticky_clients_as_userspace() {
    for seed in 10..14 {
        let mut world = Bench::world(seed, 0, "").contested().with_policies(seed);
        (world.config.hosts.iter_mut()).for_each(|host| Arc::make_mut(host).sticky = true);
        for (state, keep_percent) in world.inputs.dcdns.values_mut().zip([30, 60, 45]) {
            let restraint = Restraint {
                reason: "busy".into(),
                footprints: Footprints::default(),
                outside: false,
                hosts: Vec::new(),
                keep_percent,
            };
            (state.drained, state.weights) = Default::default();
            state.restraints.insert("capacity", vec![restraint]);
        }
        assert_answers(&Bench::new(world), &mut Rng::with_seed(seed), 400);
    }
}

#[test]
fn xdp_finds_each_hosts_own_prefixes_above_the_shared_ones() {
    for seed in 20..26 {
        let (mut world, mut rng) = (
            Bench::world(seed, 0, SETTINGS[seed as usize % 2]),
            Rng::with_seed(seed),
        );
        let state = world.inputs.dcdns.get_mut("c0").unwrap();
        (state.drained, state.restraints) = Default::default();
        let advertisement = Arc::make_mut(state.advertisement.as_mut().unwrap());
        advertisement.redirection_modes.clear();
        let hosts = ["v.cdn.example", "w.eu.cdn.example", "*.live.cdn.example"].map(Some);
        for (number, host) in hosts.into_iter().chain([None; 3]).enumerate() {
            let prefixes = std::iter::repeat_with(|| random_prefix(&mut rng));
            let prefixes: Vec<_> = prefixes
                .filter(|it| it.family_length() > 12)
                .take(20)
                .collect();
            world.prefixes.extend(&prefixes);
            let (ipv4, ipv6): (Vec<Prefix>, Vec<Prefix>) =
                prefixes.iter().partition(|it| it.is_ipv4());
            let footprints = [
                Footprint::Ipv4Cidr(ipv4.into_iter().collect()),
                Footprint::Ipv6Cidr(ipv6.into_iter().collect()),
            ];
            let footprints = [Footprint::Union(footprints.into_iter().collect())]
                .into_iter()
                .collect();
            (advertisement.redirect_targets).push(capability(
                &format!("own{number}"),
                host,
                footprints,
            ));
        }
        let dcdn = Arc::make_mut(&mut world.config.dcdns[0]);
        (dcdn.priority, dcdn.allow.prefixes) = (0, None);
        let bench = Bench::new(world);
        assert!(bench.snapshot.table.patches.len() >= 3, "seed {seed}");
        assert_answers(&bench, &mut rng, 1500);
    }
}
