//! The FCI and the RRI of SVTA's Open Caching API, in both roles.

use std::io::{Read, Write};
use std::net::{Shutdown, SocketAddr, TcpListener, TcpStream};
use std::sync::{Arc, Mutex};
use std::thread;

use anyhow::{Context, Result};
use redirector_lab::dns::Query;
use redirector_lab::peers::http::{self, Server};
use redirector_lab::{Router, fci, wait_for, wait_until};
use serde_json::{Value, json};

use crate::support::*;

const SUBSCRIPTION: &str = "/OC/FCI/subscription";
const ROUTING: &str = "/OC/RRI/routing_request";
const HOST: &str = "v.ucdn.example";

/// A request or a response.
#[derive(Debug)]
struct Message {
    head: String,
    body: Value,
}

impl Message {
    /// The whole ones in one direction of a connection.
    fn all_in(bytes: &[u8]) -> Vec<Self> {
        let text = String::from_utf8_lossy(bytes);
        let mut rest = &*text;
        let next = || {
            let (head, after) = rest.split_once("\r\n\r\n")?;
            let length = http::header(head, "content-length").map_or(Ok(0), str::parse);
            let (body, after) = after.split_at_checked(length.ok()?)?;
            rest = after;
            Some(Self {
                head: head.to_owned(),
                body: serde_json::from_str(body).unwrap_or_default(),
            })
        };
        std::iter::from_fn(next).collect()
    }

    fn media_type(&self) -> &str {
        http::header(&self.head, "content-type").unwrap_or_default()
    }

    fn is(&self, status: u16) -> bool {
        self.head.starts_with(&format!("HTTP/1.1 {status} "))
    }
}

type Recording = Arc<Mutex<Vec<u8>>>;

/// Stands between two routers, and keeps what they say.
struct Relay {
    address: SocketAddr,
    connections: Arc<Mutex<Vec<[Recording; 2]>>>,
}

impl Relay {
    fn to(server: SocketAddr) -> Result<Self> {
        let listener = TcpListener::bind("127.0.0.1:0")?;
        let relay = Self {
            address: listener.local_addr()?,
            connections: Arc::default(),
        };
        let connections = Arc::clone(&relay.connections);
        thread::spawn(move || {
            for near in listener.incoming().flatten() {
                let Ok(far) = TcpStream::connect(server) else {
                    continue;
                };
                let (near, far) = (Arc::new(near), Arc::new(far));
                let both = [Self::copy(&near, &far), Self::copy(&far, &near)];
                connections.lock().unwrap().push(both);
            }
        });
        Ok(relay)
    }

    fn copy(from: &Arc<TcpStream>, to: &Arc<TcpStream>) -> Recording {
        let recording = Recording::default();
        let (from, to, kept) = (from.clone(), to.clone(), recording.clone());
        thread::spawn(move || {
            let mut buffer = [0; 4096];
            while let Ok(length @ 1..) = (&*from).read(&mut buffer) {
                kept.lock().unwrap().extend(&buffer[..length]);
                let _ = (&*to).write_all(&buffer[..length]);
            }
            let _ = to.shutdown(Shutdown::Both);
        });
        recording
    }

    /// Waits for a request that starts so and has this member, with its response.
    fn exchange(&self, start: &str, member: &str) -> Result<(Message, Message)> {
        wait_for(start, || {
            let connections = self.connections.lock().unwrap();
            let read = |recording: &Recording| Message::all_in(&recording.lock().unwrap());
            let mut all = (connections.iter())
                .flat_map(|[asked, answered]| read(asked).into_iter().zip(read(answered)));
            all.find(|(it, _)| it.head.starts_with(start) && it.body.pointer(member).is_some())
                .context("it has not come")
        })
    }
}

