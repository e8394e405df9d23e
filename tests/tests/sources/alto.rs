//! The exchanges of RFC 9241, in our own words, with the slips that its examples have.

use anyhow::Result;
use redirector_lab::{
    fci,
    peers::http::{Call, Calls, Server},
    wait_until,
};
use serde_json::{Value, json};

use crate::site::{BLOCK, CLIENT, DEFAULT, Site, dcdn};

const CAPABILITIES: &str = "/cdni-advertisement/capabilities-with-footprints";
const CONTROL: &str = "application/alto-updatestreamcontrol+json";

/// §3.7.1: several advertisements, maps and streams, with no word on stream control.
pub fn directory(peer: &Server) -> Value {
    let cdni = "application/alto-cdni+json";
    let map = "application/alto-networkmap+json";
    let patches = "application/merge-patch+json,application/json-patch+json";
    json!({
        "meta": { "default-alto-network-map": "whole-map" },
        "resources": {
            "all": { "uri": peer.url("/all"), "media-type": cdni },
            "by-pid": { "uri": "by-pid", "media-type": cdni, "uses": ["coast-map"] },
            "coast-map": { "uri": "/coast-map", "media-type": map },
            "filtered": {
                "uri": "/filtered", "media-type": cdni,
                "accepts": "application/alto-cdnifilter+json",
            },
            "properties": { "uri": "/properties", "media-type": "application/alto-propmap+json" },
            "property-updates": {
                "uri": "/property-updates", "media-type": "text/event-stream", "uses": ["properties"],
            },
            "updates": {
                "uri": "/updates", "media-type": "text/event-stream",
                "accepts": "application/alto-updatestreamparams+json",
                "uses": ["whole-map", "coast-map", "all", "filtered", "by-pid"],
                "capabilities": { "incremental-change-media-types": {
                    "coast-map": "application/json-patch+json", "all": patches, "by-pid": patches,
                }},
            },
            "whole-map": { "uri": "/whole-map", "media-type": map },
        },
    })
}

/// §3.7.2 and §3.7.3: both families side by side, a type that we do not use, a tag with no resource.
pub fn advertisement(target: &str) -> Value {
    let redirect = fci::redirect(target)
        .cidrs([BLOCK])
        .cidrs(["2001:db8:a::/48"]);
    let acquisition = json!({ "acquisition-protocols": ["https/1.1"] });
    let capabilities = [
        redirect,
        fci::capability("FCI.AcquisitionProtocol", acquisition),
    ];
    json!({
        "meta": { "vtag": { "tag": target } },
        "cdni-advertisement": { "capabilities-with-footprints": Value::from_iter(capabilities) },
    })
}

/// §4.2.1: a tag in a list, and a map that leaves most addresses out.
fn network_map(tag: &str, inland: &str) -> Value {
    json!({
        "meta": { "vtag": [{ "resource-id": "coast-map", "tag": tag }] },
        "network-map": {
            "coast": { "ipv4": [BLOCK], "ipv6": ["2001:db8:a::/48"] },
            "inland": { "ipv4": [inland] },
        },
    })
}

/// §4.2.2: no tag of its own, and a bare list as a capability's value.
fn by_pid(map_tag: &str) -> Value {
    let capabilities = [
        fci::redirect("coast.example").footprint("altopid", ["coast"]),
        fci::capability("FCI.DeliveryProtocol", json!(["https/1.1", "http/1.1"]))
            .footprint("altopid", ["inland", "coast"]),
    ];
    json!({
        "meta": { "dependent-vtags": [{ "resource-id": "coast-map", "tag": map_tag }] },
        "cdni-advertisement": { "capabilities-with-footprints": Value::from_iter(capabilities) },
    })
}

fn follow(keys: &str) -> Result<(Site, Server, Calls)> {
    let mut site = Site::new()?;
    let peer = site.peer()?;
    peer.serve("/directory", directory(&peer));
    let updates = peer.calls("/updates");
    let source = format!(
        "alto = '{}', interval = 0.3, {keys}",
        peer.url("/directory")
    );
    site.serve(&dcdn("a", &source))?;
    Ok((site, peer, updates))
}

/// Sends an update of the substream that the router opened for a resource.
pub fn update(stream: &mut Call, media_type: &str, resource: &str, data: Value) -> Result<()> {
    let substreams = stream.request.body["add"].as_object().unwrap();
    let mut substreams = substreams.iter();
    let (id, _) = substreams
        .find(|(_, it)| it["resource-id"] == resource)
        .unwrap();
    stream.event(&format!("application/{media_type}+json,{id}"), &data)
}

fn add_prefix(prefix: &str) -> Value {
    let path = format!("{CAPABILITIES}/0/footprints/0/footprint-value/-");
    json!([
        { "op": "replace", "path": "/meta/vtag/tag", "value": "patched" },
        { "op": "add", "path": path, "value": prefix },
    ])
}

