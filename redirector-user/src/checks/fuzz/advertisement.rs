//! Advertisements, as text and as a tree, and the table that they compile to.

use std::{
    fmt::Write,
    sync::{Arc, LazyLock},
};

use redirector_cdni::{
    base::{
        endpoint::Host,
        name::{Name, Pattern},
        prefix::{Prefix, from_bits},
    },
    fci::{self, Advertisement, Footprint},
};
use redirector_routing::{
    geo::Geo,
    table::{Choice, Client, SHARES, Service, Target},
};
use serde_json::Value;

use super::{assert_printable, fixture, http::check_location};
use crate::live::{Draft, Snapshot};

/// Both dCDNs get the advertisement. `strict` is read by the letter, which is simple to model.
static DRAFT: LazyLock<Draft> = LazyLock::new(|| {
    let defaults = "dns-default = 'edge.example.net', http-default = 'https://edge.example.net'";
    let mut draft = Draft::new(fixture::config(&format!(
        "http.listen = ['192.0.2.80:80']
         host = [{{ name = 'video.cdn.example', {defaults} }},
                 {{ name = '*.live.cdn.example', {defaults} }}]
         [[dcdn]]
         name = 'strict'
         priority = 1
         fci.file = 'a.json'
         strict-footprints = true
         [[dcdn]]
         name = 'bounded'
         fci.file = 'a.json'
         allow = {{ hosts = ['video.cdn.example'], prefixes = ['{ALLOWED}'] }}"
    )))
    .unwrap();
    draft.inputs.geo = fixture::geo();
    draft
});

const ALLOWED: Prefix = Prefix::ipv4([198, 51, 100, 0], 25);
const PIDS: [(&str, Prefix); 2] = [
    ("inner", Prefix::ipv4([198, 51, 100, 32], 27)),
    ("outer", Prefix::ipv4([198, 51, 0, 0], 16)),
];
const MAX_PROBED: usize = 12;

pub fn run(input: &[u8]) -> Option<()> {
    let input = str::from_utf8(input).ok()?;
    // An input may hold an earlier version first, up to a form feed.
    let (earlier, text) = input.split_once('\x0c').unwrap_or((input, input));
    let parsed = fci::parse(text);
    let again = fci::parse_after(text, &fci::parse(earlier).unwrap_or_default());
    assert_eq!(
        format!("{:?}", again.as_ref().err()),
        format!("{:?}", parsed.as_ref().err())
    );
    assert_eq!(again.as_ref().ok(), parsed.as_ref().ok());
    if let Ok(tree) = serde_json::from_str(text) {
        compare_forms(text, &tree, parsed.as_ref().ok());
    }
    let parsed = parsed.inspect_err(|cause| assert_printable(&cause.to_string()));
    let mut advertisement = parsed.ok()?;
    let pids = PIDS.map(|(pid, prefix)| (pid.to_owned(), vec![prefix]));
    advertisement.network_map = Some(Arc::new(pids.into()));
    check_table(&Arc::new(advertisement));
    Some(())
}

fn compare_forms(text: &str, tree: &Value, from_text: Option<&Advertisement>) {
    let from_tree = fci::from_value(tree).ok();
    let (compact, mut escaped) = (tree.to_string(), String::new());
    write_escaped(tree, &mut escaped);
    assert_eq!(fci::parse(&compact).ok(), from_tree);
    assert_eq!(fci::parse(&escaped).ok(), from_tree);
    // A tree drops repeated members and respells numbers, and either changes the bytes.
    let sorted = |text: &str| {
        let mut bytes: Vec<_> = text.bytes().filter(u8::is_ascii_graphic).collect();
        bytes.sort_unstable();
        bytes
    };
    if sorted(text) == sorted(&compact) {
        let without_warnings = |advertisement: &Advertisement| Advertisement {
            warnings: Vec::new(),
            ..advertisement.clone()
        };
        assert_eq!(
            from_text.map(without_warnings),
            from_tree.as_ref().map(without_warnings)
        );
    }
}

/// JSON that takes none of the reader's shortcuts: spaced out, with each string's start escaped.
fn write_escaped(value: &Value, out: &mut String) {
    let string = |text: &str, out: &mut String| {
        let (start, rest) = text.split_at(text.chars().next().map_or(0, char::len_utf8));
        out.push('"');
        (start.encode_utf16()).for_each(|unit| write!(out, "\\u{unit:04x}").unwrap());
        out.push_str(&Value::from(rest).to_string()[1..]);
    };
    match value {
        Value::String(text) => string(text, out),
        Value::Array(items) => {
            out.push_str("[ ");
            for (at, item) in items.iter().enumerate() {
                out.push_str(if at > 0 { "\t, " } else { "" });
                write_escaped(item, out);
            }
            out.push_str("\r\n]");
        }
        Value::Object(members) => {
            out.push_str("{\n");
            for (at, (key, member)) in members.iter().enumerate() {
                out.push_str(if at > 0 { " ,\n" } else { "" });
                string(key, out);
                out.push_str(" : ");
                write_escaped(member, out);
            }
            out.push_str(" }");
        }
        scalar => out.push_str(&scalar.to_string()),
    }
}

