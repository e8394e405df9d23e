//! The ALTO server's update streams (RFC 8895).

use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpStream;

use anyhow::{Context, Result, bail, ensure};
use redirector_lab::{Router, fci, wait_for};
use serde_json::{Value, json};

use crate::alto::{basic_example, fetch, list, pid_example};
use crate::support::*;

const CONTROL: &str = "application/alto-updatestreamcontrol+json";
const OBJECTS: &str = "/cdni-advertisement/capabilities-with-footprints";

struct Stream {
    reader: BufReader<TcpStream>,
    control: String,
    comments: usize,
}

impl Stream {
    fn open(router: &Router, add: Value) -> Result<Self> {
        let mut socket = connect(router.peering)?;
        let body = json!({ "add": add }).to_string();
        socket.write_all(peer_request("one", "/alto/updates", Some(&body)).as_bytes())?;
        let (mut reader, mut head) = (BufReader::new(socket), String::new());
        while reader.read_line(&mut head)? > 2 {}
        assert_eq!(
            Reply::parse(&head)?.header("content-type"),
            Some("text/event-stream")
        );
        let (control, comments) = (String::new(), 0);
        let mut stream = Self {
            reader,
            control,
            comments,
        };
        let first = stream.expect(CONTROL)?;
        stream.control = format!(
            "/alto/{}",
            first["control-uri"].as_str().context("no control")?
        );
        Ok(stream)
    }

    /// The next event's data.
    fn expect(&mut self, name: &str) -> Result<Value> {
        let (found, data) = self.next()?.context("the stream has ended")?;
        assert_eq!(found, name, "{data}");
        Ok(data)
    }

    fn next(&mut self) -> Result<Option<(String, Value)>> {
        let (mut name, mut data) = (String::new(), String::new());
        for line in self.reader.by_ref().lines() {
            match line?.split_once(": ") {
                Some(("event", text)) => name = text.to_owned(),
                Some(("data", text)) => data += text,
                Some(("", _)) if self.comments < 30 => self.comments += 1,
                None if name.is_empty() => {}
                None => return Ok(Some((name, serde_json::from_str(&data)?))),
                Some(other) => bail!("no event came, but {other:?}"),
            }
        }
        Ok(None)
    }

    /// The next event, which must be a patch, without the operations on tags.
    fn expect_patch(&mut self, substream: &str) -> Result<Value> {
        let patch = self.expect(&format!("application/json-patch+json,{substream}"))?;
        let is_on_tag = |it: &Value| {
            it["path"]
                .as_str()
                .is_some_and(|path| path.starts_with("/meta/"))
        };
        let (tags, rest): (Vec<_>, Vec<_>) = patch
            .as_array()
            .into_iter()
            .flatten()
            .cloned()
            .partition(is_on_tag);
        assert!(!tags.is_empty(), "{patch}");
        Ok(rest.into())
    }
}

/// RFC 9241 §3.7.3, §5.7.3 and §6.3.3.
#[test]
fn changes_arrive_as_patches_to_whole_and_filtered_resources() -> Result<()> {
    let mut capabilities = basic_example();
    let router = start_publisher(capabilities.clone(), None)?;
    let secure = json!({ "cdni-capabilities": list(&[delivery(&["https/1.1"])]) });
    let lookup =
        json!({ "entities": ["ipv4:192.0.2.0/24"], "properties": ["cdni.cdni-capabilities"] });
    let mut stream = Stream::open(
        &router,
        json!({
            "all": { "resource-id": "cdni" },
            "secure": { "resource-id": "filtered-cdni", "input": secure },
            "at": { "resource-id": "filtered-properties", "input": lookup },
        }),
    )?;
    let full = fetch(&router, "cdni", None)?;
    assert_eq!(stream.expect("application/alto-cdni+json,all")?, full);
    assert_eq!(
        stream.expect("application/alto-cdni+json,secure")?,
        fetch(&router, "filtered-cdni", Some(secure))?
    );
    assert_eq!(
        stream.expect("application/alto-propmap+json,at")?,
        fetch(&router, "filtered-properties", Some(lookup))?
    );
    let tag = &full["meta"]["vtag"]["tag"];
    let held = json!({ "s": { "resource-id": "cdni", "tag": tag, "incremental-changes": false } });
    let mut whole = Stream::open(&router, held)?;
    whole.reader.fill_buf()?;

    router.write("offer.json", "{\"capabilities\": [")?;
    router.wait_for_log("cannot use the advertisement")?;
    assert_eq!(fetch(&router, "cdni", None)?, full);

    capabilities[1] =
        delivery(&["https/1.1", "http/1.1"]).cidrs(["198.51.100.0/24", "192.0.2.0/24"]);
    router.write("offer.json", fci::advertisement(capabilities))?;
    for (substream, object) in [("all", 1), ("secure", 0)] {
        let path = format!("{OBJECTS}/{object}/footprints/0/footprint-value/1");
        assert_eq!(
            stream.expect_patch(substream)?,
            json!([{ "op": "add", "path": path, "value": "192.0.2.0/24" }])
        );
    }
    let patch = stream.expect_patch("at")?;
    assert_eq!(
        patch[0]["path"],
        "/property-map/ipv4:192.0.2.0~124/cdni.cdni-capabilities/1"
    );
    assert_eq!(
        patch[0]["value"]["capability-value"]["delivery-protocols"][0],
        "https/1.1"
    );
    assert_eq!(
        whole.expect("application/alto-cdni+json,s")?,
        fetch(&router, "cdni", None)?
    );
    Ok(())
}