#[test]
fn a_stream_brings_replacements_and_both_kinds_of_patch() -> Result<()> {
    let (site, _peer, updates) = follow("stream = true")?;
    let mut stream = updates.next_stream()?;
    let content_type = stream.request.header("content-type");
    assert_eq!(
        content_type,
        Some("application/alto-updatestreamparams+json")
    );
    stream.event(CONTROL, &json!({ "control-uri": null }))?;
    update(
        &mut stream,
        "alto-cdni",
        "all",
        advertisement("one.example"),
    )?;
    site.wait_for_target(CLIENT, "one.example")?;
    assert_eq!(site.target("2001:db8:a:100::/56")?, "one.example");
    assert!(site.status()?.to_string().contains("fci.resource"));

    stream.write(": keep-alive\n\n")?;
    let large = json!({ "padding": "x".repeat(100_000) });
    update(&mut stream, "merge-patch", "all", large)?;
    update(
        &mut stream,
        "alto-cdni",
        "all",
        advertisement("two.example"),
    )?;
    update(
        &mut stream,
        "json-patch",
        "all",
        add_prefix("203.0.113.0/24"),
    )?;
    site.wait_for_target("203.0.113.0/24", "two.example")?;
    wait_until("the tag", || {
        site.source("a").is_ok_and(|it| it["tag"] == "patched")
    })?;

    let merge =
        json!({ "cdni-advertisement": advertisement("three.example")["cdni-advertisement"] });
    update(&mut stream, "merge-patch", "all", merge)?;
    site.wait_for_target(CLIENT, "three.example")?;
    assert_eq!(site.target("203.0.113.0/24")?, DEFAULT);
    Ok(())
}

#[test]
fn a_map_and_its_dependant_switch_together() -> Result<()> {
    let (mut site, peer, updates) = follow("resource = 'by-pid'")?;
    let (old_hole, new_hole) = ("198.18.7.0/24", "198.18.9.0/24");
    let mut stream = updates.next_stream()?;
    update(
        &mut stream,
        "alto-networkmap",
        "coast-map",
        network_map("1", old_hole),
    )?;
    // §4.2.3 has the drafts' media type.
    update(&mut stream, "alto-cdnifci", "by-pid", by_pid("1"))?;
    site.wait_for_target(CLIENT, "coast.example")?;
    assert_eq!(site.target(old_hole)?, DEFAULT);
    let generation = site.generation()?;

    let patch = json!([
        { "op": "replace", "path": "/meta/vtag/0/tag", "value": "2" },
        { "op": "replace", "path": "/network-map/inland/ipv4/0", "value": new_hole },
    ]);
    update(&mut stream, "json-patch", "coast-map", patch)?;
    std::thread::sleep(std::time::Duration::from_millis(500));
    assert_eq!(site.target(new_hole)?, "coast.example");
    let patch = json!([
        { "op": "replace", "path": "/meta/dependent-vtags/0/tag", "value": "2" },
        { "op": "replace", "path": format!("{CAPABILITIES}/0/capability-value/dns-target/host"),
          "value": "shore.example" },
    ]);
    update(&mut stream, "json-patch", "by-pid", patch)?;
    site.wait_for_target(old_hole, "shore.example")?;
    assert_eq!(site.generation()?, generation + 1);

    site.wait_until_stored("a", "shore.example")?;
    drop(peer);
    site.kill()?;
    site.start()?;
    assert_eq!(
        [site.target(old_hole)?, site.target(new_hole)?],
        ["shore.example", DEFAULT]
    );
    Ok(())
}

#[test]
fn a_dependant_that_never_comes_makes_it_reconnect() -> Result<()> {
    let (site, _peer, updates) = follow("resource = 'by-pid', timeout = 1")?;
    let mut stream = updates.next_stream()?;
    update(
        &mut stream,
        "alto-networkmap",
        "coast-map",
        network_map("1", "198.18.7.0/24"),
    )?;
    update(&mut stream, "alto-cdni", "by-pid", by_pid("1"))?;
    site.wait_for_target(CLIENT, "coast.example")?;
    update(
        &mut stream,
        "alto-networkmap",
        "coast-map",
        network_map("2", CLIENT),
    )?;
    wait_until("a hangup", || stream.write(": keep-alive\n\n").is_err())?;
    updates.next()?;
    assert_eq!(site.target(CLIENT)?, "coast.example");
    Ok(())
}

#[test]
fn without_a_stream_it_polls_and_never_mixes_versions() -> Result<()> {
    let (site, peer, _updates) = follow("resource = 'by-pid', stream = false")?;
    peer.serve("/coast-map", network_map("1", "198.18.7.0/24"));
    peer.serve("/by-pid", by_pid("1"));
    site.wait_for_target(CLIENT, "coast.example")?;
    let polls = peer.next_requests("/by-pid", 2)?;
    assert!(polls[1].header("if-none-match").is_some());

    peer.serve("/coast-map", network_map("2", CLIENT));
    site.wait_for_error("a", "another version of the network map")?;
    assert_eq!(site.target(CLIENT)?, "coast.example");
    peer.serve("/by-pid", by_pid("2"));
    site.wait_for_target(CLIENT, DEFAULT)?;
    assert!(peer.requests_to("/updates").is_empty());
    Ok(())
}

