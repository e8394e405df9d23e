//! ALTO from both sides, and a uCDN's metadata.

use std::{
    sync::{Arc, LazyLock},
    time::Duration,
};

use redirector_cdni::{
    alto::{self, Directory, Mirror, Plan, media},
    fci,
};
use redirector_routing::{config::Config, table::Service};
use serde_json::{Value, json};
use sse_core::{SseDecoder, SseEvent};
use url::Url;

use super::{
    fixture::{self, Scratch},
    named, pair,
};
use crate::{
    live::{Draft, Snapshot},
    peers::downstream::{
        alto::{Publication, Streams, directory::Resource, events, publication::Query},
        document::Document,
        hosts, metadata,
        offer::Offer,
    },
};

const DOWNSTREAM: &str = "http.listen = ['192.0.2.80:80']
    surrogate = [{ name = 'cache', dns-target = '192.0.2.1', http-target.host = '192.0.2.1' }]
    [[ucdn]]
    name = 'partner'
    hosts = ['*.ucdn.example']
    fallback = '//fallback.ucdn.example'
    footprints = ['198.51.100.0/24', '2001:db8::/32', 'fr']
    dns-target = 'partner.cdn.example'
    http-target = { host = 'router.cdn.example', include-redirecting-host = true }";

const NETWORK_MAP: &[u8] = br#"{"network-map": {"outer": {"ipv4": ["198.51.0.0/16"]},
    "inner": {"ipv4": ["198.51.100.32/27"], "ipv6": ["2001:db8::/48"]}}}"#;

pub(super) fn downstream() -> Config {
    fixture::config(DOWNSTREAM)
}

pub fn run(input: &[u8]) -> Option<()> {
    match named(input)? {
        ("directory", input) => directory(str::from_utf8(input).ok()?),
        ("events", input) => stream(input),
        ("network-map", input) => network_map(str::from_utf8(input).ok()?),
        ("change", input) => change(pair(input)?),
        ("offer", input) => offer(input),
        ("query", input) => request(&serde_json::from_slice(input).ok()?),
        ("metadata", input) => host_index(input),
        _ => None,
    }
}

/// A plan's stream asks for all that the plan follows, and naming its choice changes nothing.
fn directory(text: &str) -> Option<()> {
    alto::error_in(text.as_bytes());
    let mut directory = Directory::default();
    directory.add(text, &base()).ok()?;
    let plans = [
        None,
        Some(alto::filter_input(&[json!("FCI.RedirectTarget")])),
    ];
    let plans = plans.into_iter().filter_map(|filter| {
        let plan = directory.plan(None, filter.clone()).ok()?;
        if let Ok(named) = directory.plan(Some(&plan.advertisement.id), filter) {
            assert_eq!(named.advertisement.id, plan.advertisement.id);
        }
        if let Some(stream) = &plan.stream {
            let added = &stream.input.as_ref().unwrap()["add"];
            for resource in plan.network_map.iter().chain([&plan.advertisement]) {
                assert_eq!(added[&resource.id]["resource-id"], resource.id);
            }
        }
        Some(())
    });
    (plans.count() > 0).then_some(())
}

fn base() -> Url {
    "https://alto.example/directory".parse().unwrap()
}

fn mirror(network_map: Option<&str>) -> Mirror {
    let resource = |id: &str| alto::Resource {
        id: id.into(),
        url: base(),
        input: None,
    };
    Mirror::new(&Plan {
        advertisement: resource("cdni"),
        network_map: network_map.map(resource),
        stream: None,
        passed_over: Vec::new(),
    })
}

fn decode_events(mut bytes: &[u8]) -> Vec<(String, String)> {
    let mut decoder = SseDecoder::new();
    let events = std::iter::from_fn(|| decoder.next(&mut bytes));
    let message = |event| match event {
        Ok(SseEvent::Message(message)) => Some((message.event.into_owned(), message.data)),
        _ => None,
    };
    events.filter_map(message).collect()
}

/// What a stream settles on is what a restart reads from the stored copy.
fn stream(input: &[u8]) -> Option<()> {
    let (mut mirror, mut accepted) = (mirror(Some("map")), None);
    for (event, data) in decode_events(input) {
        mirror.apply(&event, &data).ok()?;
        let Some((settled, Ok(live))) = mirror.settle() else {
            continue;
        };
        let (document, map) = settled.to_bytes();
        let [document, map] = [document, map.unwrap()].map(|it| String::from_utf8(it).unwrap());
        let mut stored = fci::parse(&document).unwrap();
        stored.network_map = Some(Arc::new(alto::read_map_for(&document, &map).unwrap()));
        assert_eq!(stored, live);
        accepted = Some(());
    }
    accepted
}

fn network_map(text: &str) -> Option<()> {
    let map = alto::read_map_for(text, text).ok()?;
    let groups = (map.iter()).map(|(pid, prefixes)| (pid, json!({ "ipv6": prefixes })));
    let written = json!({ "network-map": Value::from_iter(groups) }).to_string();
    assert_eq!(alto::read_map_for("{}", &written).unwrap(), map);
    Some(())
}

