//! Geofeeds (RFC 8805), also as spreadsheets save them.

use std::collections::hash_map::Entry;

use anyhow::{bail, ensure};
use foldhash::HashMap;
use redirector_cdni::{
    base::{
        prefix::Prefix,
        text::{self, TextError, excerpt},
    },
    fci::{MAX_PREFIXES, Place},
};

use super::layer::{Layer, Location, Record, Records};

/// The faults that are named; the rest are counted.
const SHOWN: usize = 5;

#[derive(Default)]
struct Feed<'a> {
    records: Records,
    /// Record numbers by the country and region fields as they are written.
    known: HashMap<[&'a str; 2], u32>,
    /// Each prefix's record and line.
    entries: HashMap<Prefix, (u32, usize)>,
    warnings: Vec<String>,
    faults: usize,
}

/// The fields that are read are ASCII, so a city's name in a legacy code page does no harm.
pub fn decode(bytes: Vec<u8>) -> Result<String, TextError> {
    let utf16 = bytes.iter().take(4).any(|&byte| byte == 0);
    if utf16 || str::from_utf8(&bytes).is_ok() {
        return text::decode(bytes);
    }
    Ok(String::from_utf8_lossy(&bytes).into_owned())
}

pub fn read(text: &str) -> anyhow::Result<(Layer, Vec<String>)> {
    let mut feed = Feed::default();
    let lines = text.lines().flat_map(|line| line.split('\r'));
    for (number, line) in (1..).zip(lines) {
        let [prefix, country, region] = fields(line);
        let heading = || feed.entries.is_empty() && is_heading(prefix);
        if [prefix, country, region] == [""; 3] || heading() {
            continue;
        }
        if let Err(cause) = feed.add(number, prefix, [country, region]) {
            feed.warn(format_args!("line {number} is dropped: {cause}"));
        }
        ensure!(
            feed.entries.len() <= MAX_PREFIXES,
            "it has more than the limit of {MAX_PREFIXES} prefixes; aggregate them"
        );
    }
    feed.finish()
}

/// The first fields. None of them can hold a separator, so each line is split alone, and a
/// stray quote in a city's name cannot swallow the lines after it as it would in a CSV reader.
pub fn fields<const N: usize>(line: &str) -> [&str; N] {
    let line = line.split('#').next().unwrap_or_default().trim_start();
    let separator = line.chars().find(|c| matches!(c, ',' | ';' | '|'));
    let separator = match (separator, line.split_once('\t')) {
        // A tab before a separator is padding, unless another field follows it.
        (Some(separator), Some((first, rest)))
            if first.contains(separator) || rest.trim_start().starts_with(separator) =>
        {
            separator
        }
        (Some(separator), None) => separator,
        _ => '\t',
    };
    let padding = |c: char| {
        c.is_whitespace()
            || matches!(
                c,
                '"' | '\'' | '\u{feff}' | '\u{200b}' | '\u{fffd}' | '\u{1a}'
            )
    };
    let mut fields = line
        .split(separator)
        .map(|field| field.trim_matches(padding));
    std::array::from_fn(|_| fields.next().unwrap_or_default())
}

/// Whether a first field is a column's name, or the `sep=` line that Excel writes.
fn is_heading(field: &str) -> bool {
    let field = field.to_ascii_lowercase();
    ["prefix", "network", "subnet", "cidr", "sep="]
        .iter()
        .any(|word| field.contains(word))
}

impl<'a> Feed<'a> {
    fn add(&mut self, line: usize, written: &str, codes: [&'a str; 2]) -> Result<(), String> {
        let (prefix, masked) = Prefix::parse_masking(written).map_err(|cause| cause.to_string())?;
        let record = match self.known.get(&codes) {
            Some(&number) => number,
            None => {
                let (location, understood) = location(codes)?;
                if let Some(fault) = location.country.as_ref().and_then(Place::unknown_country) {
                    self.warn(format_args!("line {line}: {fault}"));
                }
                let number = self.records.number(Record {
                    location: Some(location),
                    ..Record::default()
                });
                if understood {
                    self.known.insert(codes, number);
                } else {
                    self.warn(format_args!(
                        "line {line}: the region {:?} is ignored; write an ISO 3166-2 code in \
                         the line's country, such as US-NY",
                        excerpt(codes[1])
                    ));
                }
                number
            }
        };
        match self.entries.entry(prefix) {
            Entry::Vacant(new) => drop(new.insert((record, line))),
            Entry::Occupied(same) if same.get().0 == record => {}
            Entry::Occupied(other) => {
                return Err(format!(
                    "line {} has {prefix} already; keep one",
                    other.get().1
                ));
            }
        }
        if masked {
            self.warn(format_args!(
                "line {line}: {written:?} has host bits set, and is read as {prefix}"
            ));
        }
        Ok(())
    }

    fn warn(&mut self, warning: std::fmt::Arguments<'_>) {
        self.faults += 1;
        if self.faults <= SHOWN {
            self.warnings.push(warning.to_string());
        }
    }

    fn finish(mut self) -> anyhow::Result<(Layer, Vec<String>)> {
        if self.entries.is_empty() {
            let first = self.warnings.first().map(|fault| format!(" ({fault})"));
            bail!(
                "it is not a MaxMind-format database, and has no geofeed line such as \
                 192.0.2.0/24,US,US-NY{}",
                first.unwrap_or_default()
            );
        }
        if self.faults > SHOWN {
            self.warnings
                .push(format!("{} more lines have faults", self.faults - SHOWN));
        }
        let prefixes = self
            .entries
            .into_iter()
            .map(|(prefix, (record, _))| (prefix, record));
        Ok((Layer::new(self.records, prefixes), self.warnings))
    }
}

/// A line's location, and whether its region was understood.
fn location([country, region]: [&str; 2]) -> Result<(Location, bool), String> {
    let code = match (country, region.split_once('-')) {
        ("", Some((implied, _))) => implied,
        _ => country,
    };
    if code.is_empty() || code.eq_ignore_ascii_case("zz") {
        return Ok((Location::default(), region.is_empty()));
    }
    let country = Place::country(code).ok_or_else(|| {
        format!(
            "{:?} is not an ISO 3166-1 country code; write it as US",
            excerpt(code)
        )
    })?;
    let part = match region.split_once('-') {
        Some((own, part)) if own.eq_ignore_ascii_case(code) => part,
        _ => region,
    };
    let subdivision = Place::subdivision(&format!("{code}-{part}"));
    let understood = region.is_empty() || subdivision.is_some();
    let location = Location {
        country: Some(country),
        subdivisions: subdivision.into_iter().collect(),
    };
    Ok((location, understood))
}
