//! The ALTO server's resources, on advertisements that say what RFC 9241's examples do.

use std::net::SocketAddr;
use std::process::Command;

use anyhow::{Context, Result};
use redirector_lab::fci::{self, Capability};
use redirector_lab::{Router, free_port, output, replace_file};
use serde_json::{Value, json};

use crate::support::*;

const CAPABILITIES: &str = "cdni.cdni-capabilities";

/// §3.7.2
pub fn basic_example() -> Vec<Capability> {
    vec![
        delivery(&["http/1.1"])
            .cidrs(["192.0.2.0/24"])
            .cidrs(["2001:db8::/32"]),
        delivery(&["https/1.1", "http/1.1"]).cidrs(["198.51.100.0/24"]),
        acquisition(&["https/1.1"]).cidrs(["203.0.113.0/24"]),
    ]
}

/// §4.2
pub fn pid_example() -> (Vec<Capability>, Value) {
    let capabilities = vec![
        delivery(&["https/1.1"]).footprint("altopid", ["south-france"]),
        acquisition(&["https/1.1"]).footprint("altopid", ["germany", "south-france"]),
    ];
    let map = json!({
        "south-france": { "ipv4": ["192.0.2.0/24", "198.51.100.0/25"], "ipv6": ["2001:db8::/32"] },
        "germany": { "ipv4": ["203.0.113.0/24"] },
    });
    (capabilities, map)
}

pub fn list(capabilities: &[Capability]) -> Value {
    capabilities.iter().cloned().map(Value::from).collect()
}

/// As a property's value: without footprints.
fn bare(capabilities: &[Capability]) -> Value {
    let mut list = list(capabilities);
    for object in list
        .as_array_mut()
        .into_iter()
        .flatten()
        .filter_map(Value::as_object_mut)
    {
        object.remove("footprints");
    }
    list
}

/// Finds a resource in the directory, calls it, and checks its media type.
pub fn fetch(router: &Router, id: &str, input: Option<Value>) -> Result<Value> {
    let directory = call(router, "one", "/alto/directory", None)?;
    assert_eq!(
        directory.header("content-type"),
        Some("application/alto-directory+json")
    );
    let entry = &directory.json()?["resources"][id];
    assert_eq!(entry["accepts"].is_string(), input.is_some());
    let path = format!(
        "/alto/{}",
        entry["uri"].as_str().context("no such resource")?
    );
    let reply = call(
        router,
        "one",
        &path,
        input.map(|input| input.to_string()).as_deref(),
    )?;
    assert_eq!(
        reply.header("content-type"),
        entry["media-type"].as_str(),
        "{reply:?}"
    );
    reply.json()
}

#[test]
fn the_advertisement_is_served_whole_filtered_and_plain() -> Result<()> {
    let capabilities = basic_example();
    let router = start_publisher(capabilities.clone(), None)?;
    let directory = call(&router, "one", "/alto/directory", None)?.json()?;
    assert_eq!(directory["meta"]["default-alto-network-map"], "network-map");
    assert_eq!(directory["resources"]["cdni"].get("uses"), None);

    let full = fetch(&router, "cdni", None)?;
    assert_eq!(
        full["cdni-advertisement"],
        json!({ "capabilities-with-footprints": list(&capabilities) })
    );
    assert_eq!(full["meta"]["vtag"]["resource-id"], "cdni");
    assert_eq!(full["meta"].get("dependent-vtags"), None);
    for (filter, selected) in [
        // §5.7.2
        (vec![delivery(&["https/1.1"])], 1..2),
        (vec![delivery(&["http/1.1"])], 0..2),
        (
            vec![delivery(&["http/1.1", "https/1.1"]), acquisition(&[])],
            1..3,
        ),
        (vec![fci::withdrawal()], 0..0),
        (vec![], 0..3),
    ] {
        let filtered = fetch(
            &router,
            "filtered-cdni",
            Some(json!({ "cdni-capabilities": bare(&filter) })),
        )?;
        let found = &filtered["cdni-advertisement"]["capabilities-with-footprints"];
        assert_eq!(*found, list(&capabilities[selected]));
        assert_eq!(filtered["meta"], full["meta"]);
    }
    assert_eq!(
        call(&router, "one", "/fci", None)?.json()?,
        json!({ "capabilities": list(&capabilities) })
    );

    for path in [
        "/fci",
        "/alto/cdni",
        "/alto/properties",
        "/alto/network-map",
    ] {
        let other = call(&router, "two", path, None)?;
        assert!(
            other.status == 200 && !other.body.contains("192.0.2"),
            "{other:?}"
        );
    }
    Ok(())
}

