use serde_json::{Value, json};

use super::*;
use crate::base::{endpoint::Scheme, prefix::Prefix};

fn document(kind: &str, value: Value, footprints: Value) -> Value {
    json!({"capabilities": [
        {"capability-type": kind, "capability-value": value, "footprints": footprints}
    ]})
}

fn target(value: Value) -> Value {
    document("FCI.RedirectTarget", value, Value::Null)
}

fn covering(footprints: Value) -> Value {
    document(
        "FCI.RedirectTarget",
        json!({"dns-target": {"host": "a.example"}}),
        footprints,
    )
}

fn footprint(kind: &str, values: Value) -> Value {
    json!({"footprint-type": kind, "footprint-value": values})
}

/// Reads a document both as text and as a tree.
fn read(document: &Value) -> Advertisement {
    let advertisement = parse(&format!("{document:#}")).unwrap();
    assert_eq!(from_value(document).unwrap(), advertisement);
    advertisement
}

fn refusal(document: &Value) -> String {
    assert!(parse(&document.to_string()).is_err());
    from_value(document).unwrap_err().to_string()
}

fn prefixes(texts: &[&str]) -> Vec<Prefix> {
    texts.iter().map(|text| text.parse().unwrap()).collect()
}

#[test]
fn members_come_in_any_order_and_as_people_write_them() {
    let advertisement = parse(
        r#" {"x": [[{}]], "Capabilities": [
            {"capability-type": "FCI.Logging", "footprints": 7},
            {"footprints": [{"footprint-value": [" 192.0.2.7\/24", "198.51.100.1"], "footprint-type": "IPv4CIDR"}],
             "capability_value": {
                "redirecting-hosts": ["Bücher.example.:443", "*.Live.example"],
                "dns-target": {"host": "A.example.:53"},
                "http-target": {"scheme": "HTTPS", "host": "[2001:db8::1]:81", "path-prefix": "a b",
                                "include-redirecting-host": "True"}},
             "capability-type": " fci.redirecttarget"}]} "#,
    )
    .unwrap();
    let expected = Capability {
        index: 1,
        value: RedirectTarget {
            redirecting_hosts: ["xn--bcher-kva.example", "*.live.example"]
                .map(|h| h.parse().unwrap())
                .into(),
            dns_target: Some("a.example".parse().unwrap()),
            http_target: Some(HttpTarget {
                host: "[2001:db8::1]:81".parse().unwrap(),
                scheme: Some(Scheme::Https),
                path_prefix: "/a%20b/".into(),
                include_redirecting_host: true,
            }),
        },
        footprints: vec![Footprint::Ipv4Cidr(prefixes(&[
            "192.0.2.0/24",
            "198.51.100.1/32",
        ]))]
        .into(),
    };
    assert_eq!(advertisement.redirect_targets, [expected]);
    assert_eq!(
        advertisement.warnings,
        ["capabilities[1].footprints[0].footprint-value[0]: \
          \"192.0.2.7/24\" has host bits set, and is read as 192.0.2.0/24"]
    );
}

#[test]
fn every_wrapper_gives_the_same_capabilities() {
    let plain = covering(json!([]));
    let list = &plain["capabilities"];
    for wrapped in [
        json!([plain, {"capabilities": []}]),
        json!({"meta": {"vtag": []}, "cdni-advertisement": {"capabilities-with-footprints": list}}),
        json!({"cdni-advertisement": {"capabilities": list}}),
    ] {
        assert_eq!(read(&wrapped), read(&plain));
    }
    assert_eq!(read(&json!([plain, plain])).redirect_targets[1].index, 1);
}