#[test]
fn a_filter_goes_into_the_stream_and_into_the_poll_that_stands_in_for_it() -> Result<()> {
    let (site, peer, updates) = follow(
        "filter = ['FCI.RedirectTarget', { capability-type = 'FCI.DeliveryProtocol', \
         capability-value.delivery-protocols = ['https/1.1'] }]",
    )?;
    let filter = json!({ "cdni-capabilities": [
        { "capability-type": "FCI.RedirectTarget", "capability-value": {} },
        { "capability-type": "FCI.DeliveryProtocol",
          "capability-value": { "delivery-protocols": ["https/1.1"] } },
    ]});
    peer.serve("/filtered", advertisement("polled.example"));
    let error = json!({ "meta": { "code": "E_INVALID_FIELD_VALUE", "field": "add" } });
    let headers = [("content-type", "application/alto-error+json")];
    updates.next()?.reply(400, &headers, error.to_string())?;
    site.wait_for_target(CLIENT, "polled.example")?;
    assert!(site.status()?.to_string().contains("E_INVALID_FIELD_VALUE"));
    let poll = &peer.requests_to("/filtered")[0];
    assert_eq!((&*poll.method, &poll.body), ("POST", &filter));

    let mut stream = updates.next_stream()?;
    assert_eq!(stream.request.body["add"]["filtered"]["input"], filter);
    update(
        &mut stream,
        "alto-cdni",
        "filtered",
        advertisement("streamed.example"),
    )?;
    site.wait_for_target(CLIENT, "streamed.example")?;
    assert!(!site.status()?.to_string().contains("E_INVALID_FIELD_VALUE"));
    Ok(())
}

#[test]
fn a_patch_that_does_not_apply_closes_the_stream_and_resyncs() -> Result<()> {
    let (site, peer, updates) = follow("resource = 'all'")?;
    let control = peer.calls("/control/7");
    let mut stream = updates.next_stream()?;
    stream.event(CONTROL, &json!({ "control-uri": "control/7" }))?;
    update(
        &mut stream,
        "alto-cdni",
        "all",
        advertisement("one.example"),
    )?;
    site.wait_for_target(CLIENT, "one.example")?;

    let mut patch = add_prefix("203.0.113.0/24");
    let operations = patch.as_array_mut().unwrap();
    operations.push(json!({ "op": "remove", "path": "/nothing" }));
    update(&mut stream, "json-patch", "all", patch)?;
    site.wait_for_error("a", "does not apply")?;
    assert_eq!(site.target("203.0.113.0/24")?, DEFAULT);
    assert_eq!(control.next()?.request.body, json!({ "remove": [] }));

    let mut stream = updates.next_stream()?;
    assert_eq!(
        stream.request.body,
        json!({ "add": { "all": { "resource-id": "all" } } })
    );
    update(
        &mut stream,
        "alto-cdni",
        "all",
        advertisement("two.example"),
    )?;
    site.wait_for_target(CLIENT, "two.example")?;

    stream.event(
        CONTROL,
        &json!({ "stopped": ["all"], "description": "maintenance" }),
    )?;
    site.wait_for_error("a", "maintenance")?;
    updates.next().map(drop)
}

#[test]
fn a_patch_can_mend_what_the_one_before_it_spoilt() -> Result<()> {
    let (site, peer, updates) = follow("resource = 'all'")?;
    let mut stream = updates.next_stream()?;
    update(
        &mut stream,
        "alto-cdni",
        "all",
        advertisement("one.example"),
    )?;
    site.wait_for_target(CLIENT, "one.example")?;
    update(&mut stream, "json-patch", "all", add_prefix("203.0.113/99"))?;
    site.wait_for_error("a", "footprint-value[1]")?;
    assert_eq!(site.target(CLIENT)?, "one.example");

    let path = format!("{CAPABILITIES}/0/footprints/0/footprint-value/1");
    let patch = json!([{ "op": "replace", "path": path, "value": "203.0.113.0/24" }]);
    update(&mut stream, "json-patch", "all", patch)?;
    site.wait_for_target("203.0.113.0/24", "one.example")?;
    assert_eq!(peer.requests_to("/updates").len(), 1);
    Ok(())
}

#[test]
fn a_directory_may_nest_but_not_lead_to_another_origin() -> Result<()> {
    let mut site = Site::new()?;
    let (peer, other) = (site.peer()?, site.peer()?);
    let listing = |uri: &str, kind: &str| {
        let entry = json!({ "uri": uri, "media-type": format!("application/alto-{kind}+json") });
        json!({ "resources": { "entry": entry } })
    };
    peer.serve("/", listing("inner/directory", "directory"));
    peer.serve("/inner/directory", listing(&other.url("/fci"), "cdni"));
    site.serve(&dcdn(
        "a",
        &format!("alto = '{}', interval = 0.2", peer.url("/")),
    ))?;
    site.wait_for_error("a", "not its origin")?;
    assert!(other.requests_to("/fci").is_empty());

    peer.serve("/inner/directory", listing("fci", "cdni"));
    peer.serve("/inner/fci", advertisement("one.example"));
    site.wait_for_target(CLIENT, "one.example")
}
