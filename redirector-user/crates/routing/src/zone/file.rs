//! Reads RFC 1035 zone files.
//!
//! `domain` reads names and record data. Directives and the start of each record are read here, as
//! it lacks what BIND's files commonly hold: TTLs with units, `@` in data, and text beyond ASCII.

use std::{fmt, path::Path, sync::Arc};

use anyhow::{Context, Result, anyhow, bail, ensure};
use bytes::Bytes;
use domain::{
    base::{
        ToName,
        iana::{Class, Rtype},
        name::{FlattenInto, ParsedName, UncertainName},
        rdata::{ComposeRecordData, ParseRecordData},
        scan::Symbols,
    },
    dep::octseq::Parser,
    rdata::ZoneRecordData,
    zonefile::inplace::{self, Zonefile},
};
use redirector_cdni::base::{name::Name, text};

use super::{
    entries::{Entries, Entry},
    model::{Data, WireName, wire_name},
};
use crate::file::read_text;

/// Files that one zone may be read from. This also ends an `$INCLUDE` loop.
const MAX_FILES: usize = 1000;
const MAX_DEPTH: usize = 8;
const MAX_RECORDS: usize = 1_000_000;
const DEFAULT_TTL: u32 = 3600;
/// RFC 2181 §8.
const MAX_TTL: u32 = i32::MAX as u32;

pub struct Record {
    pub owner: Name,
    pub ttl: u32,
    pub data: Data,
    pub place: Place,
}

#[derive(Clone, Debug)]
pub struct Place {
    file: Arc<Path>,
    line: usize,
}

impl fmt::Display for Place {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}, line {}", self.file.display(), self.line)
    }
}

pub fn read(path: &Path, apex: &Name) -> Result<Vec<Record>> {
    let mut reader = Reader::default();
    reader.file(path, wire_name(apex), 0)?;
    Ok(reader.records)
}

#[derive(Default)]
struct Reader {
    records: Vec<Record>,
    files: usize,
    /// From `$TTL` (RFC 2308 §4).
    default_ttl: Option<u32>,
    last_ttl: Option<u32>,
}

/// What an included file cannot change for the file around it.
struct Scope {
    origin: WireName,
    owner: Option<Name>,
    depth: usize,
}

impl Reader {
    fn file(&mut self, path: &Path, origin: WireName, depth: usize) -> Result<()> {
        self.files += 1;
        ensure!(
            depth <= MAX_DEPTH && self.files <= MAX_FILES,
            "$INCLUDE is limited to {MAX_DEPTH} levels and {MAX_FILES} files; does a file include itself?"
        );
        let text = read_text(path)
            .map_err(|cause| anyhow!("cannot read the zone file {}: {cause}", path.display()))?;
        let file = Arc::<Path>::from(path);
        let mut scope = Scope {
            origin,
            owner: None,
            depth,
        };
        for (line, entry) in Entries::new(&text) {
            let place = Place {
                file: Arc::clone(&file),
                line,
            };
            match entry {
                Ok(entry) if entry.words[0].starts_with('$') => {
                    self.directive(&entry.words, &mut scope, path)
                }
                Ok(entry) => self.record(&entry, &mut scope, &place),
                Err(problem) => Err(anyhow!(problem)),
            }
            .map_err(|cause| anyhow!("{place}: {cause:#}"))?;
        }
        Ok(())
    }

    fn directive(&mut self, words: &[String], scope: &mut Scope, path: &Path) -> Result<()> {
        match (words[0].to_ascii_uppercase().as_str(), &words[1..]) {
            ("$ORIGIN", [origin]) => scope.origin = name(origin, &scope.origin)?,
            ("$TTL", [word]) => self.default_ttl = Some(seconds(word)?),
            ("$INCLUDE", [file, origin @ ..]) if origin.len() <= 1 => {
                let origin = name(origin.first().map_or("@", String::as_str), &scope.origin)?;
                let symbols = Symbols::new(file.trim_matches('"').chars());
                let file: Vec<u8> = symbols
                    .filter_map(|symbol| symbol.into_octet().ok())
                    .collect();
                let included = path
                    .with_file_name("")
                    .join(&*String::from_utf8_lossy(&file));
                self.file(&included, origin, scope.depth + 1)?;
            }
            (other, _) => bail!(
                "cannot read this {}; the directives are $ORIGIN NAME, $TTL TIME and $INCLUDE FILE [ORIGIN]",
                text::excerpt(other)
            ),
        }
        Ok(())
    }

