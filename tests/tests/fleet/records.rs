//! Records that no node of this release wrote, put into NATS by its own protocol.

use std::{
    io::{BufRead, BufReader, Write},
    net::TcpStream,
};

use anyhow::{Context, Result, ensure};
use redirector_lab::{PATIENCE, Table, fleet::Fleet, gzip, wait_for};
use serde_json::{Value, json};

use crate::scene::{PULLED, PUSHED, Scene, offer};

/// The key ends in the start of the SHA-256 of `/fci/pushed`.
const ADVERTISEMENT: &str = "$KV.redirector-state.advertisement.pushed.5edb6cf3";
const DRAIN: &str = "$KV.redirector-state.drain.pulled";

/// Documents, each with the start of its SHA-256.
const GOOD: (&str, &str) = (
    r#"{"capabilities": [{"capability-type": "FCI.RedirectTarget",
        "capability-value": {"dns-target": {"host": "planted.example"}}}]}"#,
    "187618910dd9b3a7",
);
const BAD: (&str, &str) = (r#"{"capabilities":7}"#, "94ec0228ecf6aa91");

/// Returns JetStream's answer.
fn publish(scene: &Scene, subject: &str, payload: impl AsRef<[u8]>) -> Result<Value> {
    let (address, payload) = ((scene.servers[0].host.v4, 4222), payload.as_ref());
    let mut socket = (scene.client.netns).enter(|| Ok(TcpStream::connect(address)?))?;
    socket.set_read_timeout(Some(PATIENCE))?;
    let length = payload.len();
    let head = format!("CONNECT {{}}\r\nSUB ack 1\r\nPUB {subject} ack {length}\r\n");
    socket.write_all(&[head.as_bytes(), payload, b"\r\n"].concat())?;
    let mut lines = BufReader::new(socket).lines().map_while(Result::ok);
    let ack = lines.find(|line| line.starts_with('{')).context("no ack")?;
    ensure!(!ack.contains("error"), "{ack}");
    Ok(serde_json::from_str(&ack)?)
}

/// Stores an object, and names it in a record of format 1, which is frozen.
fn plant(scene: &Scene, serial: u8, (document, version): (&str, &str)) -> Result<()> {
    let (name, encoded) = [("o-0", "by0w"), ("o-1", "by0x"), ("o-2", "by0y")][usize::from(serial)];
    let (bucket, packed) = ("redirector-advertisements", gzip(document));
    let info =
        json!({ "name": name, "bucket": bucket, "nuid": name, "size": packed.len(), "chunks": 1 });
    publish(scene, &format!("$O.{bucket}.C.{name}"), packed)?;
    publish(scene, &format!("$O.{bucket}.M.{encoded}"), info.to_string())?;
    let label = json!({
        "source": { "kind": "push", "location": "/fci/pushed" },
        "version": version, "tag": null, "updated": 1_700_000_000, "network-map": null,
        "serial": serial + 1,
    });
    let record = json!({
        "edition": { "label": label, "object": name, "missing": false }, "checked": 1_700_000_000, "error": null,
        "holder": { "node": "gone", "instance": 1, "term": 2, "beat": 3 }, "note": null,
    });
    publish(scene, ADVERTISEMENT, in_format(1, record)).map(drop)
}

fn in_format(format: u32, record: Value) -> String {
    json!({ "format": format, "record": record }).to_string()
}

#[test]
fn format_1_is_read_and_checked_like_a_peers_input() -> Result<()> {
    let scene = Scene::start(1, 1)?;
    let router = &scene.nodes[0].router;
    plant(&scene, 0, GOOD)?;
    scene.converge(PUSHED, "planted.example")?;
    plant(&scene, 1, BAD)?;
    router.wait_for_log("from the fleet: capabilities")?;
    plant(&scene, 2, (r#"{"capabilities":[]}"#, BAD.1))?;
    router.wait_for_log("another version")?;
    assert_eq!(scene.target(0, PUSHED)?, "planted.example");

    publish(
        &scene,
        DRAIN,
        in_format(1, json!({ "drained": true, "serial": 1 })),
    )?;
    scene.converge(PULLED, "planted.example")?;
    let weights = json!({ "all": 0, "hosts": { "a.example": 7 }, "serial": 1 });
    publish(
        &scene,
        "$KV.redirector-state.weight.pushed",
        in_format(1, weights),
    )?;
    scene.converge(PUSHED, Table::DEFAULT_TARGET)?;
    router.wait_for_log("dCDN pushed has weight 7 for a.example")?;
    let secret = "000102030405060708090a0b0c0d0e0f";
    publish(
        &scene,
        "$KV.redirector-state.cookie-secret",
        in_format(1, json!(secret)),
    )?;
    let stored = router.dir().join("state/fleet/cookie-secret.record");
    let is_stored = || std::fs::read_to_string(&stored).is_ok_and(|it| it.contains(secret));
    redirector_lab::wait_until("the secret", is_stored)?;

    let dcdns = json!({ "pushed": { "version": "0", "drained": false } });
    let node = json!({ "name": "elder", "release": "0.1.0", "dcdns": dcdns });
    publish(&scene, "$KV.redirector-nodes.elder", in_format(1, node))?;
    scene.fleet_status(0, |it| {
        (it["nodes"][0]["lagging"][0] == "pushed").then_some(())
    })
}

#[test]
fn an_object_that_nats_has_lost_is_uploaded_again() -> Result<()> {
    let mut scene = Scene::start(1, 2)?;
    scene.nodes[1].router.stop()?;
    scene.push_target(0, "one.example")?;
    publish(
        &scene,
        "$JS.API.STREAM.PURGE.OBJ_redirector-advertisements",
        "",
    )?;
    scene.nodes[1].router.start()?;
    scene.converge(PUSHED, "one.example")
}

#[test]
fn superseded_objects_are_removed() -> Result<()> {
    let scene = Scene::start(1, 1)?;
    (0..5).try_for_each(|round| scene.push_target(0, &format!("v{round}.example")))?;
    wait_for("one chunk and one description for each dCDN", || {
        let info = publish(
            &scene,
            "$JS.API.STREAM.INFO.OBJ_redirector-advertisements",
            "",
        )?;
        ensure!(info["state"]["messages"] == 4, "{info}");
        Ok(())
    })
}

#[test]
fn an_upload_that_fills_the_store_leaves_nothing_behind() -> Result<()> {
    let stream = |scene: &Scene, call: &str, body: String| {
        let subject = format!("$JS.API.STREAM.{call}.OBJ_redirector-advertisements");
        publish(scene, &subject, body)
    };
    let mut rng = fastrand::Rng::with_seed(1);
    let noise: String = (0..3_000_000).map(|_| rng.alphanumeric()).collect();
    let large = offer("large.example", PUSHED).replacen('{', &format!(r#"{{"x":"{noise}","#), 1);
    // The limit is the server's, or the stream's.
    for settings in ["jetstream { max_file_store: 1MB }", ""] {
        let mut scene = Scene::new(Fleet::new(1, 2, settings)?, "")?;
        Fleet::start(&mut scene)?;
        scene.converge(PULLED, "pulled.example")?;
        if settings.is_empty() {
            let mut config = stream(&scene, "INFO", String::new())?["config"].take();
            config["max_bytes"] = json!(1 << 20);
            stream(&scene, "UPDATE", config.to_string())?;
        }
        assert_eq!(scene.push(0, "pushed", &large)?.0, 503);
        wait_for("the pulled advertisement alone", || {
            let info = stream(&scene, "INFO", String::new())?;
            ensure!(info["state"]["messages"] == 2, "{info}");
            Ok(())
        })?;
        scene.push_target(0, "small.example")?;
        scene.converge(PUSHED, "small.example")?;
    }
    Ok(())
}

#[test]
fn a_damaged_record_is_mended_and_one_of_a_later_format_left_alone() -> Result<()> {
    let mut scene = Scene::start(1, 2)?;
    scene.nodes[1].router.stop()?;
    scene.push_target(0, "one.example")?;
    scene.wait_until_stored(0, "pushed", "one.example")?;
    publish(&scene, ADVERTISEMENT, "garbage")?;
    scene.nodes[1].router.start()?;
    scene.converge(PUSHED, "one.example")?;

    publish(&scene, DRAIN, in_format(2, json!("whatever")))?;
    scene.nodes[0].router.wait_for_log("upgrade this node")?;
    let refusal = scene.nodes[0].router.run(&["drain", "pulled"]).unwrap_err();
    assert!(
        refusal.to_string().contains("upgrade this node"),
        "{refusal}"
    );
    assert_ne!(scene.target(0, PULLED)?, Table::DEFAULT_TARGET);
    Ok(())
}