/// RFC 9241 §4.2.3.
#[test]
fn the_network_map_goes_before_what_depends_on_it() -> Result<()> {
    let (mut capabilities, mut pids) = pid_example();
    let router = start_publisher(capabilities.clone(), Some(pids.clone()))?;
    let add = json!({ "a": { "resource-id": "cdni" }, "z": { "resource-id": "network-map" } });
    let mut stream = Stream::open(&router, add)?;
    stream.expect("application/alto-networkmap+json,z")?;
    stream.expect("application/alto-cdni+json,a")?;

    capabilities[1] = acquisition(&["https/1.1"]).footprint("altopid", ["germany"]);
    router.write("offer.json", fci::advertisement(capabilities))?;
    let path = format!("{OBJECTS}/1/footprints/0/footprint-value/1");
    assert_eq!(
        stream.expect_patch("a")?,
        json!([{ "op": "remove", "path": path }])
    );

    pids["germany"]["ipv4"][0] = "203.0.113.0/25".into();
    router.write("map.json", json!({ "network-map": pids }).to_string())?;
    assert_eq!(stream.expect_patch("z")?[0]["value"], "203.0.113.0/25");
    assert_eq!(stream.expect_patch("a")?, json!([]));
    Ok(())
}

#[test]
fn substreams_are_added_and_removed_by_their_owner_alone() -> Result<()> {
    let router = start_publisher(basic_example(), None)?;
    let mut stream = Stream::open(&router, json!({ "a": { "resource-id": "cdni" } }))?;
    stream.expect("application/alto-cdni+json,a")?;
    let uri = stream.control.clone();
    let control = |token, body: Value| {
        anyhow::Ok(call(&router, token, &uri, Some(&body.to_string()))?.status)
    };
    let map = json!({ "resource-id": "network-map" });

    assert_eq!(control("two", json!({ "remove": [] }))?, 404);
    assert_eq!(control("one", json!({ "remove": ["b"] }))?, 400);
    assert_eq!(
        control("one", json!({ "add": { "b": map }, "remove": [] }))?,
        400
    );
    assert_eq!(
        control("one", json!({ "add": { "b": map }, "remove": ["a"] }))?,
        204
    );
    assert_eq!(stream.expect(CONTROL)?, json!({ "started": ["b"] }));
    assert_eq!(stream.expect(CONTROL)?, json!({ "stopped": ["a"] }));
    stream.expect("application/alto-networkmap+json,b")?;
    assert_eq!(control("one", json!({ "add": { "a": map } }))?, 400);
    assert_eq!(control("one", json!({ "remove": [] }))?, 204);
    assert_eq!(stream.expect(CONTROL)?, json!({ "stopped": ["b"] }));
    assert_eq!(stream.next()?, None);
    assert_eq!(control("one", json!({ "remove": [] }))?, 404);
    Ok(())
}

#[test]
fn a_quiet_stream_outlasts_the_timeout_and_a_reload_but_not_its_token() -> Result<()> {
    let router = start_publisher(basic_example(), None)?;
    let mut stream = Stream::open(&router, json!({ "a": { "resource-id": "cdni" } }))?;
    stream.expect("application/alto-cdni+json,a")?;
    // The listener keeps its timeout until a restart.
    let config = std::fs::read_to_string(router.config_path())?;
    router.configure(&config.replace("timeout = 6", "timeout = 600"))?;
    router.reload()?;
    // Four of them take longer than the listener's timeout.
    let lines = stream
        .reader
        .by_ref()
        .lines()
        .take(8)
        .collect::<Result<Vec<_>, _>>()?;
    assert_eq!(lines, [": keep-alive", ""].repeat(4));
    router.write("one.token", "another")?;
    assert_eq!(stream.next()?, None);
    Ok(())
}

#[test]
fn a_subscriber_that_stops_reading_is_dropped_and_holds_no_other_up() -> Result<()> {
    // Sixteen copies of this are more than the kernel buffers.
    let padding = fci::capability("X.Padding", "x".repeat(1 << 20).into());
    let router = start_publisher(vec![padding.clone()], None)?;
    let copies = (0..16).map(|number| (number.to_string(), json!({ "resource-id": "cdni" })));
    let stalled = Stream::open(&router, copies.collect())?;
    let mut reading = Stream::open(&router, json!({ "a": { "resource-id": "cdni" } }))?;
    reading.expect("application/alto-cdni+json,a")?;

    router.write(
        "offer.json",
        fci::advertisement([padding, delivery(&["http/1.1"])]),
    )?;
    assert_eq!(reading.expect_patch("a")?[0]["op"], "add");
    wait_for("the stalled stream to be closed", || {
        let status = call(
            &router,
            "one",
            &stalled.control,
            Some(r#"{"remove": ["x"]}"#),
        )?
        .status;
        ensure!(status == 404, "its control answers {status}");
        Ok(())
    })?;
    assert_eq!(
        call(&router, "one", &reading.control, Some("{}"))?.status,
        204
    );
    Ok(())
}