#[test]
fn only_an_empty_list_of_capabilities_withdraws_everything() {
    assert_eq!(read(&json!({"capabilities": []})), Advertisement::default());
    for (document, cause) in [
        (json!({}), "\"capabilities\" is missing"),
        (json!({"capabilities": null}), "\"capabilities\" is missing"),
        (
            json!({"capabilites": []}),
            "is \"capabilites\" a misspelling",
        ),
        (json!({"capabilities": {}}), "write a list"),
        (
            json!({"cdni-advertisement": {}}),
            "capabilities-with-footprints",
        ),
        (json!([]), "no document"),
        (json!(null), "this is null"),
        (
            covering(json!([]))["capabilities"].clone(),
            "bare capability",
        ),
        (
            json!({"capabilities": [{}]}),
            "capabilities[0]: \"capability-type\" is missing",
        ),
        (target(Value::Null), "\"capability-value\" is missing"),
        (
            target(json!({"dns-target": {"hots": "a"}})),
            "is \"hots\" a misspelling",
        ),
    ] {
        assert!(refusal(&document).contains(cause), "{}", refusal(&document));
    }
}

#[test]
fn errors_give_the_path_the_line_and_the_remedy() {
    let start = "{\"capabilities\": [{\"capability-type\": \"FCI.RedirectTarget\",\n\
                 \"capability-value\": {}, \"footprints\": [{\"footprint-type\": \"ipv4cidr\",\n\
                 \"footprint-value\": [\"192.0.2.0/24\",\n";
    let place = "capabilities[0].footprints[0].footprint-value";
    for (rest, expected) in [
        (
            "\"192.0.2.0/33\"]}]}]}",
            "[1], line 4: \"192.0.2.0/33\" is not an address or prefix; write it as 192.0.2.0/24 or 2001:db8::/32",
        ),
        (
            "\"2001:db8::/32\"]}]}]}",
            "[1], line 4: 2001:db8::/32 is of the other address family; move it to an ipv6cidr footprint",
        ),
        (
            "7]}]}]}",
            "[1], line 4: this is a number; write a string in quotes",
        ),
        (
            "]}]}]}",
            ", line 4: trailing comma at column 1; correct the JSON syntax",
        ),
        (
            "\"192.0",
            "[1], line 4: the document is cut off here; supply all of it",
        ),
        (
            "\"192.0.2.1\"],\n\"footprint-value\": []}]}]}",
            ", line 5: this member is there twice; keep one",
        ),
    ] {
        let error = parse(&format!("{start}{rest}")).unwrap_err();
        assert_eq!(error.to_string(), format!("{place}{expected}"));
    }
    assert!(
        parse(" \n")
            .unwrap_err()
            .to_string()
            .starts_with("the document is empty")
    );
    assert!(
        parse("{\"capabilities\": []} x")
            .unwrap_err()
            .to_string()
            .starts_with("line 1: trailing")
    );
}

#[test]
fn every_footprint_type_is_read() {
    let advertisement = read(&covering(json!([
        footprint("asn", json!(["as64496", "AS 64497", "64498", 64499])),
        footprint("altopid", json!("South")),
        footprint(
            "footprintunion",
            json!([
                footprint("countrycode", json!(["US"])),
                footprint("planet", json!([{"name": "mars"}])),
                footprint("subdivisioncode", json!(["CA-ns"])),
                footprint("ipv6cidr", json!(["2001:DB8::/32"])),
            ])
        ),
        footprint("ipv4cidr", json!([])),
    ])));
    assert_eq!(
        *advertisement.redirect_targets[0].footprints,
        [
            Footprint::Places((64496..64500).map(Place::Asn).collect()),
            Footprint::AltoPid(vec!["South".into()]),
            Footprint::Union(vec![
                Footprint::Places(vec![Place::Country("us".into())]),
                Footprint::Places(vec![Place::Subdivision("ca-ns".into())]),
                Footprint::Ipv6Cidr(prefixes(&["2001:db8::/32"])),
            ]),
            Footprint::Ipv4Cidr(Vec::new()),
        ]
    );
    assert!(advertisement.warnings[0].ends_with("so this member of the union is skipped"));
    for bad in [
        footprint("asn", json!(["as4294967296"])),
        footprint("countrycode", json!(["usa"])),
        footprint("subdivisioncode", json!(["ny"])),
        footprint("ipv6cidr", json!(["192.0.2.0/24"])),
        footprint(
            "footprintunion",
            json!([footprint("footprintunion", json!([]))]),
        ),
    ] {
        assert!(refusal(&covering(json!([bad]))).contains("footprint-value[0]: "));
    }
}

