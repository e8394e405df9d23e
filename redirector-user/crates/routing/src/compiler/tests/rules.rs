//! The routing rules, by example.

use std::sync::Arc;

use redirector_cdni::{
    base::{
        name::Name,
        prefix::{Prefix, to_bits},
    },
    fci::{self, Place},
};
use serde_json::{Value, json};

use crate::{
    compiler::{CompileCache, Inputs, Restraint, Slots, compile, explain},
    config::Config,
    geo::Geo,
    table::{Client, Service, Table, Target},
    zone::Zones,
};

pub const HOST: &str = "[[host]]\nname = 'v.cdn.example'\ndns-default = 'd.example'\nhttp-default = 'https://d.example'\n";

pub struct Case {
    config: Config,
    pub inputs: Inputs,
}

impl Case {
    /// Each dCDN is its keys and its capabilities; they are named a, b, c.
    pub fn new(hosts: &str, dcdns: &[(&str, Vec<Value>)]) -> Self {
        let (mut text, mut inputs) = (hosts.to_owned(), Inputs::default());
        for (name, (keys, capabilities)) in ["a", "b", "c"].into_iter().zip(dcdns) {
            text += &format!("[[dcdn]]\nname = '{name}'\nfci.file = 'f'\n{keys}\n");
            inputs.dcdn(name).advertisement = Some(Arc::new(
                fci::from_value(&json!({ "capabilities": capabilities })).unwrap(),
            ));
        }
        Self {
            config: Config::example(&text).unwrap(),
            inputs,
        }
    }

    pub fn compile(&self) -> anyhow::Result<Table> {
        let (zones, cache) = (Zones::load(&self.config)?, CompileCache::default());
        Ok(compile(&self.config, &zones, &self.inputs, &Slots::new(), &cache)?.0)
    }

    pub fn explain(&self, name: &str, address: &str) -> String {
        let (zones, table) = (Zones::load(&self.config).unwrap(), self.compile().unwrap());
        explain(
            &self.config,
            &zones,
            &self.inputs,
            (&table, &CompileCache::default()),
            &name.parse().unwrap(),
            address.parse().unwrap(),
        )
        .unwrap()
        .to_string()
    }
}

pub fn target(host: &str, prefixes: &[&str]) -> Value {
    capability(json!({ "dns-target": { "host": host } }), prefixes)
}

pub fn capability(value: Value, prefixes: &[&str]) -> Value {
    let footprints = (!prefixes.is_empty())
        .then(|| json!([{ "footprint-type": "ipv4cidr", "footprint-value": prefixes }]));
    json!({ "capability-type": "FCI.RedirectTarget", "capability-value": value, "footprints": footprints })
}

/// The targets with their percentages, and the scope, for a resolver in 198.18.0.0/24.
pub fn ask(table: &Table, service: Service, name: &str, subnet: &str) -> String {
    let (_, route) = table
        .host(name.parse::<Name>().unwrap().wire(), service)
        .unwrap();
    let client = Client {
        source: to_bits([198, 18, 0, 1].into()),
        subnet: Some(subnet.parse::<Prefix>().unwrap().first()),
    };
    let decision = table.decide(route, client);
    let shares = decision.choice.shares().map(|share| {
        let target = match &share.offer.target {
            Target::Dns(host) => host.to_string(),
            Target::Http(target) => target.host.to_string(),
            Target::Recursive => "asked".into(),
        };
        format!("{target} {:.0}% ", f64::from(share.amount) / 655.36)
    });
    format!(
        "{}/{}",
        shares.collect::<String>(),
        decision.scope.saturating_sub(96)
    )
}

fn dns(table: &Table, subnet: &str) -> String {
    ask(table, Service::Dns, "v.cdn.example", subnet)
}