fn check_table(advertisement: &Arc<Advertisement>) {
    let mut draft = DRAFT.clone();
    for dcdn in ["strict", "bounded"] {
        draft.inputs.dcdn(dcdn).advertisement = Some(Arc::clone(advertisement));
    }
    let snapshot = Snapshot::first(draft).unwrap();
    (snapshot.table.warnings.iter()).for_each(|warning| assert_printable(warning));

    let mut prefixes = vec![ALLOWED, PIDS[0].1];
    for capability in &advertisement.redirect_targets {
        collect_prefixes(&capability.footprints, &mut prefixes);
        (capability.value.http_target.iter()).for_each(|it| check_location(it, "a?b"));
    }
    for name in ["video.cdn.example", "a.live.cdn.example"] {
        let name: Name = name.parse().unwrap();
        for prefix in prefixes.iter().take(MAX_PROBED) {
            for address in [prefix.first(), prefix.last().wrapping_add(1)] {
                check_choice(&snapshot, advertisement, &name, address);
            }
        }
        let last = prefixes[prefixes.len() - 1];
        let explanation = snapshot.explain(&name, from_bits(last.first())).unwrap();
        assert!(explanation.dns.is_some() && explanation.https.is_some());
    }
}

fn collect_prefixes(footprints: &[Footprint], into: &mut Vec<Prefix>) {
    for footprint in footprints {
        match footprint {
            Footprint::Ipv4Cidr(prefixes) | Footprint::Ipv6Cidr(prefixes) => into.extend(prefixes),
            Footprint::Union(members) => collect_prefixes(members, into),
            Footprint::Places(_) | Footprint::AltoPid(_) => {}
        }
    }
}

fn check_choice(snapshot: &Snapshot, advertisement: &Advertisement, name: &Name, address: u128) {
    let (_, route) = snapshot.table.host(name.wire(), Service::Dns).unwrap();
    let decide = |source| {
        let subnet = None;
        snapshot.table.decide(route, Client { source, subnet })
    };
    let decision = decide(address);
    let scope = decision.around_client;
    assert!(scope.contains(address));
    let shares = decision.choice.shares();
    assert!(shares.map(|share| share.amount).sum::<u32>() <= SHARES);
    if offered(decision.choice, "bounded").is_some() {
        assert!(ALLOWED.covers(scope) && name.to_string() == "video.cdn.example");
    }

    // The answer must be right for all of the scope.
    let exact = Pattern::exact(name.clone());
    let target = offered(decision.choice, "strict");
    for address in [address, scope.first(), scope.last()] {
        let covering = advertisement.redirect_targets.iter().filter(|capability| {
            let hosts = &capability.value.redirecting_hosts;
            (hosts.is_empty() || hosts.iter().any(|host| host.covers(&exact)))
                && (capability.footprints.iter())
                    .all(|it| covers(it, address, &snapshot.inputs.geo))
        });
        let targets: Vec<_> = covering.map(|it| it.value.dns_target.as_ref()).collect();
        let cannot_loop = |target: &Option<&Host>| {
            target.is_some_and(|host| !host.to_string().ends_with("cdn.example"))
        };
        assert!(
            match target {
                Some(_) => targets.contains(&target),
                None if !advertisement.redirection_modes.is_empty() => true,
                None => targets.is_empty() || !targets.iter().all(cannot_loop),
            },
            "{name} at {} gets {target:?} of {targets:?}",
            from_bits(address)
        );
    }
}

fn offered<'a>(choice: Choice<'a>, dcdn: &str) -> Option<&'a Host> {
    let share = choice.shares().find(|it| it.offer.dcdn.name == dcdn)?;
    match &share.offer.target {
        Target::Dns(host) => Some(host),
        other => panic!("{other:?} is no DNS target"),
    }
}

fn covers(footprint: &Footprint, address: u128, geo: &Geo) -> bool {
    match footprint {
        Footprint::Ipv4Cidr(prefixes) | Footprint::Ipv6Cidr(prefixes) => {
            let is_ipv4 = Prefix::IPV4.contains(address);
            (prefixes.iter()).any(|it| it.contains(address) && it.is_ipv4() == is_ipv4)
        }
        Footprint::Places(places) => (places.iter())
            .flat_map(|place| geo.ranges(place).unwrap_or_default())
            .any(|range| (range.first..=range.last).contains(&address)),
        Footprint::AltoPid(pids) => {
            let owner = PIDS.iter().find(|(_, prefix)| prefix.contains(address));
            owner.is_some_and(|(owner, _)| pids.iter().any(|pid| pid == owner))
        }
        Footprint::Union(members) => members.iter().any(|it| covers(it, address, geo)),
    }
}
