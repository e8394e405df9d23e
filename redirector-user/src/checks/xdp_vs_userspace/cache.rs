//! The kernel's cache of recursive answers.

use std::{collections::BTreeMap, time::Duration};

use fastrand::Rng;
use redirector_cdni::base::prefix::Prefix;
use redirector_common::{cache::TRIE_ENTRIES, outcome::Outcome};
use redirector_datapath::{CacheEntry, Said};
use redirector_routing::table::records::{A, AAAA};

use super::{
    Bench,
    frame::wrap,
    query::{ecs, message, wire},
    tests::fixed,
};

const NAME: &str = "v.cdn.example";

fn bench() -> Bench {
    Bench::new(fixed(
        "provider-id = 'AS64496:0'\n[[host]]\nname = '*.cdn.example'\ndns-default = 'd.example'\n\
         [[dcdn]]\nname = 'a'\nri.proxy.http = 'https://a.example/'",
    ))
}

impl Bench {
    /// An answer is told by its TTL, which comes with its lifetime in seconds.
    fn cache(&self, scope: Prefix, answer: Option<(u32, u64)>) {
        let table = &self.snapshot.table;
        let entry = CacheEntry {
            offer: table
                .routes
                .iter()
                .flat_map(|it| table.offers(it))
                .next()
                .unwrap(),
            name: &NAME.parse().unwrap(),
            asked: A,
            scope,
            is_signed: false,
        };
        let targets = &["t.example".parse().unwrap()];
        let said = answer.map(|(ttl, lifetime)| Said {
            targets,
            ttl,
            lifetime: Duration::from_secs(lifetime),
            signatures: None,
        });
        self.fast_path.cache(&entry, said.as_ref());
    }

    /// Gives the TTL and the scope of XDP's answer.
    fn recall(&self, name: &str, qtype: u16, subnet: Prefix) -> Option<(u32, u8)> {
        let query = message(&wire(name), qtype, Some(&[ecs(subnet, false)]));
        let (_, reply, outcome) = self.run(&wrap([198, 18, 0, 1].into(), &query).to_frame());
        let record = (reply.windows(17)).find(|it| it.ends_with(b"\0\x0b\x01t\x07example\0"));
        assert_eq!(
            outcome,
            Some(record.map_or(Outcome::Recursive, |_| Outcome::Answered))
        );
        let scope = reply[reply.len() - 1 - usize::from(subnet.family_length() / 8)];
        Some((u32::from_be_bytes(*record?.first_chunk()?), scope))
    }
}

#[test]
fn a_cached_answer_holds_for_its_name_type_scope_and_lifetime_only() {
    let (bench, scope) = (bench(), "198.18.0.0/20".parse().unwrap());
    let ask = |name, qtype, subnet: &str| bench.recall(name, qtype, subnet.parse().unwrap());
    assert_eq!(ask(NAME, A, "198.18.1.0/24"), None);
    bench.cache(scope, Some((9, 600)));
    // From the trie, and then from the index.
    for _ in 0..2 {
        assert_eq!(ask(NAME, A, "198.18.1.0/24"), Some((9, 20)));
        assert_eq!(ask(NAME, 65, "198.18.15.0/24"), Some((9, 20)));
        assert_eq!(ask(NAME, A, "10.1.2.0/24"), Some((9, 8)));
        assert_eq!(ask(NAME, A, "198.18.16.0/24"), None);
        assert_eq!(ask(NAME, AAAA, "198.18.1.0/24"), None);
        assert_eq!(ask("w.cdn.example", A, "198.18.1.0/24"), None);
        bench.fast_path.index_cache().unwrap();
    }
    bench.cache(scope, Some((9, 0)));
    bench.fast_path.supersede_cached();
    assert_eq!(ask(NAME, A, "198.18.1.0/24"), None);
    bench.fast_path.index_cache().unwrap();
    assert_eq!(ask(NAME, A, "198.18.1.0/24"), None);
}

#[test]
fn the_index_holds_more_than_the_trie_and_follows_changes() {
    let (bench, mut rng, mut model) = (bench(), Rng::with_seed(3), BTreeMap::new());
    // Neighbours in both families, which often have the same answer.
    let scopes = (0..TRIE_ENTRIES as u16).flat_map(|number| {
        let [high, low] = number.to_be_bytes();
        let ipv6 = Prefix::new(0x2001_0db8 << 96 | u128::from(number) << 80, 48);
        [Prefix::ipv4([11, high, low, 0], 24), ipv6]
    });
    let scopes: Vec<_> = scopes.collect();
    // Some rounds have more answers than a packed node can tell apart.
    for (one_in, answers) in [(1, 3), (100, 3), (10, 400), (2, 2)] {
        for &scope in &scopes {
            if rng.u8(..one_in) == 0 {
                let ttl = (rng.u8(..5) > 0).then(|| rng.u32(..answers));
                bench.cache(scope, ttl.map(|ttl| (ttl, 600)));
                model.insert(scope, ttl);
            }
        }
        bench.fast_path.index_cache().unwrap();
        for _ in 0..500 {
            let scope = scopes[rng.usize(..scopes.len())];
            let wanted = model[&scope].map(|ttl| (ttl, scope.family_length()));
            assert_eq!(bench.recall(NAME, A, scope), wanted, "{scope}");
        }
    }
}