#[test]
fn two_routers_subscribe_fetch_push_ask_and_unsubscribe() -> Result<()> {
    let (mut up, mut down) = (Router::on_loopback()?, Router::on_loopback()?);
    let (to_up, to_down) = (Relay::to(up.peering)?, Relay::to(down.peering)?);
    let (ucdn, dcdn) = (to_up.address, to_down.address);
    let offer = |host| fci::advertisement([http_target(host).cidrs(["198.18.0.0/16"])]);
    down.write("offer.json", offer("one.example"))?;
    down.write("token", "secret")?;
    down.configure(&format!(
        r#"provider-id = "AS64497:0"
        peering.listen = $PEERING
        [[ucdn]]
        name = "u"
        token-file = "token"
        hosts = ["{HOST}"]
        fallback = "//back.example"
        advertisement = "offer.json"
        push-origins = ["http://{ucdn}"]
        ri.format = "open-caching"
        [[surrogate]]
        name = "s"
        footprints = ["198.18.0.0/17"]
        dns-target = "s.example"
        http-target.host = "s.example""#
    ))?;
    down.start()?;
    let target = format!("http://{ucdn}/fci/d");
    let own = format!(
        r#"{PROXIED}
        provider-id = "AS64496:0"
        recursion.deadline = 30
        dns.listen = $DNS
        peering.listen = $PEERING
        zone = [{{ name = "ucdn.example", nameservers = ["ns.example"] }}]
        host = [{{ name = "{HOST}", dns-default = "d.example", http-default = "//d.example" }}]
        "#
    );
    let subscribed = format!(
        r#"{own}[[dcdn]]
        name = "d"
        token-file = "token"
        fci.push = true
        fci.subscribe = {{ url = "http://{dcdn}{SUBSCRIPTION}", target = "{target}" }}
        "#
    );
    up.write("token", "secret")?;
    up.configure(&subscribed)?;
    up.start()?;

    wait_for_location(&up, HOST, "/", "http://one.example/")?;
    let (asked, answered) = to_down.exchange(&format!("POST {SUBSCRIPTION} "), "")?;
    let subscription = json!({ "notificationTarget": target, "notificationType": "fci" });
    assert_eq!(
        (asked.media_type(), &asked.body),
        ("application/cdni", &subscription)
    );
    assert!(answered.is(201), "{answered:?}");
    let location = http::header(&answered.head, "location").context("no Location")?;
    assert_eq!(call(&down, "secret", location, None)?.json()?, subscription);
    let fetched = call(&down, "secret", "/OC/FCI/advertisement", None)?;
    assert_eq!(fetched.header("content-type"), Some("application/cdni"));
    assert_eq!(
        fetched.json()?,
        serde_json::from_str::<Value>(&offer("one.example"))?
    );
    to_down.exchange("GET /OC/FCI/advertisement ", "")?;

    down.write("offer.json", offer("two.example"))?;
    wait_for_location(&up, HOST, "/", "http://two.example/")?;
    let (pushed, answered) = to_up.exchange("PUT /fci/d ", "")?;
    assert_eq!(pushed.media_type(), "application/cdni");
    assert_eq!(
        pushed.body,
        json!([serde_json::from_str::<Value>(&offer("two.example"))?])
    );
    assert!(answered.is(200), "{answered:?}");

    let ri = format!("ri = {{ url = 'http://{dcdn}{ROUTING}', format = 'open-caching' }}");
    up.configure(&(subscribed + &ri))?;
    up.reload()?;
    let reply = up.client().udp(&Query::new(HOST).subnet("198.18.1.0/24"))?;
    assert_eq!(reply.target(), Some("s.example"));
    assert_eq!(locate(&up, "198.18.1.1", HOST, "/a")?, "http://s.example/a");
    assert_eq!(
        locate(&up, "198.18.200.1", HOST, "/b")?,
        "http://d.example/b"
    );
    let uri = format!("http://{HOST}/a");
    let dns = json!({
        "resolver-ip": "127.0.0.1", "c-subnet": ["198.18.1.0/24"],
        "qtype": "A", "qclass": "IN", "qname": HOST,
    });
    let dns_answer = json!({ "rcode": 0, "name": HOST, "cname": ["s.example"], "ttl": 120 });
    let by_http = json!({ "c-ip": "198.18.1.1", "cs-uri": uri, "cs-method": "GET", "cs-version": "HTTP/1.1" });
    let http_answer = json!({
        "sc-status": 302, "sc-version": "HTTP/1.1", "sc-reason": "Found",
        "cs-uri": uri, "sc-(location)": "http://s.example/a",
    });
    for (key, question, answer) in [("dns", dns, dns_answer), ("http", by_http, http_answer)] {
        let (asked, answered) =
            to_down.exchange(&format!("POST {ROUTING} "), &format!("/{key}"))?;
        assert_eq!(
            asked.media_type(),
            "application/cdni;ptype=redirection-request"
        );
        assert_eq!(
            asked.body,
            json!({ key: question, "cdn-path": ["AS64496:0"] })
        );
        assert_eq!(
            answered.media_type(),
            "application/cdni;ptype=redirection-response"
        );
        let path = ["AS64496:0", "AS64497:0"];
        assert_eq!(
            answered.body,
            json!({ key: answer, "scope": ["198.18.0.0/17"], "cdn-path": path })
        );
    }
    let uncovered = json!({
        "dns": {
            "resolver-ip": "192.0.2.1", "c-subnet": ["198.18.200.0/24", "198.18.1.0/24"],
            "qtype": "A", "qclass": "IN", "qname": HOST,
        },
        "cdn-path": ["AS64496:0"],
    });
    let refused = call(&down, "secret", ROUTING, Some(&uncovered.to_string()))?;
    assert_eq!(
        (refused.status, &refused.json()?["error"]["error-code"]),
        (200, &json!(500))
    );
    assert_eq!(refused.json()?["scope"], json!(["198.18.128.0/17"]));

    // The dCDN's table goes while neither router runs.
    up.kill()?;
    down.stop()?;
    up.configure(&own)?;
    up.start()?;
    up.wait_for_log("dCDN d: cannot delete the subscription")?;
    down.start()?;
    let (_, answered) = to_down.exchange(&format!("DELETE {location} "), "")?;
    assert!(answered.is(200), "{answered:?}");
    assert_eq!(call(&down, "secret", location, None)?.status, 404);
    Ok(())
}

