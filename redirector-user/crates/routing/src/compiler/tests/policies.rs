//! What hosts have of their own: stickiness, ECS, weights and small footprints.

use std::collections::BTreeMap;

use redirector_cdni::base::{name::Name, prefix::Prefix};
use serde_json::{Value, json};

use super::{
    properties::compile_world,
    rules::{Case, HOST, ask, capability, target},
};
use crate::{
    compiler::{
        CompileCache, Restraint,
        testing::{World, names},
    },
    reach::diff,
    table::{Client, Decision, Service, Table},
};

const SUBNETS: u128 = 20_000;

fn sticky(keys: [&str; 3]) -> Case {
    let dcdns = [0, 1, 2].map(|at| (keys[at], vec![target(["a", "b", "c"][at], &[])]));
    Case::new(&format!("{HOST}sticky = true\n"), &dcdns)
}

fn decide<'t>(table: &'t Table, name: &str, source: u128, subnet: u128) -> Decision<'t> {
    let name = name.parse::<Name>().unwrap();
    let (subnet, (_, route)) = (Some(subnet), table.host(name.wire(), Service::Dns).unwrap());
    table.decide(route, Client { source, subnet })
}

/// The dCDN of each of some consecutive subnets, or `-` for the default.
fn winners(case: &Case, first: &str) -> String {
    let (table, first) = (case.compile().unwrap(), first.parse::<Prefix>().unwrap());
    let winner = |number: u128| {
        let subnet = first.first() + (number << (128 - first.length()));
        let drawn = decide(&table, "v.cdn.example", 0, subnet)
            .choice
            .draw(number as u16);
        drawn.map_or("-", |offer| &offer.dcdn.name)
    };
    (0..SUBNETS).map(winner).collect()
}

fn assert_shares(winners: &str, expected: [f64; 4]) {
    for (name, expected) in "abc-".chars().zip(expected) {
        let percent = 100.0 * winners.matches(name).count() as f64 / SUBNETS as f64;
        assert!(
            (percent - expected).abs() < 2.0,
            "{name} has {percent}%, not {expected}%"
        );
    }
}

fn shed(case: &mut Case, dcdn: &str, keep_percent: u8) {
    let restraint = Restraint {
        reason: "busy".into(),
        footprints: Default::default(),
        outside: false,
        hosts: Vec::new(),
        keep_percent,
    };
    case.inputs
        .dcdn(dcdn)
        .restraints
        .insert("capacity", vec![restraint]);
}

#[test]
fn sticky_shares_over_twenty_thousand_subnets_follow_the_weights() {
    for weights in [
        [60, 40, 0],
        [1, 1, 1],
        [90, 9, 1],
        [u32::MAX, u32::MAX / 3, 1],
    ] {
        let mut case = sticky([""; 3]);
        for (name, weight) in ["a", "b", "c"].into_iter().zip(weights) {
            case.inputs.dcdn(name).weights.all = Some(weight);
        }
        let [a, b, c] = weights.map(f64::from);
        for first in ["11.0.0.0/24", "2001:db8::/48"] {
            assert_shares(
                &winners(&case, first),
                [a, b, c, 0.0].map(|it| 100.0 * it / (a + b + c)),
            );
        }
    }
    let mut case = sticky(["priority = 1", "weight = 3", ""]);
    (["a", "b", "c"].into_iter().zip([60, 50, 50]))
        .for_each(|(it, keep)| shed(&mut case, it, keep));
    assert_shares(&winners(&case, "11.0.0.0/24"), [60.0, 15.0, 5.0, 20.0]);
}

/// Nodes of two releases must send a client to the same place.
#[test]
fn sticky_answers_never_change() {
    let case = sticky([""; 3]);
    assert_eq!(
        &winners(&case, "11.0.0.0/24")[..40],
        "cccbbbabccaabbababccbbbcbcaccbcaaacabaac"
    );
    assert_eq!(
        &winners(&case, "2001:db8::/48")[..40],
        "ababcabbabbccacbcaaccccbccbbcbcabcbacbcb"
    );
}

