//! Seeded zones, crowded enough for their names to meet in every way.

use std::collections::BTreeSet;

use fastrand::Rng;

use crate::site::{Content, DEFAULT, ZONE, offers};

const OWNERS: usize = 24;

/// The content, and names to ask for: those that exist, and others around them.
pub fn zone(rng: &mut Rng) -> (Content, Vec<String>) {
    let (mut content, mut owners) = (Content::default(), Vec::<String>::new());
    let mut aliased = vec![format!("x.w.{ZONE}"), "far.dcdn.example".into()];
    while owners.len() < OWNERS {
        let (number, name) = (owners.len(), name_below(ZONE, 3, rng));
        let kind = number % 8;
        let owner = if kind < 3 {
            format!("*.{name}")
        } else {
            name.clone()
        };
        if owners.contains(&owner) {
            continue;
        }
        let data = match kind {
            0 | 1 | 3 | 4 => {
                let targets = match (kind, number / 8) {
                    // Only such a host answers with the addresses themselves.
                    (3, 0) => [1, 2, 3].map(|it| format!("203.0.113.{it}")),
                    (0 | 4, _) => [target(rng), "203.0.113.9".into(), DEFAULT.into()],
                    _ => [target(rng), target(rng), target(rng)],
                };
                let mut offer = |host: &str, targets| {
                    let offers = offers(targets).into_iter();
                    content.offers.extend(offers.map(|it| it.hosts([host])));
                };
                offer(&owner, [&targets[0], &targets[1]]);
                if kind < 3 {
                    let singled_out = name_below(&name, 2, rng);
                    offer(&singled_out, ["single.dcdn.example", "2001:db8:5::1"]);
                    aliased.push(singled_out);
                }
                content.hosts.push((owner.clone(), targets[2].clone()));
                None
            }
            2 => Some(["TXT any", "A 192.0.2.7", "CNAME any.dcdn.example."][number / 8].into()),
            5 | 6 => Some(format!("CNAME {}.", aliased[rng.usize(..aliased.len())])),
            _ => Some(["A 192.0.2.8", "MX 1 MAIL.Example.", "TXT text"][number / 8].into()),
        };
        if let Some(data) = data {
            content.records += &format!("{owner}. {data}\n");
        }
        if kind >= 3 {
            aliased.push(name);
        }
        owners.push(owner);
    }
    // With nothing asked below it, which strict QNAME minimisation would deny.
    content.records += "dangling CNAME missing\n";
    let mut names = BTreeSet::from([format!("dangling.{ZONE}")]);
    for name in owners
        .iter()
        .chain(&aliased)
        .filter(|it| it.ends_with(ZONE))
    {
        let parent = name.split_once('.').map_or(ZONE, |it| it.1);
        // In canonical order, `!` comes before `*`.
        let below = ["!", "0", "zz", "b.c"][rng.usize(..4)];
        names.extend([
            name.clone(),
            parent.into(),
            format!("{below}.{name}"),
            format!("{below}.{parent}"),
        ]);
    }
    (content, names.into_iter().collect())
}

fn name_below(parent: &str, depth: usize, rng: &mut Rng) -> String {
    let labels = (0..rng.usize(1..=depth)).map(|_| format!("{}.", rng.char('a'..='d')));
    labels.collect::<String>() + parent
}

fn target(rng: &mut Rng) -> String {
    match (rng.u8(..3), rng.u8(1..9)) {
        (0, number) => format!("203.0.113.{number}"),
        (1, number) => format!("2001:db8:7::{number}"),
        (_, number) => format!("t{number}.dcdn.example"),
    }
}