#[test]
fn pid_footprints_depend_on_the_map_and_are_written_out_for_plain_readers() -> Result<()> {
    let (capabilities, mut pids) = pid_example();
    pids["hole"] = json!({ "ipv4": ["192.0.2.128/25"] });
    let router = start_publisher(capabilities.clone(), Some(pids.clone()))?;
    let directory = call(&router, "one", "/alto/directory", None)?.json()?;
    assert_eq!(
        directory["resources"]["cdni"]["uses"],
        json!(["network-map"])
    );

    let (map, advertisement) = (
        fetch(&router, "network-map", None)?,
        fetch(&router, "cdni", None)?,
    );
    pids["default"] = json!({ "ipv4": ["0.0.0.0/0"], "ipv6": ["::/0"] });
    assert_eq!(map["network-map"], pids);
    assert_eq!(
        advertisement["meta"]["dependent-vtags"],
        json!([map["meta"]["vtag"]])
    );
    assert_eq!(
        advertisement["cdni-advertisement"]["capabilities-with-footprints"],
        list(&capabilities)
    );

    let written_out =
        delivery(&["https/1.1"]).cidrs(["192.0.2.0/25", "198.51.100.0/25", "2001:db8::/32"]);
    assert_eq!(
        call(&router, "one", "/fci", None)?.json()?["capabilities"][0],
        Value::from(written_out)
    );

    let entities = [
        "network-map.pid:germany",
        "network-map.pid:hole",
        "ipv4:192.0.2.0/24",
    ];
    let found = fetch(
        &router,
        "filtered-properties",
        Some(json!({ "entities": entities, "properties": [] })),
    )?;
    assert_eq!(
        found["property-map"],
        json!({
            "network-map.pid:germany": { CAPABILITIES: bare(&capabilities[1..]) },
            "network-map.pid:hole": { CAPABILITIES: [] },
            "ipv4:192.0.2.0/24": { CAPABILITIES: [], "network-map.pid": "south-france" },
            "ipv4:192.0.2.0/25": { CAPABILITIES: bare(&capabilities) },
            "ipv4:192.0.2.128/25": { "network-map.pid": "hole" },
        })
    );
    Ok(())
}

/// §6.3
#[test]
fn property_maps_give_each_entity_its_capabilities() -> Result<()> {
    let (plain, both) = (
        delivery(&["http/1.1"]),
        delivery(&["https/1.1", "http/1.1"]),
    );
    let mut capabilities = basic_example();
    capabilities.push(plain.clone().footprint("countrycode", ["us"]));
    capabilities.push(both.clone().footprint("asn", ["as64496"]));
    let pids =
        json!({ "pid1": { "ipv4": ["192.0.2.0/24"] }, "pid3": { "ipv6": ["2001:db8::/32"] } });
    let router = start_publisher(capabilities, Some(pids))?;
    let (plain, both) = (bare(&[plain]), bare(&[both]));

    let full = fetch(&router, "properties", None)?;
    assert_eq!(
        full["property-map"],
        json!({
            "countrycode:us": { CAPABILITIES: plain },
            "ipv4:192.0.2.0/24": { CAPABILITIES: plain },
            "ipv4:198.51.100.0/24": { CAPABILITIES: both },
            "ipv4:203.0.113.0/24": { CAPABILITIES: bare(&[acquisition(&["https/1.1"])]) },
            "ipv6:2001:db8::/32": { CAPABILITIES: plain },
            "asn:as64496": { CAPABILITIES: both },
        })
    );
    let vtag = |id| anyhow::Ok(fetch(&router, id, None)?["meta"]["vtag"].take());
    assert_eq!(
        full["meta"]["dependent-vtags"],
        json!([vtag("cdni")?, vtag("network-map")?])
    );

    let input = json!({
        "entities": ["ipv4:192.0.2.0/24", "ipv6:2001:db8::/32"],
        "properties": [CAPABILITIES, "network-map.pid"],
    });
    assert_eq!(
        fetch(&router, "filtered-properties", Some(input))?["property-map"],
        json!({
            "ipv4:192.0.2.0/24": { CAPABILITIES: plain, "network-map.pid": "pid1" },
            "ipv6:2001:db8::/32": { CAPABILITIES: plain, "network-map.pid": "pid3" },
        })
    );
    Ok(())
}

