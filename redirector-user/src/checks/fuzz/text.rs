//! Small values, encodings, geo databases, telemetry and stored records.

use std::{
    fmt::{Debug, Display, Write as _},
    fs,
    io::Write,
    slice,
    str::FromStr,
};

use redirector_cdni::{
    base::{
        endpoint::{Endpoint, Host},
        name::{Name, Pattern},
        prefix::{Prefix, Range},
        text,
    },
    fci::Place,
};
use redirector_routing::{
    config::{
        http::{BaseUrl, PathPrefix},
        ri::ProviderId,
    },
    geo::{Geo, names},
};
use serde_json::Value;

use super::{assert_printable, fixture::Scratch, named, pair};
use crate::{
    inputs::{fleet, monitor::telemetry},
    live::state::Kind,
    peers::downstream::Entity,
    servers::dns::log::frames::{self, Sink},
};

pub fn run(input: &[u8]) -> Option<()> {
    match named(input)? {
        ("value", input) => value(str::from_utf8(input).ok()?),
        ("encoding", input) => encoding(input),
        ("geo", input) => geo(input),
        ("telemetry", input) => telemetry(input),
        ("state", input) => state_record(input),
        ("fleet", input) => fleet_record(input),
        ("dnstap", input) => dnstap_file(input),
        _ => None,
    }
}

/// Each type reads back what it shows.
fn value(text: &str) -> Option<()> {
    let entity = text.parse::<Entity>().ok().map(|entity| {
        assert_eq!(Entity::parse(&entity.id()), Some(entity));
    });
    let read = [
        round_trip::<Name>(text),
        round_trip::<Pattern>(text),
        round_trip::<Host>(text),
        round_trip::<Endpoint>(text),
        round_trip::<Prefix>(text),
        round_trip::<PathPrefix>(text),
        round_trip::<BaseUrl>(text),
        round_trip::<ProviderId>(text),
        entity,
    ];
    read.into_iter().flatten().next()
}

fn round_trip<T>(text: &str) -> Option<()>
where
    T: FromStr<Err: Display> + Display + Debug + PartialEq,
{
    let parsed = text.parse::<T>();
    let value = parsed
        .map_err(|it| assert_printable(&it.to_string()))
        .ok()?;
    let shown = value.to_string();
    assert!(shown.bytes().all(|byte| byte.is_ascii_graphic()), "{shown}");
    assert_eq!(shown.parse::<T>().ok(), Some(value), "{shown}");
    Some(())
}

/// Text reads the same in every encoding.
fn encoding(input: &[u8]) -> Option<()> {
    let text = text::decode(input.to_vec()).ok()?;
    let marked = format!("\u{feff}{text}");
    let units = || marked.encode_utf16();
    let mut gzip = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::none());
    gzip.write_all(marked.as_bytes()).unwrap();
    for bytes in [
        units().flat_map(u16::to_le_bytes).collect(),
        units().flat_map(u16::to_be_bytes).collect(),
        gzip.finish().unwrap(),
    ] {
        assert_eq!(text::decode(bytes).unwrap(), text);
    }
    Some(())
}

/// One database or two, in either format. The countries survive being written as a geofeed.
fn geo(input: &[u8]) -> Option<()> {
    let files = pair(input).map_or(vec![input], |(first, second)| vec![first, second]);
    let files: Vec<_> = files.into_iter().map(Scratch::new).collect();
    let paths: Vec<_> = files.iter().map(|file| file.0.clone()).collect();
    let geo = Geo::load(&paths).ok()?;
    geo.warnings().iter().for_each(|it| assert_printable(it));

    let area = names::Area {
        country: "US".into(),
        state: Some("NY".into()),
        city: Some("A".into()),
    };
    let resolved = names::resolve(&[area], &geo, |path| Ok(std::fs::read(path)?));
    assert!(
        resolved
            .warning
            .is_none_or(|it| it.contains("match nobody"))
    );

    let mut feed = String::new();
    for (place, ranges) in &geo.places {
        assert!(ranges.iter().all(|range| range.first <= range.last));
        assert!(ranges.is_sorted_by(|before, after| before.last < after.first));
        match place {
            Place::Country(code) => (ranges.iter().flat_map(|range| range.prefixes()))
                .for_each(|prefix| writeln!(feed, "{prefix},{code}").unwrap()),
            Place::Subdivision(code) => {
                let country = geo.ranges(&Place::Country(code[..2].into())).unwrap();
                let is_inside = |inner: &Range| {
                    (country.iter()).any(|it| it.first <= inner.first && inner.last <= it.last)
                };
                assert!(ranges.iter().all(is_inside), "{code}");
            }
            Place::Asn(_) => {}
        }
    }
    // A prefix that spans both families is read as IPv6 only.
    let spans =
        |range: &Range| range.first <= Prefix::IPV4.first() && range.last >= Prefix::IPV4.last();
    if !feed.is_empty() && !geo.places.values().flatten().any(spans) {
        let again = Geo::load(slice::from_ref(&Scratch::new(feed.as_bytes()).0)).unwrap();
        assert_eq!(again.warnings(), [""; 0]);
        for (place, ranges) in &again.places {
            assert_eq!(geo.ranges(place), Some(&ranges[..]));
        }
    }
    Some(())
}

fn telemetry(input: &[u8]) -> Option<()> {
    let readings = telemetry::parse(input).ok()?;
    let written = serde_json::to_vec(&readings).unwrap();
    assert_eq!(telemetry::parse(&written).unwrap(), readings);
    Some(())
}

/// The input is tried as a whole record, and as the body of one, which must not survive damage.
fn state_record(input: &[u8]) -> Option<()> {
    const KIND: Kind = Kind::new("drains", 1);
    let meta = String::from_utf8_lossy(input);
    let mut bytes = [&KIND.head(&meta, input).unwrap(), input].concat();
    let record = KIND.decode::<String>(bytes.clone()).unwrap();
    assert_eq!((&*record.meta, &*record.body), (&*meta, input));
    *bytes.last_mut().unwrap() ^= 1;
    assert!(KIND.decode::<String>(bytes).is_err());

    let record = KIND.decode::<Value>(input.to_vec()).ok()?;
    assert!(input.ends_with(&record.body));
    Some(())
}

fn fleet_record(input: &[u8]) -> Option<()> {
    let record: Vec<String> = fleet::record::decode(input).ok()??;
    let again = fleet::record::decode(&fleet::record::encode(&record));
    assert_eq!(again.ok().flatten(), Some(record));
    Some(())
}

/// An earlier run's file is either left alone, or continued as a whole stream.
fn dnstap_file(input: &[u8]) -> Option<()> {
    let file = Scratch::new(input);
    let sink = Sink::File(file.0.clone());
    let Ok(mut stream) = sink.open() else {
        assert_eq!(fs::read(&file.0).unwrap(), input);
        return None;
    };
    let mut frame = Vec::new();
    frames::data(b"new", &mut frame);
    stream.write(&sink, &frame).unwrap();
    stream.finish().unwrap();

    let bytes = fs::read(&file.0).unwrap();
    let (mut rest, mut frames) = (&bytes[..], Vec::new());
    while let Some((length, after)) = rest.split_first_chunk() {
        let frame;
        (frame, rest) = after.split_at(u32::from_be_bytes(*length) as usize);
        frames.push(frame);
    }
    // An empty frame announces a control frame: START, and STOP.
    let [[], _, data @ .., b"new", [], [0, 0, 0, 3]] = &frames[..] else {
        panic!("{frames:?}");
    };
    assert!(rest.is_empty() && data.iter().all(|frame| !frame.is_empty()));
    Some(())
}
