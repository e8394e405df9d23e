//! Counts and differences of random worlds, against asking their tables about each stretch of addresses.

use redirector_cdni::base::{
    name::{Name, Pattern},
    prefix::{Prefix, Range},
};

use crate::{
    compiler::{
        CompileCache, Slots, compile,
        testing::{World, names},
    },
    reach::{Addresses, diff},
    table::{Client, Service, Table},
    zone::Zones,
};

fn compiled(world: &World) -> (Table, CompileCache) {
    let (zones, cache) = (Zones::load(&world.config).unwrap(), CompileCache::default());
    compile(&world.config, &zones, &world.inputs, &Slots::new(), &cache).unwrap()
}

/// The addresses of which something is true that cannot change between two edges.
fn count(world: &World, is_true: impl Fn(u128) -> bool) -> Addresses {
    let mut starts = world.edges();
    starts.retain(|&start| start > 0);
    starts.insert(0, 0);
    let lasts = starts[1..].iter().map(|next| next - 1).chain([u128::MAX]);
    let stretches = (starts.iter().zip(lasts)).map(|(&first, last)| Range { first, last });
    let mut sum = Addresses::default();
    for Range { first, last } in stretches.filter(|it| is_true(it.first)) {
        match Prefix::IPV4.contains(first) {
            true => sum.ipv4 += (last - first + 1) as u64,
            false => sum.ipv6 += last - first + 1,
        }
    }
    sum
}

/// The dCDNs, targets and amounts that a client gets.
fn answer(table: &Table, name: &Name, source: u128) -> Vec<(String, String, u32)> {
    let Some((_, route)) = table.host(name.wire(), Service::Dns) else {
        return Vec::new();
    };
    let subnet = None;
    let shares = table
        .decide(route, Client { source, subnet })
        .choice
        .shares();
    let shares = shares.filter(|share| share.amount > 0).map(|it| {
        let target = format!("{:?}", it.offer.target);
        (it.offer.dcdn.name.clone(), target, it.amount)
    });
    shares.collect()
}

fn hosts() -> Vec<Name> {
    names().iter().map(|name| name.parse().unwrap()).collect()
}

#[test]
fn a_dcdn_is_offered_what_it_would_win_alone_and_unhindered() {
    let (hosts, mut covered) = (hosts(), 0);
    for seed in 0..60 {
        let world = World::random(seed, 0, true, "");
        let (zones, (table, cache)) = (Zones::load(&world.config).unwrap(), compiled(&world));
        let survey = cache.survey(&world.config, &zones, &world.inputs).unwrap();
        for (name, reach) in survey.reach() {
            let wins = |table: &Table, hosts: &[Name]| {
                count(&world, |address| {
                    let mut answers = hosts.iter().flat_map(|host| answer(table, host, address));
                    answers.any(|(dcdn, ..)| dcdn == name)
                })
            };
            assert_eq!(reach.won, wins(&table, &hosts), "seed {seed}");

            let mut alone = World::random(seed, 0, true, "");
            for (other, state) in &mut alone.inputs.dcdns {
                state.drained = *other != name;
                state.unhealthy.clear();
                state.restraints.clear();
            }
            let (alone, offered) = (compiled(&alone).0, survey.offered(&name).unwrap());
            assert_eq!(reach.offered, wins(&alone, &hosts), "seed {seed}");
            assert_eq!(reach.offered, offered.total, "seed {seed}");
            for host in hosts.chunks(1) {
                let counts = offered.by_host.get(&Pattern::exact(host[0].clone()));
                assert_eq!(counts.unwrap()[0], wins(&alone, host), "seed {seed}");
            }
            covered += usize::from(reach.won != reach.offered);
        }
    }
    assert!(covered > 20, "{covered}");
}

#[test]
fn a_difference_holds_just_the_addresses_whose_answers_differ() {
    let (hosts, mut moved) = (hosts(), 0);
    for seed in 0..60 {
        let worlds = [0, 1].map(|version| World::random(seed, version, true, ""));
        let [old, new] = worlds.each_ref().map(|world| compiled(world).0);
        let differs = |host: &Name, at| answer(&old, host, at) != answer(&new, host, at);
        let difference = diff(&old, &new);
        let expected = count(&worlds[1], |at| hosts.iter().any(|host| differs(host, at)));
        assert_eq!(difference.addresses, expected, "seed {seed}");
        for it in &difference.moves {
            for host in it.hosts.iter().filter(|host| !host.wildcard) {
                for address in it.prefixes.iter().flat_map(|it| [it.first(), it.last()]) {
                    assert!(differs(&host.name, address), "seed {seed}");
                    let dcdns = answer(&new, &host.name, address).into_iter().map(|it| it.0);
                    assert!(dcdns.eq(it.to.iter().filter_map(|to| to.dcdn.clone())));
                    moved += 1;
                }
            }
        }
        assert_eq!(diff(&new, &new).move_count, 0);
    }
    assert!(moved > 100, "{moved}");
}
