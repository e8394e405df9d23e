//! RFC 7975 §4.4.2, §4.5.2, §4.6 and §4.7.

use std::{net::IpAddr, sync::Arc, time::Duration};

use http::{HeaderValue, StatusCode};
use redirector_cdni::base::{endpoint::Host, name::Name, text::excerpt};
use redirector_routing::table::records;
use serde_json::{Value, json};
use url::Url;

use super::{headers, items, number, parse, parsed, string};
use crate::peers::ri::model::{Answer, HttpQuestion, Question, Redirect, Refusal, Reply, code};

/// Of a longer scope, the rest is asked for when it is needed.
const MAX_SCOPE: usize = 16_384;

/// `question` is absent if the request could not be read.
pub fn write(reply: &Reply, question: Option<&Question>) -> Value {
    let mut body = match (reply.outcome.as_deref(), question) {
        (Ok(Answer::Dns { targets, ttl }), _) => {
            let name = question.map(Question::name);
            let mut dns = json!({ "rcode": 0, "name": name, "ttl": ttl });
            for (key, rtype) in [
                ("cname", None),
                ("a", Some(records::A)),
                ("aaaa", Some(records::AAAA)),
            ] {
                let of_type = |target: &&Host| records::only_type(target) == rtype;
                let listed: Vec<_> = targets.iter().filter(of_type).collect();
                if !listed.is_empty() || targets.is_empty() && key == "aaaa" {
                    dns[key] = json!(listed);
                }
            }
            json!({ "dns": dns })
        }
        (Ok(Answer::Http(redirect)), _) => {
            let text = |value: &HeaderValue| json!(String::from_utf8_lossy(value.as_bytes()));
            let mut http = json!({
                "sc-status": redirect.status.as_u16(),
                "sc-reason": redirect.status.canonical_reason(),
                "sc-(location)": text(&redirect.location),
            });
            if let Some(Question::Http(question)) = question {
                http["sc-version"] = json!(question.version);
                http["cs-uri"] = json!(question.uri);
            }
            for (name, value) in &redirect.headers {
                http[format!("sc-({name})")] = text(value);
            }
            json!({ "http": http })
        }
        (Err(refusal), _) => {
            json!({ "error": { "error-code": refusal.code, "reason": refusal.reason } })
        }
    };
    if !reply.scope.is_empty() {
        body["scope"] = json!({ "iprange": reply.scope });
    }
    body
}

/// Checks the form, and that it answers this question. Where it leads is not checked here.
pub fn read(body: &[u8], question: &Question, fresh_for: Duration) -> Result<Reply, String> {
    let body = parse(body)?;
    let outcome = match (read_error(&body["error"]), question) {
        (Some(refusal), _) => Err(refusal),
        (None, Question::Dns { name, qtype, .. }) => read_dns(&body["dns"], name, *qtype)?,
        (None, Question::Http(question)) => read_http(&body["http"], question)?,
    };
    let ranges = match &body["scope"] {
        scope @ Value::Object(_) => &scope["iprange"],
        bare => bare,
    };
    let prefix = |range: &Value| range.as_str()?.parse().ok();
    Ok(Reply {
        outcome: outcome.map(Arc::new),
        scope: (items(ranges).iter().filter_map(prefix).take(MAX_SCOPE)).collect(),
        fresh_for,
    })
}

/// `None` for an informational one.
fn read_error(error: &Value) -> Option<Refusal> {
    error.as_object()?;
    let (of_rfc, of_draft) = (number(&error["error-code"]), number(&error["code"]));
    let code = match (of_rfc.or(of_draft).unwrap_or(0), of_rfc.is_some()) {
        (100..200, _) => return None,
        // The RFC reserves these, so they are the draft's.
        (301, _) => code::NO_METADATA,
        (302, _) => code::LOOP,
        (303, _) => code::MAX_HOPS,
        (200..400, _) => code::BAD_REQUEST,
        (400, false) => code::REFUSED,
        (401, false) => code::OUT_OF_CAPACITY,
        (402, false) => code::DELIVERY_PROTOCOL,
        (code @ 400..600, _) => code as u16,
        _ => code::REFUSED,
    };
    let reason = error["reason"].as_str().or(error["description"].as_str());
    Some(Refusal::new(code, excerpt(reason.unwrap_or_default())))
}

fn read_dns(dns: &Value, asked: &Name, qtype: u16) -> Result<Result<Answer, Refusal>, String> {
    let rcode = number(&dns["rcode"]).ok_or("it has no `dns` with an `rcode`")?;
    if parsed::<Name>(dns, "name")? != *asked {
        return Err("`name` is not the name that was asked for".into());
    }
    if rcode != 0 {
        return Ok(Err(Refusal::new(code::REFUSED, format!("rcode {rcode}"))));
    }
    let list = |key: &str, fits: fn(&Host) -> bool| {
        let target = |item: &Value| {
            let target = item.as_str().and_then(|text| text.parse().ok());
            let shown = || excerpt(&item.to_string());
            (target.filter(fits)).ok_or_else(|| format!("`{key}` cannot hold {}", shown()))
        };
        (items(&dns[key]).iter().map(target)).collect::<Result<Vec<Host>, String>>()
    };
    let mut targets = list("cname", |host| matches!(host, Host::Name(_)))?;
    // The draft lets a CNAME have company, and DNS does not (RFC 1034 §3.6.2).
    targets.truncate(1);
    if targets.is_empty() {
        targets = list("a", |host| matches!(host, Host::Address(IpAddr::V4(_))))?;
        targets.extend(list("aaaa", |host| {
            matches!(host, Host::Address(IpAddr::V6(_)))
        })?);
    }
    let has_no_ipv6 = qtype == records::AAAA && dns["aaaa"].is_array();
    if targets.is_empty() && !has_no_ipv6 {
        return Err("it has none of `a`, `aaaa` and `cname`".into());
    }
    let ttl = number(&dns["ttl"]).map_or(0, |ttl| ttl.try_into().unwrap_or(u32::MAX));
    Ok(Ok(Answer::Dns { targets, ttl }))
}

fn read_http(http: &Value, asked: &HttpQuestion) -> Result<Result<Answer, Refusal>, String> {
    let status = number(&http["sc-status"])
        .and_then(|status| StatusCode::from_u16(status.try_into().ok()?).ok())
        .ok_or("it has no `http` with an `sc-status`")?;
    let echoed = string(http, "cs-uri")?;
    // Not a failure of the peer: a client could pick a URI that the peer rewrites.
    if echoed != asked.uri && Url::parse(echoed).ok() != Url::parse(&asked.uri).ok() {
        let reason = "the reply is for another URI";
        return Ok(Err(Refusal::new(code::REFUSED, reason)));
    }
    if status.is_client_error() {
        let reason = format!("status {status}");
        return Ok(Err(Refusal::new(code::REFUSED, reason)));
    }
    let mut headers = headers(http, "sc")?;
    let location = (headers.remove("location")).ok_or("it has no `sc-(location)`")?;
    let header = |(name, value): (String, &str)| name.parse().ok().zip(value.parse().ok());
    Ok(Ok(Answer::Http(Redirect {
        status,
        location: (location.parse()).map_err(|_| "the Location holds control characters")?,
        headers: headers.into_iter().filter_map(header).collect(),
    })))
}