#[test]
fn scopes_stop_at_nested_prefixes_gaps_and_special_blocks() {
    let capabilities = vec![
        target("a.example", &["198.18.0.0/16"]),
        target("b.example", &["198.18.200.0/24", "10.1.0.0/16"]),
    ];
    let table = Case::new(HOST, &[("", capabilities)]).compile().unwrap();
    for (subnet, expected) in [
        ("198.19.0.0", "/16"),
        ("198.18.1.7", "a.example 100% /17"),
        ("198.18.192.0", "a.example 100% /21"),
        ("198.18.200.0", "b.example 100% /24"),
        ("::ffff:198.18.200.9", "b.example 100% /24"),
        ("127.0.0.1", "a.example 100% /8"),
        ("192.168.3.0", "a.example 100% /16"),
        ("10.1.2.0", "b.example 100% /16"),
        ("10.200.0.0", "a.example 100% /9"),
        ("11.0.0.0", "/8"),
    ] {
        assert_eq!(dns(&table, subnet), expected, "{subnet}");
    }
}

#[test]
fn a_withdrawal_cuts_a_hole_for_its_own_dcdn_only() {
    let first = vec![
        target("a.example", &[]),
        capability(json!({}), &["198.18.0.0/16"]),
    ];
    let table = Case::new(
        HOST,
        &[
            ("priority = 1", first),
            ("", vec![target("b.example", &[])]),
        ],
    )
    .compile()
    .unwrap();
    assert_eq!(dns(&table, "198.18.0.0"), "b.example 100% /16");
    assert_eq!(dns(&table, "198.19.0.0"), "a.example 100% /16");
}

#[test]
fn objects_for_one_protocol_each_complement_each_other_in_a_tie_only() {
    let http = |prefixes| capability(json!({ "http-target": { "host": "h.example" } }), prefixes);
    let capabilities = vec![
        target("a.example", &["198.18.0.0/16"]),
        http(&["198.18.0.0/16"]),
        http(&["198.18.200.0/24"]),
    ];
    let table = Case::new(HOST, &[("", capabilities)]).compile().unwrap();
    assert_eq!(dns(&table, "198.18.0.0"), "a.example 100% /17");
    assert_eq!(dns(&table, "198.18.200.0"), "/24");
    assert_eq!(
        ask(&table, Service::Http, "v.cdn.example", "198.18.200.0"),
        "h.example 100% /16"
    );
}

#[test]
fn what_a_dcdn_sheds_goes_to_its_equals_and_then_to_the_next_priority() {
    let dcdns = [
        ("weight = 3", "a.example"),
        ("", "b.example"),
        ("priority = 20", "c.example"),
    ];
    let mut case = Case::new(
        HOST,
        &dcdns.map(|(keys, host)| (keys, vec![target(host, &[])])),
    );
    assert_eq!(
        dns(&case.compile().unwrap(), "198.18.0.0"),
        "a.example 75% b.example 25% /0"
    );
    let mut shed = |name, keep_percent| {
        let restraint = Restraint {
            reason: "full".into(),
            footprints: Default::default(),
            outside: false,
            hosts: Vec::new(),
            keep_percent,
        };
        case.inputs
            .dcdn(name)
            .restraints
            .insert("capacity", vec![restraint]);
        dns(&case.compile().unwrap(), "198.18.0.0")
    };
    assert_eq!(shed("a", 50), "a.example 60% b.example 40% /0");
    assert_eq!(shed("b", 0), "a.example 50% c.example 50% /0");
    assert_eq!(shed("c", 50), "a.example 50% c.example 25% /0");
}

#[test]
fn a_delivery_protocol_is_judged_by_the_scheme_that_the_client_will_use() {
    let protocols = json!({ "capability-type": "FCI.DeliveryProtocol", "capability-value": { "delivery-protocols": ["http/1.1"] } });
    let both = capability(
        json!({ "dns-target": { "host": "a.example" }, "http-target": { "host": "h.example" } }),
        &[],
    );
    let hosts = format!("{HOST}delivery-protocols = ['https/1.1']\n");
    let table = Case::new(&hosts, &[("", vec![protocols, both])])
        .compile()
        .unwrap();
    let answers = Service::ALL.map(|service| ask(&table, service, "v.cdn.example", "198.18.0.0"));
    assert_eq!(answers, ["/0", "h.example 100% /0", "/0"]);
}

