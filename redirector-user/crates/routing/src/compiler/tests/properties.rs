//! The compiler against the naive model, on random worlds.

use std::sync::Arc;

use redirector_cdni::base::{name::Name, prefix::Prefix};

use super::model::expect;
use crate::{
    compiler::{
        CompileCache, Slots, compile,
        testing::{World, names},
    },
    table::{Client, SHARES, Service, Table, Target},
    zone::Zones,
};

#[test]
fn one_host_gets_the_models_choice_and_the_widest_scope() {
    for seed in 0..150 {
        check(&World::random(seed, 0, false, ""), seed, false);
    }
}

#[test]
fn hosts_that_share_prefixes_get_the_models_choice_and_never_too_wide_a_scope() {
    for seed in 1000..1040 {
        check(&World::random(seed, 0, true, ""), seed, true);
    }
}

#[test]
fn hosts_with_their_own_weights_and_priorities_get_the_models_choice() {
    for seed in 2000..2030 {
        let mut world = World::random(seed, 0, true, "").with_policies(seed);
        for host in world.config.hosts.iter_mut().map(Arc::make_mut) {
            (host.sticky, host.ecs) = (false, true);
        }
        check(&world, seed, true);
    }
}

#[test]
fn a_memo_never_changes_the_table() {
    for seed in 0..60 {
        let (mut world, mut cache) = (
            World::random(seed, 0, seed % 2 == 0, ""),
            CompileCache::default(),
        );
        for version in 0..12 {
            let other = World::random(seed + 1 + version, 0, false, "").inputs;
            match version % 4 {
                0 => {
                    world.inputs.dcdns =
                        World::random(seed, version, seed % 2 == 0, "").inputs.dcdns
                }
                1 => world.inputs.geo = other.geo,
                2 => Arc::make_mut(&mut world.config.dcdns[0]).strict_footprints ^= true,
                _ => {
                    let ours = world.inputs.dcdn("c0").advertisement.as_mut().unwrap();
                    let theirs = other.dcdns["c0"].advertisement.as_ref().unwrap();
                    Arc::make_mut(ours).network_map = theirs.network_map.clone();
                }
            }
            let table;
            (table, cache) = compile_world(&world, &cache);
            let (fresh, _) = compile_world(&world, &CompileCache::default());
            let content = |table: Table| {
                let choices = format!("{:?}", (table.lineups, table.policies, table.splits));
                let routes = (table.routes, table.rows, table.patches);
                (table.partitions, routes, choices, table.warnings)
            };
            assert!(
                content(table) == content(fresh),
                "seed {seed}, version {version}"
            );
        }
    }
}

pub fn compile_world(
    World { config, inputs, .. }: &World,
    cache: &CompileCache,
) -> (Table, CompileCache) {
    let zones = Zones::load(config).unwrap();
    compile(config, &zones, inputs, &Slots::new(), cache).unwrap()
}

fn check(world: &World, seed: u64, many_hosts: bool) {
    let (table, _) = compile_world(world, &CompileCache::default());
    let edges = world.edges();
    for name in names().iter().take(if many_hosts { usize::MAX } else { 1 }) {
        let (_, route) = table
            .host(name.parse::<Name>().unwrap().wire(), Service::Dns)
            .unwrap();
        let expected: Vec<_> = edges
            .iter()
            .map(|&address| expect(world, name, address))
            .collect();
        let is_uniform = expected.iter().all(|it| it.offers == expected[0].offers);
        // The answer changes only between edges, so they stand for every address.
        let is_same_within = |prefix: Prefix, own| {
            let inside = edges.partition_point(|&edge| edge < prefix.first())
                ..edges.partition_point(|&edge| edge <= prefix.last());
            expected[inside].iter().all(|other| other == own)
        };
        for (&address, own) in edges.iter().zip(&expected) {
            let case = format!("seed {seed}, {name}, {}", Prefix::new(address, 128));
            let decision = table.decide(
                route,
                Client {
                    source: address,
                    subnet: Some(address),
                },
            );
            let weights: u32 = own.offers.iter().map(|offer| offer.2).sum();
            assert_eq!(decision.choice.offers.len(), own.offers.len(), "{case}");
            for (share, (dcdn, target, weight)) in decision.choice.shares().zip(&own.offers) {
                assert_eq!(
                    (&share.offer.dcdn.name, &share.offer.target),
                    (dcdn, &Target::Dns(target.parse().unwrap())),
                    "{case}"
                );
                assert!(
                    share.amount.abs_diff(SHARES * weight / weights) <= 1,
                    "{case}"
                );
            }
            // A patch may hide all that its row tells apart.
            if is_uniform && route.patch.is_none() {
                assert_eq!(decision.scope, 0, "{case}");
                continue;
            }
            assert_eq!(decision.by_source, own.by_source, "{case}");
            assert!(
                is_same_within(Prefix::new(address, decision.scope), own),
                "too wide: {case}"
            );
            assert!(
                many_hosts || !is_same_within(Prefix::new(address, decision.scope - 1), own),
                "too narrow: {case}"
            );
        }
    }
}