#[test]
fn bad_requests_get_alto_errors() -> Result<()> {
    let router = start_publisher(basic_example(), None)?;
    let filter = |kind: Value, value: Value| {
        json!({ "cdni-capabilities": [{ "capability-type": kind, "capability-value": value }] })
            .to_string()
    };
    let invalid = "E_INVALID_FIELD_VALUE";
    for (resource, body, code) in [
        ("filtered-cdni", "{", "E_SYNTAX"),
        ("filtered-cdni", "[]", "E_SYNTAX"),
        (
            "filtered-cdni",
            r#"{"cdni-capabilities": 1}"#,
            "E_INVALID_FIELD_TYPE",
        ),
        ("filtered-cdni", &filter(Value::Null, json!({})), invalid),
        (
            "filtered-cdni",
            &filter("FCI.RedirectTarget".into(), Value::Null),
            invalid,
        ),
        (
            "filtered-cdni",
            &filter("FCI.DeliveryProtocol".into(), json!({ "metadata": [] })),
            invalid,
        ),
        (
            "filtered-properties",
            r#"{"properties": []}"#,
            "E_MISSING_FIELD",
        ),
        (
            "filtered-properties",
            r#"{"entities": ["ipv4:2001:db8::"]}"#,
            invalid,
        ),
        (
            "filtered-properties",
            r#"{"entities": [], "properties": ["x"]}"#,
            invalid,
        ),
        ("updates", "{}", "E_MISSING_FIELD"),
        (
            "updates",
            r#"{"add": {"s": {"resource-id": "x"}}}"#,
            invalid,
        ),
        (
            "updates",
            r#"{"add": {"s\ndata: 1": {"resource-id": "cdni"}}}"#,
            invalid,
        ),
        (
            "updates",
            r#"{"add": {"s": {"resource-id": "filtered-cdni"}}}"#,
            "E_MISSING_FIELD",
        ),
    ] {
        let reply = call(&router, "one", &format!("/alto/{resource}"), Some(body))?;
        assert_eq!(
            (reply.status, reply.header("content-type")),
            (400, Some("application/alto-error+json"))
        );
        assert_eq!(reply.json()?["meta"]["code"], code, "{body}");
    }
    assert_eq!(call(&router, "one", "/alto/updates", None)?.status, 405);
    assert_eq!(call(&router, "one", "/alto/costs", None)?.status, 404);
    Ok(())
}

fn peer_query(url: &str, arguments: &[&str]) -> Result<Value> {
    let mut command = Command::new(redirector_lab::binary()?);
    let printed = output(
        command
            .args(["peer", "query", "--json", url])
            .args(arguments),
    )?;
    Ok(serde_json::from_str::<Value>(&printed)?["entities"].take())
}

#[test]
fn peer_query_gives_the_same_from_our_filter_and_from_a_static_full_map() -> Result<()> {
    let (everywhere, nested) = (acquisition(&["http/1.1"]), delivery(&["https/1.1"]));
    let capabilities = vec![
        everywhere.clone(),
        basic_example().remove(0),
        nested.clone().cidrs(["192.0.2.64/26"]),
    ];
    let router = start_publisher(capabilities.clone(), None)?;
    let expected = json!([
        { "entity": "ipv4:192.0.2.65/32", "capabilities": bare(&capabilities) },
        { "entity": "ipv6:2001:db8::1/128", "capabilities": bare(&capabilities[..2]) },
        { "entity": "ipv4:203.0.113.1/32", "capabilities": bare(&[everywhere]) },
    ]);
    let addresses = ["192.0.2.65", "2001:db8::1", "203.0.113.1"];
    let url = format!("http://{}/alto/directory", router.peering);
    let token = format!("--token-file={}", router.dir().join("one.token").display());
    assert_eq!(
        peer_query(&url, &[&addresses[..], &[&token]].concat())?,
        expected
    );
    let error = peer_query(&url, &addresses).unwrap_err().to_string();
    assert!(error.contains("401"), "{error}");

    let address = SocketAddr::from(([127, 0, 0, 1], free_port()?));
    let server = nginx(None, address, "")?;
    let mut directory = call(&router, "one", "/alto/directory", None)?.json()?;
    directory["resources"] = json!({ "properties": directory["resources"]["properties"] });
    let inner =
        json!({ "uri": "inner/directory", "media-type": "application/alto-directory+json" });
    for (name, content) in [
        ("directory", json!({ "resources": { "inner": inner } })),
        ("inner/directory", directory),
        ("inner/properties", fetch(&router, "properties", None)?),
    ] {
        replace_file(&server.dir.path().join(name), content.to_string())?;
    }
    assert_eq!(
        peer_query(&format!("http://{address}/directory"), &addresses)?,
        expected
    );
    Ok(())
}

#[test]
fn a_filter_in_the_form_of_the_drafts_is_read() -> Result<()> {
    let router = start_publisher(basic_example(), None)?;
    let draft = json!({ "cdni-fci-capabilities": bare(&basic_example()[2..]) });
    for (filter, from) in [(json!({}), 0), (draft, 2)] {
        let filter = filter.to_string();
        let reply = call(&router, "one", "/alto/filtered-cdni", Some(&filter))?.json()?;
        assert_eq!(
            reply["cdni-advertisement"]["capabilities-with-footprints"],
            list(&basic_example()[from..])
        );
    }
    Ok(())
}