#[test]
fn an_advertisement_singles_out_a_name_but_creates_no_host() {
    let named = capability(
        json!({ "redirecting-hosts": ["a.live.cdn.example", "new.cdn.example"], "dns-target": { "host": "a.example" } }),
        &[],
    );
    let hosts = "[[host]]\nname = '*.live.cdn.example'\ndns-default = 'd.example'\n";
    let table = Case::new(hosts, &[("", vec![named])]).compile().unwrap();
    assert_eq!(
        ask(&table, Service::Dns, "a.live.cdn.example", "198.18.0.0"),
        "a.example 100% /0"
    );
    assert_eq!(
        ask(&table, Service::Dns, "x.a.live.cdn.example", "198.18.0.0"),
        "/0"
    );
    assert!(
        table
            .host(b"\x03new\x03cdn\x07example\0", Service::Dns)
            .is_none()
    );
    assert_eq!(
        table.warnings,
        ["dCDN a: capabilities[0]: new.cdn.example is not a configured host, so it is ignored"]
    );
}

#[test]
fn targets_and_defaults_that_lead_back_to_us_are_caught() {
    let table = Case::new(HOST, &[("", vec![target("V.cdn.example", &[])])])
        .compile()
        .unwrap();
    assert_eq!(dns(&table, "198.18.0.0"), "/0");
    assert!(table.warnings[0].contains("dns-target v.cdn.example is a steered name of ours"));

    let hosts = "[[host]]\nname = '*.cdn.example'\ndns-default = 'edge.cdn.example'\n";
    let error = Case::new(hosts, &[]).compile().unwrap_err().to_string();
    assert!(
        error.contains("dns-default leads to edge.cdn.example, which is steered back"),
        "{error}"
    );
}

#[test]
fn a_target_under_our_own_entrance_for_a_ucdn_is_a_loop() {
    let ucdn = "[http]\nlisten = ['127.0.0.1:80']\n[[ucdn]]\nname = 'u'\ntoken-file = 't'\nhosts = ['www.u.example']\nfallback = 'https://f.example'\n\
                http-target = { host = 'rr.example', path-prefix = '/u/' }\n";
    for (prefix, expected) in [("/u/x/", "/0"), ("/other/", "rr.example 100% /0")] {
        let value = json!({ "http-target": { "host": "rr.example", "path-prefix": prefix } });
        let table = Case::new(
            &format!("{HOST}{ucdn}"),
            &[("", vec![capability(value, &[])])],
        )
        .compile()
        .unwrap();
        assert_eq!(
            ask(&table, Service::Http, "v.cdn.example", "198.18.0.0"),
            expected
        );
    }
}

#[test]
fn footprints_that_match_nobody_are_named() {
    let with = |footprints| json!({ "capability-type": "FCI.RedirectTarget", "capability-value": {}, "footprints": footprints });
    let pair = with(json!([
        { "footprint-type": "ipv4cidr", "footprint-value": ["198.18.0.0/16"] },
        { "footprint-type": "ipv6cidr", "footprint-value": ["2001:db8::/32"] },
    ]));
    let by_asn = with(json!([{ "footprint-type": "asn", "footprint-value": ["as64496"] }]));
    let case = Case::new(
        HOST,
        &[
            ("", vec![pair.clone(), by_asn]),
            ("strict-footprints = true", vec![pair]),
        ],
    );
    let warnings = case.compile().unwrap().warnings;
    let starts = [
        "dCDN a: capabilities[0]: ipv4cidr beside ipv6cidr",
        "dCDN a: capabilities[1]: no geo database can resolve asn footprints",
        "dCDN a: capabilities[1]: it covers nobody",
        "dCDN b: capabilities[0]: it covers nobody",
    ];
    assert_eq!(warnings.len(), starts.len());
    assert!(
        warnings
            .iter()
            .zip(starts)
            .all(|(warning, start)| warning.starts_with(start)),
        "{warnings:?}"
    );
}