fn configure_dcdn(router: &Router, origin: &str) -> Result<()> {
    router.configure(&format!(
        r#"peering.listen = $PEERING
        ucdn = [
            {{ name = "one", token-file = "one.token", advertisement = "offer.json", push-origins = ["{origin}"] }},
            {{ name = "two", token-file = "two.token" }},
        ]"#
    ))
}

fn subscribe(router: &Router, token: &str, target: &str) -> Result<Reply> {
    let body = json!({ "notificationTarget": target }).to_string();
    call(router, token, SUBSCRIPTION, Some(&body))
}

#[test]
fn subscriptions_are_checked_and_bounded() -> Result<()> {
    let router = start_publisher(Vec::new(), None)?;
    let (peer, other) = (
        Server::start(None, "127.0.0.1:0")?,
        Server::start(None, "127.0.0.1:0")?,
    );
    peer.say(http::Reply::new(""));
    configure_dcdn(&router, &peer.url("/"))?;
    router.reload()?;
    let target = peer.url("/fci");
    for (token, target, status) in [
        ("one", &other.url("/fci"), 403),
        ("one", &target.replace("//", "//user@"), 403),
        ("one", &"/fci".to_owned(), 400),
        ("one", &peer.url(&"/a".repeat(3000)), 413),
        ("two", &target, 403),
        ("nobody", &target, 401),
    ] {
        assert_eq!(
            subscribe(&router, token, target)?.status,
            status,
            "{target}"
        );
    }
    let of_other_type = json!({ "notificationTarget": target, "notificationType": "logs" });
    for body in ["{", "[]", &of_other_type.to_string()] {
        assert_eq!(call(&router, "one", SUBSCRIPTION, Some(body))?.status, 400);
    }

    let location = subscribe(&router, "one", &target)?.outcome();
    for number in 1..=64 {
        let status = subscribe(&router, "one", &format!("{target}/{number}"))?.status;
        assert_eq!(status, if number < 64 { 201 } else { 403 });
    }
    assert_eq!(subscribe(&router, "one", &target)?.outcome(), location);
    for (token, status) in [("two", 404), ("one", 200), ("one", 404)] {
        let delete = peer_request(token, &location, None).replacen("GET", "DELETE", 1);
        assert_eq!(exchange(connect(router.peering)?, delete)?.status, status);
    }
    assert_eq!(other.connections(), 0);
    Ok(())
}

#[test]
fn pushes_outlast_a_crash_and_a_failure_but_not_their_origin() -> Result<()> {
    let mut router = start_publisher(Vec::new(), None)?;
    let (peer, other) = (
        Server::start(None, "127.0.0.1:0")?,
        Server::start(None, "127.0.0.1:0")?,
    );
    let pushes = peer.calls("/fci");
    configure_dcdn(&router, &peer.url("/"))?;
    router.reload()?;
    assert_eq!(subscribe(&router, "one", &peer.url("/fci"))?.status, 201);
    router.kill()?;
    router.write("offer.json", fci::advertisement([delivery(&["https/1.1"])]))?;
    router.start()?;

    let elsewhere = other.url("/fci");
    pushes.next()?.reply(307, &[("location", &elsewhere)], "")?;
    router.wait_for_log("uCDN one: cannot push to")?;
    let push = pushes.next()?;
    assert_eq!(push.request.header("authorization"), Some("Bearer one"));
    let value = &push.request.body[0]["capabilities"][0]["capability-value"];
    assert_eq!(value["delivery-protocols"], json!(["https/1.1"]));
    push.reply(200, &[], "")?;
    wait_until("the warning to go", || {
        (router.status()).is_ok_and(|it| !it.to_string().contains("cannot push"))
    })?;

    configure_dcdn(&router, &other.url("/"))?;
    router.reload()?;
    router.write("offer.json", fci::advertisement([delivery(&["http/1.1"])]))?;
    router.wait_for_log("not among this uCDN's `push-origins`")?;
    assert_eq!((peer.requests().len(), other.connections()), (2, 0));
    Ok(())
}

/// The fixture is frozen: every release must read it.
#[test]
fn subscribers_in_format_1_are_still_read() -> Result<()> {
    let mut router = start_publisher(Vec::new(), None)?;
    router.stop()?;
    std::fs::create_dir_all(router.dir().join("state/subscribers"))?;
    let record = include_str!("fixtures/format-1/subscribers/one.record");
    router.write("state/subscribers/one.record", record)?;
    router.start()?;
    let location = format!("{SUBSCRIPTION}/0123456789abcdef0123456789abcdef01234567");
    let target = wait_for("the subscription", || {
        call(&router, "one", &location, None)?.json()
    })?;
    assert_eq!(
        target["notificationTarget"],
        "https://router.ucdn.example/fci/a"
    );
    Ok(())
}