#[test]
fn a_change_to_one_dcdn_moves_sticky_clients_only_to_it_or_only_from_it() {
    type Change = fn(&mut Case);
    let changes: [(&str, Change); 5] = [
        (">a", |case| case.inputs.dcdn("a").weights.all = Some(8)),
        ("b>", |case| case.inputs.dcdn("b").weights.all = Some(2)),
        ("b>", |case| case.inputs.dcdn("b").drained = true),
        ("c>", |case| {
            case.inputs.dcdn("c").unhealthy = ["c".parse().unwrap()].into()
        }),
        ("a>", |case| shed(case, "a", 40)),
    ];
    for first_priority in [10, 1] {
        let new = || {
            let mut case = sticky([
                &format!("weight = 7\npriority = {first_priority}"),
                "weight = 5",
                "weight = 3",
            ]);
            shed(&mut case, "a", 70);
            case
        };
        let before = winners(&new(), "11.0.0.0/24");
        // Alone in its priority, a dCDN's weight is of no account.
        for (expected, change) in &changes[usize::from(first_priority == 1)..] {
            let mut case = new();
            change(&mut case);
            let after = winners(&case, "11.0.0.0/24");
            let moves = before
                .chars()
                .zip(after.chars())
                .filter(|(from, to)| from != to);
            let moves: Vec<_> = moves.map(|(from, to)| format!("{from}>{to}")).collect();
            assert!(moves.len() > 400, "{expected}");
            assert_eq!(
                moves.iter().find(|it| !it.contains(expected)),
                None,
                "{expected}"
            );
        }
    }
}

#[test]
fn every_address_in_a_scope_gets_the_same_sticky_answer() {
    let mut sticky = 0;
    for seed in 0..25 {
        let world = World::random(seed, 0, true, "")
            .contested()
            .with_policies(seed);
        let (table, edges) = (
            compile_world(&world, &CompileCache::default()).0,
            world.edges(),
        );
        let mut rng = fastrand::Rng::with_seed(seed);
        for name in &names()[..3] {
            for &address in &edges {
                let source = edges[rng.usize(..edges.len())];
                let answer = |subnet| {
                    let drawn = decide(&table, name, source, subnet).choice.draw(0);
                    drawn.map(|offer| (&offer.dcdn.name, &offer.target))
                };
                let decision = decide(&table, name, source, address);
                sticky += usize::from(decision.choice.is_sticky());
                let scope = Prefix::new(address, decision.scope);
                let inside = edges
                    .iter()
                    .copied()
                    .filter(|&it| scope.contains(it))
                    .take(4);
                let random = scope.first() | rng.u128(..) & (scope.first() ^ scope.last());
                for other in inside.chain([scope.first(), scope.last(), random]) {
                    assert_eq!(
                        answer(other),
                        answer(address),
                        "seed {seed}, {name}, {scope}"
                    );
                }
            }
        }
    }
    assert!(sticky > 1000, "{sticky}");
}

#[test]
fn the_scope_narrows_only_where_there_is_a_choice_and_explain_gives_the_clients_dcdn() {
    let dcdns = [
        ("", vec![target("a", &[])]),
        ("", vec![target("b", &["12.0.0.0/8"])]),
    ];
    let case = Case::new(&format!("{HOST}sticky = true\n"), &dcdns);
    let table = case.compile().unwrap();
    let dns = |subnet| ask(&table, Service::Dns, "v.cdn.example", subnet);
    assert_eq!(dns("12.1.2.0/24"), "a 50% b 50% /24");
    assert_eq!(dns("13.1.2.0/24"), "a 100% /8");
    for (number, winner) in winners(&case, "12.0.0.0/24").chars().take(8).enumerate() {
        let explanation = case.explain("v.cdn.example", &format!("12.0.{number}.9"));
        assert!(
            explanation.contains(&format!("DNS: {winner} ({winner})\n  scope /24\n")),
            "{explanation}"
        );
        assert!(explanation.contains("lost: its share, 50%, is of other subnets"));
    }
    // A private subnet says nothing of the client, also where the lineup is the same everywhere.
    let table = sticky([""; 3]).compile().unwrap();
    assert_eq!(
        ask(&table, Service::Dns, "v.cdn.example", "10.1.2.0/24"),
        "a 33% b 33% c 33% /8"
    );
}