#[test]
fn hosts_with_footprints_of_their_own_do_not_each_copy_a_large_table() {
    let host = |number| format!("h{number}.cdn.example");
    let hosts: String = (0..300)
        .map(|number| {
            format!(
                "[[host]]\nname = '{}'\ndns-default = 'd.example'\n",
                host(number)
            )
        })
        .collect();
    let own = |number: u32| {
        let value = json!({ "redirecting-hosts": [host(number)], "dns-target": { "host": format!("t{number}.example") } });
        capability(
            value,
            &[&format!("198.{}.{}.0/24", 18 + number / 256, number % 256)],
        )
    };
    let mut everyone = target("all.example", &[]);
    everyone["footprints"] =
        json!([{ "footprint-type": "countrycode", "footprint-value": ["nl"] }]);
    let mut case = Case::new(
        &hosts,
        &[("", (0..300).map(own).chain([everyone]).collect())],
    );
    let ranges =
        (0..20_000u32).map(|n| Prefix::ipv4(((20 << 24) + (n << 9)).to_be_bytes(), 24).into());
    case.inputs.geo = Arc::new(Geo::of([(Place::Country("nl".into()), ranges.collect())]));

    let table = case.compile().unwrap();
    assert_eq!(table.partitions.len(), 1);
    assert_eq!(
        ask(&table, Service::Dns, &host(7), "198.18.7.0"),
        "t7.example 100% /24"
    );
    assert_eq!(ask(&table, Service::Dns, &host(8), "198.18.7.0"), "/21");
    assert_eq!(
        ask(&table, Service::Dns, &host(8), "20.0.2.0"),
        "all.example 100% /24"
    );
}

#[test]
fn an_explanation_names_the_winning_capability_and_why_the_others_lost() {
    let hosts = "[[host]]\nname = 'v.cdn.example'\ndns-default = 'd.example'\n";
    let nested = vec![
        target("wide.example", &[]),
        target("b.example", &["198.18.0.0/16"]),
    ];
    let mut case = Case::new(
        hosts,
        &[
            ("priority = 1", vec![target("a.example", &[])]),
            ("", nested),
            ("priority = 20", vec![target("c.example", &[])]),
        ],
    );
    case.inputs.dcdn("a").drained = true;
    assert_eq!(
        case.explain("v.cdn.example", "198.18.1.1"),
        "v.cdn.example for 198.18.1.1 (host v.cdn.example)\n\n\
         DNS: b.example (b)\n  scope /16\n  \
         a lost: it is drained (capabilities[0], global)\n  \
         b won: priority 10, weight 1 (capabilities[1], 198.18.0.0/16)\n  \
         c lost: its priority, 20, loses to a lower one (capabilities[0], global)\n"
    );
}

#[test]
fn a_hosts_weights_and_priorities_override_the_dcdns_and_give_way_to_those_set_at_run_time() {
    let hosts = format!(
        "{HOST}dcdns = {{ a.weight = 3, c = {{ weight = 4, priority = 10 }} }}\n{}",
        HOST.replace("v.cdn", "w.cdn")
    );
    let dcdn = |keys, host| (keys, vec![target(host, &[])]);
    let dcdns = [dcdn("", "a"), dcdn("", "b"), dcdn("priority = 20", "c")];
    let mut case = Case::new(&hosts, &dcdns);
    let both = |case: &Case| {
        let table = case.compile().unwrap();
        ["v.cdn.example", "w.cdn.example"].map(|name| ask(&table, Service::Dns, name, "11.0.0.0/8"))
    };
    assert_eq!(both(&case), ["a 38% b 12% c 50% /0", "a 50% b 50% /0"]);
    case.inputs.dcdn("a").weights.all = Some(9);
    assert_eq!(both(&case), ["a 38% b 12% c 50% /0", "a 90% b 10% /0"]);
    case.inputs.dcdn("a").weights.all = Some(0);
    assert_eq!(both(&case), ["b 20% c 80% /0", "b 100% /0"]);
    let explanation = case.explain("v.cdn.example", "11.0.0.1");
    assert!(explanation.contains("a lost: its weight for this host is 0"));
    assert!(explanation.contains("c won: priority 10, weight 4"));
    let hosts = &mut case.inputs.dcdn("a").weights.hosts;
    hosts.insert("v.cdn.example".parse().unwrap(), 5);
    case.inputs.dcdn("b").weights.all = Some(0);
    assert_eq!(both(&case), ["a 56% c 44% /0", "c 100% /0"]);
}
