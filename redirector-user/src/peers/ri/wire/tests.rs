use std::time::Duration;

use redirector_routing::config::ri::Ri;
use serde_json::{Value, json};

use super::{request, response};
use crate::peers::ri::model::{Question, Reply};

fn dns_request() -> Value {
    json!({
        "dns": {
            "resolver-ip": "192.0.2.1", "c-subnet": "198.51.100.0/24",
            "qtype": "A", "qclass": "IN", "qname": "v.example",
        },
        "cdn-path": ["AS64496:0"],
        "max-hops": 3,
    })
}

fn read(body: Value) -> Result<Reply, String> {
    let question = Question::dns("v.example".parse().unwrap(), 1, false);
    response::read(body.to_string().as_bytes(), &question, Duration::ZERO)
}

#[test]
fn a_cascaded_request_gains_our_id_and_keeps_the_rest() {
    let mut sent = dns_request();
    sent["dns"]["dns-only"] = true.into();
    let (received, asker) = request::read(sent.to_string().as_bytes()).unwrap();
    let ours = "AS64497:0".parse().ok();
    sent["cdn-path"] = json!(["AS64496:0", "AS64497:0"]);
    let mut ri = Ri::default();
    assert_eq!(request::write(&received, asker, ours.as_ref(), &ri), sent);
    ri.max_hops = 1.try_into().ok();
    assert_eq!(
        request::write(&received, asker, ours.as_ref(), &ri)["max-hops"],
        2
    );
}

#[test]
fn a_request_that_lacks_what_is_required_gets_400() {
    let required = ["resolver-ip", "qtype", "qclass", "qname"].map(|key| format!("/dns/{key}"));
    for pointer in required
        .iter()
        .map(String::as_str)
        .chain(["/dns", "/cdn-path"])
    {
        for value in [json!(null), json!(7), json!([]), json!([7])] {
            let mut body = dns_request();
            *body.pointer_mut(pointer).unwrap() = value;
            let refusal = request::read(body.to_string().as_bytes()).unwrap_err();
            assert_eq!(refusal.code, 400, "{body}");
        }
    }
}

#[test]
fn the_drafts_error_codes_become_the_rfcs() {
    for (key, written, meant) in [
        ("error-code", 400, 400),
        ("error-code", 506, 506),
        ("error-code", 302, 502),
        ("error-code", 70_000, 500),
        ("code", 200, 400),
        ("code", 301, 501),
        ("code", 303, 503),
        ("code", 400, 500),
        ("code", 401, 504),
        ("code", 402, 505),
    ] {
        let reply = read(json!({ "error": { key: written, "description": "why" } })).unwrap();
        let refusal = reply.outcome.unwrap_err();
        assert_eq!((refusal.code, refusal.reason.as_str()), (meant, "why"));
    }
    assert!(read(json!({ "error": { "error-code": 100 } })).is_err());
}

#[test]
fn what_is_written_reads_back() {
    let question = Question::dns("v.example".parse().unwrap(), 1, false);
    for (key, target) in [
        ("a", "192.0.2.1"),
        ("aaaa", "2001:db8::1"),
        ("cname", "a.example"),
    ] {
        let body = json!({
            "dns": { "rcode": 0, "name": "v.example", key: [target], "ttl": 5 },
            "scope": { "iprange": ["198.51.100.0/24"] },
        });
        assert_eq!(
            response::write(&read(body.clone()).unwrap(), Some(&question)),
            body
        );
    }
}