/// The server's events for a change from one document to another bring a client to the second.
fn change((old, new): (&[u8], &[u8])) -> Option<()> {
    // The padding makes a patch shorter than the whole, and so worth sending.
    let document = |bytes: &[u8]| {
        let value: Value = serde_json::from_slice(bytes).ok()?;
        is_plain(&value, 0).then_some(())?;
        let padded = json!({ "a": "-".repeat(1400), "b": value });
        Some(Document::new(media::CDNI, None, &padded))
    };
    let (old, new) = (document(old)?, document(new)?);
    let mut mirror = mirror(None);
    let sent = [
        events::update("cdni", None, &old),
        events::update("cdni", Some(&old), &new),
    ];
    for (event, data) in decode_events(&sent.concat()) {
        mirror.apply(&event, &data).unwrap();
    }
    let (held, _) = mirror.settle().unwrap().0.to_bytes();
    assert_eq!(held, new.bytes);
    Some(())
}

/// Within a client's limit of depth, and without fractions, which are not read back exactly.
fn is_plain(value: &Value, depth: usize) -> bool {
    let inside = |value| depth < 90 && is_plain(value, depth + 1);
    match value {
        Value::Array(items) => items.iter().all(inside),
        Value::Object(members) => members.values().all(inside),
        scalar => !scalar.is_f64(),
    }
}

/// An operator's advertisement is published in forms that our own client reads.
fn offer(input: &[u8]) -> Option<()> {
    let publication = publish(input)?;
    let text = |document: &Document| String::from_utf8(document.bytes.to_vec()).unwrap();
    let advertisement = text(&publication.render(&Query::Advertisement));
    fci::parse(&advertisement).unwrap();
    let plain = fci::parse(&text(&publication.plain)).unwrap();
    let lists = plain.delivery_protocols.iter().map(|it| &it.footprints);
    assert!(!lists.flat_map(|list| list.iter()).any(names_pids));
    let map = text(&publication.render(&Query::NetworkMap));
    alto::read_map_for(&advertisement, &map).unwrap();
    directory(&text(&publication.directory)).unwrap();
    property_map(&publication.render(&Query::Properties));
    Some(())
}

fn names_pids(footprint: &fci::Footprint) -> bool {
    match footprint {
        fci::Footprint::Union(members) => members.iter().any(names_pids),
        single => matches!(single, fci::Footprint::AltoPid(_)),
    }
}

fn publish(advertisement: &[u8]) -> Option<Publication> {
    static CONFIG: LazyLock<Config> = LazyLock::new(downstream);
    let files = [advertisement, NETWORK_MAP].map(Scratch::new);
    let mut ucdn = CONFIG.ucdns[0].clone();
    [ucdn.advertisement, ucdn.network_map] = files.each_ref().map(|it| Some(it.0.clone()));
    let accepted = hosts::accept(&CONFIG, &ucdn, &hosts::configured(&ucdn));
    let offer = Offer::read(&CONFIG, &ucdn, &accepted.hosts).ok()?;
    Some(Publication::new(offer, fixture::geo(), Duration::MAX))
}

fn property_map(document: &Document) -> Value {
    let map = serde_json::from_slice::<Value>(&document.bytes).unwrap()["property-map"].take();
    assert!(map.is_object());
    map
}

/// The body of a request, as each resource that takes one reads it.
fn request(body: &Value) -> Option<()> {
    static PUBLICATION: LazyLock<Publication> = LazyLock::new(|| {
        let advertisement = br#"{"capabilities": [{"capability-type": "FCI.DeliveryProtocol",
            "capability-value": {"delivery-protocols": ["https/1.1"]},
            "footprints": [{"footprint-type": "altopid", "footprint-value": ["outer"]}]}]}"#;
        publish(advertisement).unwrap()
    });
    let render = |resource| Some(PUBLICATION.render(&Query::read(resource, body).ok()?));
    let filtered = render(Resource::FilteredAdvertisement).map(|document| {
        fci::parse(str::from_utf8(&document.bytes).unwrap()).unwrap();
    });
    let properties = render(Resource::FilteredProperties).map(|document| {
        let map = property_map(&document);
        let mut asked = body["entities"].as_array().unwrap().iter();
        assert!(asked.len() == 0 || asked.any(|id| map.get(id.as_str().unwrap()).is_some()));
    });
    let streams = Arc::new(Streams::default());
    let opened = Arc::clone(&streams).open(body, tokio::sync::watch::channel(None).1);
    let controlled = streams.control("unknown", body);
    assert!(opened.is_err() || controlled.is_ok() || !body["remove"].is_null());
    filtered.or(properties).or(opened.ok().map(drop))
}

/// Whatever a uCDN lists, it gets only hosts that it may delegate, and each is steered.
fn host_index(input: &[u8]) -> Option<()> {
    static DRAFT: LazyLock<Draft> = LazyLock::new(|| Draft::new(downstream()).unwrap());
    let listed = metadata::parse(&metadata::decode(input.to_vec()).ok()?).ok()?;
    let ucdn = &DRAFT.config.ucdns[0];
    let hosts = hosts::accept(&DRAFT.config, ucdn, &listed).hosts;
    let offer = Offer::read(&DRAFT.config, ucdn, &hosts).unwrap();
    fci::from_value(&json!({ "capabilities": offer.capabilities })).unwrap();

    let mut draft = DRAFT.clone();
    (draft.inputs.ucdn_hosts).insert(ucdn.name.clone(), hosts.clone());
    let snapshot = Snapshot::first(draft).unwrap();
    for host in &hosts {
        let (name, is_alias) = (&host.name.name, host.dns_default.is_some());
        assert!(match is_alias {
            true => name.is_within(ucdn.dns_target.as_ref().unwrap()),
            false => ucdn.hosts[0].covers(&host.name),
        });
        let service = if is_alias {
            Service::Dns
        } else {
            Service::Http
        };
        assert!(host.name.wildcard || snapshot.table.host(name.wire(), service).is_some());
    }
    Some(())
}
