//! RFC 7975 §4.4.1 and §4.5.1.

use redirector_cdni::base::{
    endpoint::{Endpoint, Host, Scheme},
    prefix::{Prefix, from_bits, to_bits},
};
use redirector_routing::{
    config::ri::{ProviderId, Ri},
    table::records,
};
use serde_json::{Value, json};

use super::{headers, items, number, parse, parsed, string};
use crate::peers::ri::model::{Asker, HttpQuestion, Question, Refusal, Request, code, escape};

pub fn write(request: &Request, asker: Asker, ours: Option<&ProviderId>, ri: &Ri) -> Value {
    let source = from_bits(asker.source);
    let mut body = match &request.question {
        Question::Dns {
            name,
            qtype,
            dns_only,
        } => {
            let qtype = if *qtype == records::AAAA { "AAAA" } else { "A" };
            let mut dns =
                json!({ "resolver-ip": source, "qtype": qtype, "qclass": "IN", "qname": name });
            if let Some(subnet) = asker.subnet {
                dns["c-subnet"] = json!(subnet);
            }
            if *dns_only || ri.dns_only {
                dns["dns-only"] = true.into();
            }
            json!({ "dns": dns })
        }
        Question::Http(question) => {
            let mut http = json!({
                "c-ip": source,
                "cs-uri": question.uri,
                "cs-method": question.method,
                "cs-version": question.version,
            });
            for (name, value) in &question.headers {
                http[format!("cs-({name})")] = json!(value);
            }
            json!({ "http": http })
        }
    };
    body["cdn-path"] = path_with(request, ours);
    // Our own limit counts from here.
    let hops_so_far = request.cdn_path.len() as u32;
    let own_limit = (ri.max_hops).map(|hops| hops.get().saturating_add(hops_so_far));
    if let Some(limit) = request.max_hops.into_iter().chain(own_limit).min() {
        body["max-hops"] = limit.into();
    }
    body
}

pub fn path_with(request: &Request, ours: Option<&ProviderId>) -> Value {
    let received = request.cdn_path.iter().cloned();
    received.chain(ours.map(ProviderId::to_string)).collect()
}

pub fn read(body: &[u8]) -> Result<(Request, Asker), Refusal> {
    let body = parse(body).map_err(malformed)?;
    let (question, asker) = match (&body["dns"], &body["http"]) {
        (dns @ Value::Object(_), Value::Null) => read_dns(dns).map_err(malformed)?,
        (Value::Null, http @ Value::Object(_)) => read_http(http)?,
        _ => return Err(malformed("give one of `dns` and `http`")),
    };
    let ids = body["cdn-path"].as_array().filter(|ids| !ids.is_empty());
    let cdn_path = ids
        .and_then(|ids| ids.iter().map(|id| Some(id.as_str()?.into())).collect())
        .ok_or_else(|| malformed("`cdn-path` must list CDN Provider IDs"))?;
    let request = Request {
        question,
        cdn_path,
        max_hops: number(&body["max-hops"]).map(|hops| hops.try_into().unwrap_or(u32::MAX)),
    };
    Ok((request, asker))
}

fn malformed(reason: impl Into<String>) -> Refusal {
    Refusal::new(code::BAD_REQUEST, reason)
}

fn read_dns(dns: &Value) -> Result<(Question, Asker), String> {
    if !string(dns, "qclass")?.eq_ignore_ascii_case("IN") {
        return Err("`qclass` must be IN".into());
    }
    let qtype = match string(dns, "qtype")?.eq_ignore_ascii_case("AAAA") {
        true => records::AAAA,
        false => records::A,
    };
    // §4.2: an invalid key is ignored. A reply has one answer, which is for the first of a list.
    let mut subnets = items(&dns["c-subnet"]).iter();
    let subnet = subnets.find_map(|it| it.as_str()?.parse::<Prefix>().ok());
    let asker = Asker {
        source: to_bits(parsed(dns, "resolver-ip")?),
        subnet: subnet.filter(|subnet| subnet.family_length() > 0),
    };
    let question = Question::dns(parsed(dns, "qname")?, qtype, dns["dns-only"] == true);
    Ok((question, asker))
}

fn read_http(http: &Value) -> Result<(Question, Asker), Refusal> {
    let text = |key| string(http, key).map(str::to_owned).map_err(malformed);
    let not_absolute = || malformed("`cs-uri` must be an absolute URI with a host name");
    let uri = text("cs-uri")?;
    let (scheme, after) = uri.split_once("://").ok_or_else(not_absolute)?;
    let scheme = match scheme.to_ascii_lowercase().as_str() {
        "http" => Scheme::Http,
        "https" => Scheme::Https,
        _ => {
            let reason = "Delivery protocol not supported";
            return Err(Refusal::new(code::DELIVERY_PROTOCOL, reason));
        }
    };
    let after = after.split('#').next().unwrap_or_default();
    let (authority, rest) = after.split_at(after.find(['/', '?']).unwrap_or(after.len()));
    let Ok(Host::Name(host)) = authority.parse().map(|at: Endpoint| at.host) else {
        return Err(not_absolute());
    };
    let headers = headers(http, "cs").map_err(malformed)?.into_iter();
    let question = HttpQuestion {
        scheme,
        host,
        rest: escape(rest.strip_prefix('/').unwrap_or(rest)),
        method: text("cs-method")?,
        version: text("cs-version")?,
        headers: headers.map(|(name, value)| (name, value.into())).collect(),
        uri,
    };
    let source = to_bits(parsed(http, "c-ip").map_err(malformed)?);
    Ok((Question::Http(question), Asker::at(source)))
}
