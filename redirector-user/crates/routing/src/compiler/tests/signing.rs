//! What is signed, and when.

use std::sync::Arc;

use redirector_cdni::fci;
use serde_json::json;

use crate::{
    compiler::{CompileCache, Inputs, Slots, compile, testing::World},
    config::{Config, dns::Dnssec},
    dnssec::{SignedZone, Stored},
    keys::Keys,
    table::{Service, Table, Target},
    zone::Zones,
};

const HOUR: u64 = 3600;
const DAY: u64 = 24 * HOUR;
const START: u64 = 1_800_000_000;

struct Signer {
    config: Config,
    zones: Zones,
    cache: CompileCache,
}

impl Signer {
    fn new(mut config: Config) -> Self {
        let mut zones = Zones::load(&config).unwrap();
        let zone = &mut config.zones[0];
        (zones.keys).insert(zone.name.clone(), Keys::generated(&zone.name).into());
        zone.dnssec = Some(Dnssec {
            keys: "unread".into(),
            cds: true,
        });
        Self {
            config,
            zones,
            cache: CompileCache::default(),
        }
    }

    fn at(&mut self, now: u64, inputs: &Inputs) -> anyhow::Result<Table> {
        let inputs = Inputs {
            now,
            ..inputs.clone()
        };
        let (table, cache) = compile(
            &self.config,
            &self.zones,
            &inputs,
            &Slots::new(),
            &self.cache,
        )?;
        self.cache = cache;
        Ok(table)
    }
}

fn zone(table: &Table) -> &SignedZone {
    table.signed.zones().next().unwrap()
}

/// Hosts to which one dCDN offers as many targets.
fn grid(hosts: usize, targets: usize) -> (Config, Inputs) {
    let host = |n| format!("[[host]]\nname = 'h{n}.cdn.example'\ndns-default = 'd.example'\n");
    let hosts: String = (0..hosts).map(host).collect();
    let config = Config::example(&format!("{hosts}[[dcdn]]\nname = 'a'\nfci.file = 'f'")).unwrap();
    let target = |n| {
        json!({
            "capability-type": "FCI.RedirectTarget",
            "capability-value": { "dns-target": { "host": format!("t{n}.example") } },
            "footprints": [{ "footprint-type": "ipv4cidr", "footprint-value": [format!("198.18.{n}.0/24")] }],
        })
    };
    let document = json!({ "capabilities": (0..targets).map(target).collect::<Vec<_>>() });
    let mut inputs = Inputs::default();
    inputs.dcdn("a").advertisement = Some(Arc::new(fci::from_value(&document).unwrap()));
    (config, inputs)
}

#[test]
fn every_answer_is_signed_beforehand_so_a_failover_signs_nothing() {
    for seed in 0..40 {
        let World {
            config, mut inputs, ..
        } = World::random(seed, 0, true, "");
        let mut signer = Signer::new(config);
        let first = signer.at(START, &inputs).unwrap();
        for name in Vec::from_iter(inputs.dcdns.keys().cloned()) {
            let state = inputs.dcdn(&name);
            (state.drained, state.unhealthy) = (!state.drained, Default::default());
            let table = signer.at(START + DAY, &inputs).unwrap();
            assert_eq!(zone(&table).made, zone(&first).made, "seed {seed}");
            assert!(Arc::ptr_eq(zone(&table).served(), zone(&first).served()));
            for host in &table.hosts {
                let routes = host.routes[Service::Dns as usize].map(|it| &table.routes[it]);
                for offer in routes.into_iter().flat_map(|route| table.offers(route)) {
                    let (_, signed) = table.signed.host(&host.pattern).unwrap();
                    if let Target::Dns(target) = &offer.target {
                        assert!(signed.answer(target).is_some(), "seed {seed}: {target}");
                    }
                }
            }
        }
    }
}

#[test]
fn a_change_or_a_restart_signs_only_what_is_new() {
    let (config, inputs) = grid(7, 5);
    let mut signer = Signer::new(config);
    let first = signer.at(START, &inputs).unwrap();
    // SOA, NS, DNSKEY, CDS and CDNSKEY; eight NSECs; each host's targets and default.
    assert_eq!(zone(&first).signatures, 5 + 8 + 7 * 6);
    assert_eq!(zone(&first).made, 55);
    let (_, mut inputs) = grid(7, 6);
    let second = signer.at(START + HOUR, &inputs).unwrap();
    assert_eq!(zone(&second).made, 55 + 7);

    let (bytes, mut stored) = (zone(&second).export(), Stored::default());
    assert!(Stored::default().import(&bytes[..bytes.len() - 1]).is_err());
    stored.import(&bytes).unwrap();
    (inputs.stored_signatures, signer.cache) = (stored.into(), CompileCache::default());
    assert_eq!(zone(&signer.at(START + DAY, &inputs).unwrap()).made, 0);
}

#[test]
fn signatures_are_renewed_in_batches_five_days_before_they_end() {
    let (config, inputs) = grid(30, 20);
    let mut signer = Signer::new(config);
    let mut table = signer.at(START, &inputs).unwrap();
    let all = zone(&table).made;
    assert_eq!(zone(&table).expires, START + 14 * DAY);
    while zone(&table).made < 2 * all {
        let (due, made) = (table.signed.due().unwrap(), zone(&table).made);
        assert!((START + 8 * DAY + 12 * HOUR..=START + 9 * DAY).contains(&due));
        assert!(!table.signed.is_stale(due - 1) && table.signed.is_stale(due));
        table = signer.at(due, &inputs).unwrap();
        assert!((1..all / 5).contains(&(zone(&table).made - made)));
    }
    assert!(zone(&table).expires > START + 22 * DAY);
    // A clock that was ahead made signatures that are not valid yet.
    assert!(table.signed.is_stale(START));
    assert_eq!(zone(&signer.at(START, &inputs).unwrap()).made, 3 * all);
}

#[test]
fn an_advertisement_that_needs_too_many_signatures_is_refused() {
    let (config, inputs) = grid(2000, 250);
    let error = Signer::new(config).at(START, &inputs).unwrap_err();
    assert!(error.to_string().contains("more than 500000 signatures"));
}