    fn record(&mut self, entry: &Entry, scope: &mut Scope, place: &Place) -> Result<()> {
        ensure!(
            self.records.len() < MAX_RECORDS,
            "the zone has more than {MAX_RECORDS} records; serve it through dns.backend"
        );
        let mut words = entry.words.iter();
        if !entry.indented
            && let Some(owner) = words.next()
        {
            scope.owner = Some(Name::from_wire(name(owner, &scope.origin)?.as_slice()));
        }
        let owner = scope
            .owner
            .clone()
            .context("the first record needs a name at the start of its line")?;
        let mut ttl = None;
        let rtype = loop {
            let word = words.next().context("the record has no type")?;
            if ttl.is_none() && word.starts_with(|first: char| first.is_ascii_digit()) {
                ttl = Some(seconds(word)?);
            } else if let Ok(rtype) = word.parse::<Rtype>() {
                break rtype;
            } else if let Ok(class) = word.parse::<Class>() {
                ensure!(class == Class::IN, "only class IN is served");
            } else {
                bail!("{:?} is not a record type", text::excerpt(word));
            }
        };
        let data = data(rtype, words.as_slice(), &scope.origin)
            .map_err(|cause| anyhow!("cannot read the {rtype} record of {owner}: {cause}"))?;
        self.last_ttl = ttl.or(self.last_ttl).or(match &data {
            Data::Soa(soa) => Some(soa.minimum().as_secs().min(MAX_TTL)),
            _ => None,
        });
        let ttl = ttl
            .or(self.default_ttl)
            .or(self.last_ttl)
            .unwrap_or(DEFAULT_TTL);
        self.records.push(Record {
            owner,
            ttl,
            data,
            place: place.clone(),
        });
        Ok(())
    }
}

fn name(word: &str, origin: &WireName) -> Result<WireName> {
    let parsed = match word {
        "@" => return Ok(origin.clone()),
        "." => return Ok(WireName::root()),
        _ => word
            .parse::<UncertainName<Bytes>>()
            .map_err(|cause| cause.to_string()),
    };
    parsed
        .and_then(|name| name.chain(origin).map_err(|cause| cause.to_string()))
        .map(|name| name.to_name())
        .map_err(|cause| anyhow!("{:?} is not a domain name: {cause}", text::excerpt(word)))
}

/// Reads a time as BIND does: `300`, `5m` or `1h30m`.
fn seconds(word: &str) -> Result<u32> {
    let part = |part: &str| {
        let unit = match part.bytes().last()?.to_ascii_lowercase() {
            b'0'..=b'9' => return part.parse::<u32>().ok(),
            b's' => 1,
            b'm' => 60,
            b'h' => 3600,
            b'd' => 86_400,
            b'w' => 604_800,
            _ => return None,
        };
        part[..part.len() - 1]
            .parse::<u32>()
            .ok()?
            .checked_mul(unit)
    };
    word.split_inclusive(|unit: char| unit.is_ascii_alphabetic())
        .try_fold(0u32, |sum, next| sum.checked_add(part(next)?))
        .filter(|&sum| sum <= MAX_TTL)
        .with_context(|| {
            format!(
                "{:?} is not a time below 2^31 seconds, such as 300 or 1h30m",
                text::excerpt(word)
            )
        })
}

fn data(rtype: Rtype, words: &[String], origin: &WireName) -> Result<Data> {
    let generic = words.first().is_some_and(|first| first == "\\#");
    // SPF has the form of TXT (RFC 4408 §3.1.1).
    let form = if rtype == Rtype::SPF {
        Rtype::TXT
    } else {
        rtype
    };
    let mut line = format!(". 0 IN {form}");
    for (position, word) in words.iter().enumerate() {
        line.push(' ');
        if !generic && holds_name(rtype, position) {
            line += &name(word, origin)?.fmt_with_dot().to_string();
        } else if !generic && rtype == Rtype::SOA && position > 2 {
            line += &seconds(word)?.to_string();
        } else {
            line += word;
        }
    }
    line.push('\n');
    let mut scanner = Zonefile::from(line.as_str());
    scanner.set_origin(origin.clone());
    let scanned = match scanner.next_entry() {
        Ok(Some(inplace::Entry::Record(record))) => record.into_data(),
        Ok(_) => bail!("it has no data"),
        Err(cause) => {
            // The position before the message is one in `line`.
            let cause = cause.to_string();
            let cause = cause.split_once(": ").map_or(&*cause, |(_, cause)| cause);
            if cause.starts_with("unknown record type") {
                bail!("write this type as \\# LENGTH HEX (RFC 3597)");
            }
            bail!("{cause}");
        }
    };
    let mut wire = Vec::new();
    let Ok(()) = scanned.compose_rdata(&mut wire);
    from_wire(rtype, wire.into())
}

fn holds_name(rtype: Rtype, position: usize) -> bool {
    match rtype {
        Rtype::NS | Rtype::CNAME | Rtype::PTR | Rtype::DNAME => position == 0,
        Rtype::SOA | Rtype::RP | Rtype::MINFO => position <= 1,
        Rtype::MX | Rtype::SVCB | Rtype::HTTPS => position == 1,
        Rtype::SRV => position == 3,
        Rtype::NAPTR => position == 5,
        _ => false,
    }
}

/// Checks data by its type, which generic data has not been yet.
fn from_wire(rtype: Rtype, wire: Bytes) -> Result<Data> {
    ensure!(wire.len() <= 65_000, "it is too long for a DNS message");
    let mut parser = Parser::from_ref(&wire);
    let parsed = ZoneRecordData::<Bytes, ParsedName<Bytes>>::parse_rdata(rtype, &mut parser);
    match parsed {
        Ok(Some(data)) if parser.remaining() == 0 => Ok(data.flatten_into()),
        _ => bail!("its data does not fit its type"),
    }
}