#[test]
fn a_host_without_ecs_is_steered_by_the_resolver_with_scope_0() {
    let capabilities = vec![
        target("near", &["198.18.0.0/16"]),
        target("far", &["12.0.0.0/8"]),
    ];
    let case = Case::new(&format!("{HOST}ecs = false\n"), &[("", capabilities)]);
    let table = case.compile().unwrap();
    assert_eq!(
        ask(&table, Service::Dns, "v.cdn.example", "12.1.2.0/24"),
        "near 100% /0"
    );
    let explanation = case.explain("v.cdn.example", "12.1.2.3");
    assert!(
        explanation.contains("scope /0\n  The host ignores ECS"),
        "{explanation}"
    );
}

/// 50 targets that share 20,000 prefixes.
fn world() -> Vec<Value> {
    let of_target = |number: u32| {
        let prefix = |at: u32| format!("{}.{}.0.0/17", 20 + at / 256, at % 256);
        let prefixes: Vec<_> = (number..20_000).step_by(50).map(prefix).collect();
        target(
            &format!("t{number}"),
            &Vec::from_iter(prefixes.iter().map(String::as_str)),
        )
    };
    (0..50).map(of_target).collect()
}

fn hosts(keys: impl Fn(u32) -> String) -> String {
    let host = |it| {
        format!(
            "[[host]]\nname = 'h{it}.cdn.example'\ndns-default = 'd.example'\n{}\n",
            keys(it)
        )
    };
    (0..1000).map(host).collect()
}

fn own(host: u32, prefixes: &[&str]) -> Value {
    let hosts = [format!("h{host}.cdn.example")];
    capability(
        json!({ "dns-target": { "host": format!("own{host}") }, "redirecting-hosts": hosts }),
        prefixes,
    )
}

#[test]
fn hosts_with_small_footprints_of_their_own_share_one_row_and_move_together() {
    let table = |extra: &[Value]| {
        let small = (0..1000).map(|it| own(it, &[&format!("20.{}.{}.0/24", it / 100, it % 100)]));
        let capabilities = world().into_iter().chain(small).chain(extra.to_vec());
        (Case::new(&hosts(|_| String::new()), &[("", capabilities.collect())]).compile()).unwrap()
    };
    let old = table(&[]);
    assert_eq!(
        (old.partitions.len(), old.rows.len(), old.patches.len()),
        (1, 1, 1000)
    );
    assert!(old.patches.iter().all(|patch| patch.starts().len() == 3));
    let dns = |name, subnet| ask(&old, Service::Dns, name, subnet);
    assert_eq!(dns("h105.cdn.example", "20.1.5.0/24"), "own105 100% /24");
    assert_eq!(dns("h105.cdn.example", "20.1.6.0/24"), "t1 100% /23");
    assert_eq!(dns("h5.cdn.example", "20.1.5.0/24"), "t1 100% /17");

    let moves = diff(&old, &table(&[target("new", &["20.1.4.0/23"])])).moves;
    let moves = moves
        .iter()
        .map(|it| (it.prefixes[0].to_string(), it.host_count));
    let expected = [("20.1.4.0/23", 998), ("20.1.4.0/24", 1), ("20.1.5.0/24", 1)];
    assert_eq!(
        BTreeMap::from_iter(moves),
        expected.map(|(it, count)| (it.to_owned(), count)).into()
    );
}

#[test]
fn a_short_footprint_that_spans_the_shared_prefixes_is_no_patch() {
    let wide = (0..1000).map(|it| own(it, &["16.0.0.0/4", "32.0.0.0/3"]));
    let capabilities = world().into_iter().chain(wide).collect();
    let table = Case::new(&hosts(|_| String::new()), &[("", capabilities)])
        .compile()
        .unwrap();
    assert_eq!((table.partitions.len(), table.patches.len()), (1, 0));
}

#[test]
fn hosts_with_their_own_weights_share_one_row() {
    let hosts = hosts(|it| {
        format!(
            "dcdns = {{ a.weight = {}, b.weight = {} }}",
            it + 1,
            1999 - it
        )
    });
    let case = Case::new(&hosts, &[("", world()), ("", vec![target("b", &[])])]);
    let table = case.compile().unwrap();
    assert_eq!((table.rows.len(), table.lineups.len()), (1, 51));
    assert!(table.splits.len() <= 2 * 1000);
    assert_eq!(
        ask(&table, Service::Dns, "h199.cdn.example", "20.1.5.0/24"),
        "t1 10% b 90% /17"
    );
}