#[test]
fn what_would_widen_a_capability_skips_it() {
    let ipv4 = footprint("ipv4cidr", json!(["192.0.2.0/24"]));
    let misspelt = covering(json!([ipv4]))
        .to_string()
        .replace("footprints", "footprint");
    for document in [
        covering(json!([ipv4, footprint("planet", json!(["mars"]))])),
        serde_json::from_str(&misspelt).unwrap(),
        target(json!({"redirecting-host": ["v.example"]})),
        target(json!({"redirecting-hosts": ["192.0.2.1"]})),
        document("FCI.RedirectTargets", json!({}), Value::Null),
    ] {
        let advertisement = read(&document);
        assert_eq!(advertisement.redirect_targets, []);
        assert_eq!(advertisement.warnings.len(), 1);
    }
}

#[test]
fn empty_targets_are_withdrawals() {
    for empty in [
        json!({}),
        json!(null),
        json!({"host": ""}),
        json!({"host": null}),
        json!(""),
    ] {
        let advertisement = read(&target(json!({"dns-target": empty, "http-target": empty})));
        assert_eq!(
            advertisement.redirect_targets[0].value,
            RedirectTarget::default()
        );
    }
}

#[test]
fn an_http_target_cannot_bend_a_location() {
    for bad in [
        json!({"host": "a.example@b.example"}),
        json!({"host": "a.example/b"}),
        json!({"host": "https://a.example"}),
        json!({"host": "a.example\r\nSet-Cookie: a"}),
        json!({"host": "a.example", "scheme": "javascript"}),
        json!({"host": "a.example", "path-prefix": "/a\r\nSet-Cookie: a/"}),
        json!({"host": "a.example", "path-prefix": "/?a="}),
        json!({"host": "a.example", "path-prefix": "\\b.example"}),
    ] {
        let refusal = refusal(&target(json!({"http-target": bad})));
        assert!(
            refusal.contains("http-target.") && !refusal.contains('\n'),
            "{refusal}"
        );
    }
    for (written, meant) in [
        ("", "/"),
        ("@b.example", "/@b.example/"),
        ("/é%2F%/", "/%C3%A9%2F%25/"),
    ] {
        let value = json!({"http-target": {"host": "a.example", "path-prefix": written}});
        let target = read(&target(value)).redirect_targets.remove(0).value;
        assert_eq!(target.http_target.unwrap().path_prefix, meant);
    }
}

#[test]
fn modes_and_protocols_may_be_bare_lists() {
    for value in [
        json!({"redirection-modes": ["DNS-I", "http-r", "X"]}),
        json!(["DNS-I", "HTTP-R"]),
    ] {
        let modes = read(&document("FCI.RedirectionMode", value, Value::Null)).redirection_modes;
        assert_eq!(
            modes[0].value,
            [
                RedirectionMode::DnsIterative,
                RedirectionMode::HttpRecursive
            ]
        );
    }
    for value in [
        json!({"delivery-protocols": ["HTTPS/1.1"]}),
        json!(["https/1.1"]),
    ] {
        let advertisement = read(&document("FCI.DeliveryProtocol", value, Value::Null));
        assert_eq!(advertisement.delivery_protocols[0].value, ["https/1.1"]);
    }
}

#[test]
fn traffic_controls_limits_keep_their_hosts() {
    let limit = |scope: Value| json!({"limit-type": "egress", "maximum-hard": 1, "scope": scope});
    let scoped =
        |kind, key: &str| json!({"limits": [limit(json!({"type": kind, key: ["A.example"]}))]});
    let plain = [limit(Value::Null)];
    let by_host =
        json!([{"host": "a.example", "limits": plain}, {"host": "b.example", "limits": null}]);
    for (value, expected, warnings) in [
        (scoped("published-host", "value"), &["a.example"][..], 0),
        (scoped("published-host", "values"), &["a.example"], 0),
        (scoped("service-id", "value"), &[""], 1),
        (json!({"limits": [limit(json!("all"))]}), &[""], 1),
        (
            json!([{"total-limits": plain, "host-limits": by_host}]),
            &["", "a.example"],
            0,
        ),
        (
            json!({"total-limits": null, "host-limits": by_host}),
            &["a.example"],
            0,
        ),
        (
            json!({"total-limits": plain, "host-limits": null}),
            &[""],
            0,
        ),
    ] {
        let advertisement = read(&document("FCI.CapacityLimits", value, Value::Null));
        let hosts: Vec<String> = (advertisement.capacity_limits[0].value.iter())
            .map(|limit| limit.hosts.iter().map(ToString::to_string).collect())
            .collect();
        assert_eq!(hosts, expected);
        assert_eq!(advertisement.warnings.len(), warnings);
    }
}

#[test]
fn capacity_limits_and_telemetry_are_read() {
    let value = json!({"limits": [{
        "limit-type": "Egress", "maximum-hard": 50_000_000_000u64, "current": 4e10,
        "telemetry-source": {"id": "east", "metric": "egress-5m"},
    }]});
    let expected = [CapacityLimit {
        id: None,
        limit_type: "egress".into(),
        maximum_hard: 50_000_000_000,
        maximum_soft: 50_000_000_000,
        current: Some(40_000_000_000),
        telemetry_source: Some(TelemetryMetric {
            id: "east".into(),
            metric: "egress-5m".into(),
        }),
        hosts: Vec::new(),
    }];
    for value in [json!([value]), value] {
        let advertisement = read(&document("FCI.CapacityLimits", value, Value::Null));
        assert_eq!(advertisement.capacity_limits[0].value, expected);
    }
    let value = json!({"limits": [{"limit-type": "egress", "maximum-hard": -1}]});
    assert!(
        refusal(&document("FCI.CapacityLimits", value, Value::Null))
            .contains("maximum-hard: \"-1\"")
    );
    let value = json!({"sources": [{"id": "east", "type": "generic", "metrics": [{"name": "m"}]}]});
    let sources = &read(&document("FCI.Telemetry", value, Value::Null)).telemetry[0].value;
    assert_eq!(
        sources,
        &[TelemetrySource {
            id: "east".into(),
            metrics: vec!["m".into()]
        }]
    );
}

#[test]
fn warnings_of_one_kind_are_counted() {
    let values = json!(vec!["192.0.2.1/24"; 1000]);
    let warnings = read(&covering(json!([footprint("ipv4cidr", values)]))).warnings;
    assert_eq!(warnings.len(), 3);
    assert!(warnings[2].ends_with("(and 997 more prefixes with host bits)"));
}

#[test]
fn damage_never_panics_and_a_cut_is_always_refused() {
    let text = covering(json!([footprint(
        "footprintunion",
        json!([footprint("asn", json!(["as1"]))])
    )]))
    .to_string();
    for end in 0..text.len() {
        assert!(parse(&text[..end]).is_err());
    }
    assert!(parse(&format!("{}{}", "[".repeat(100_000), "]".repeat(100_000))).is_err());
    let mut rng = fastrand::Rng::with_seed(1);
    for _ in 0..5000 {
        let mut damaged = text.clone();
        let start = rng.usize(..text.len());
        let end = text.len().min(start + rng.usize(..4));
        damaged.replace_range(
            start..end,
            rng.choice(["", "\"", "[", "}", "é", "\\u", ",", "0"])
                .unwrap(),
        );
        if let Ok(tree) = serde_json::from_str::<Value>(&damaged) {
            assert_eq!(parse(&damaged).ok(), from_value(&tree).ok(), "{damaged}");
        } else {
            assert!(parse(&damaged).is_err(), "{damaged}");
        }
    }
}
