//! Reads RFC 1035 zone files, as BIND does.
//!
//! `domain` has a reader too, but it lacks half of the types, most mnemonics, some escapes, TTLs
//! with units and `$GENERATE`. So text becomes wire form here, and `domain` takes it from there.

mod data;
mod entries;
mod fields;
mod generate;
mod rare;
mod rdata;
mod svcb;
mod word;

use std::{ffi::OsStr, fmt, os::unix::ffi::OsStrExt, path::Path, sync::Arc};

use anyhow::{Context, Result, anyhow, bail, ensure};
use domain::base::iana::{Class, Rtype};
use redirector_cdni::base::{
    name::Name,
    text::{self, MAX_DOCUMENT, TextError},
};

pub(crate) use self::data::from_wire;
use self::{
    entries::{Entries, Entry},
    word::Word,
};
use super::model::Data;
use crate::file::read_bytes;

/// In all zones together.
pub const MAX_RECORDS: usize = 1_500_000;
/// Types at one name.
pub(super) const MAX_TYPES: usize = 256;
/// Files that one zone may be read from. This also ends an `$INCLUDE` loop.
const MAX_FILES: usize = 1000;
const MAX_DEPTH: usize = 8;
const DEFAULT_TTL: u32 = 3600;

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

#[derive(Debug, thiserror::Error)]
#[error(
    "the zones together would have more than {MAX_RECORDS} records; serve the largest through dns.backend"
)]
pub struct TooManyRecords;

pub fn read(path: &Path, apex: &Name) -> Result<Vec<Record>> {
    let mut records = Vec::new();
    scan(path, apex, MAX_RECORDS, &mut |record| {
        records.push(record);
        Ok(())
    })?;
    Ok(records)
}

/// Gives `take` one record after the other, and refuses more than `room`.
pub(super) fn scan(path: &Path, apex: &Name, room: usize, take: Sink) -> Result<usize> {
    Reader::run(path, apex, room, Some(take))
}

/// Counts the records without reading them, which is many times quicker.
pub(super) fn count(path: &Path, apex: &Name, room: usize) -> Result<usize> {
    Reader::run(path, apex, room, None)
}

/// RFC 2181 §8: a TTL with its top bit set counts as zero.
pub(super) fn valid_ttl(ttl: u32) -> u32 {
    if ttl > i32::MAX as u32 { 0 } else { ttl }
}

type Sink<'a> = &'a mut dyn FnMut(Record) -> Result<()>;

#[derive(Default)]
struct Reader<'a> {
    take: Option<Sink<'a>>,
    room: usize,
    records: usize,
    files: usize,
    /// Of the files, and of what `$GENERATE` makes.
    bytes: usize,
    /// From `$TTL` (RFC 2308 §4).
    default_ttl: Option<u32>,
    last_ttl: Option<u32>,
    /// The sets of the owner that was last named: type, covered type and TTL.
    sets: Vec<((Rtype, Option<Rtype>), u32)>,
}

/// What an included file cannot change for the file around it.
struct Scope {
    origin: Vec<u8>,
    owner: Option<Name>,
    depth: usize,
}

/// What stands between a record's owner and its data.
#[derive(Clone, Copy)]
struct Head {
    ttl: Option<u32>,
    rtype: Rtype,
}

impl<'a> Reader<'a> {
    fn run(path: &Path, apex: &Name, room: usize, take: Option<Sink<'a>>) -> Result<usize> {
        let mut reader = Self {
            take,
            room,
            ..Self::default()
        };
        let scope = Scope {
            origin: apex.wire().into(),
            owner: None,
            depth: 0,
        };
        reader.file(path, scope).map(|()| reader.records)
    }

    fn file(&mut self, path: &Path, mut scope: Scope) -> Result<()> {
        self.files += 1;
        ensure!(
            scope.depth <= MAX_DEPTH && self.files <= MAX_FILES,
            "$INCLUDE is limited to {MAX_DEPTH} levels and {MAX_FILES} files; does a file include itself?"
        );
        let text = contents(path)
            .map_err(|cause| anyhow!("cannot read the zone file {}: {cause}", path.display()))?;
        self.charge(0, text.len())?;
        let mut place = Place {
            file: path.into(),
            line: 0,
        };
        for (line, entry) in Entries::new(&text) {
            place.line = line;
            match entry {
                Ok(Entry { words, .. }) if words[0].raw.starts_with(b"$") && !words[0].quoted => {
                    self.directive(&words, &mut scope, &place)
                }
                Ok(entry) => self.record(&entry, &mut scope, &place),
                Err(problem) => Err(anyhow!(problem)),
            }
            .map_err(|cause| anyhow!("{place}: {cause:#}"))?;
        }
        Ok(())
    }

    fn charge(&mut self, records: usize, bytes: usize) -> Result<()> {
        self.records += records;
        self.bytes += bytes;
        ensure!(self.records <= self.room, TooManyRecords);
        ensure!(
            self.bytes <= MAX_DOCUMENT,
            "with what it includes and generates, the zone's text is over the limit of {} MiB",
            MAX_DOCUMENT >> 20
        );
        Ok(())
    }

    fn directive(&mut self, words: &[Word], scope: &mut Scope, place: &Place) -> Result<()> {
        match (&words[0].raw.to_ascii_uppercase()[..], &words[1..]) {
            (b"$ORIGIN", [origin]) => scope.origin = origin.name(&scope.origin)?,
            (b"$TTL", [word]) => self.default_ttl = Some(valid_ttl(word.seconds()?)),
            // When a cache was dumped. It says nothing of a zone.
            (b"$DATE", [_]) => {}
            (b"$INCLUDE", [file, origin @ ..]) if origin.len() <= 1 => {
                let inner = Scope {
                    origin: (origin.first().unwrap_or(&Word::new(b"@"))).name(&scope.origin)?,
                    owner: scope.owner.clone(),
                    depth: scope.depth + 1,
                };
                let folder = place.file.with_file_name("");
                self.sets.clear();
                self.file(&folder.join(OsStr::from_bytes(&file.bytes()?)), inner)?;
                self.sets.clear();
            }
            (b"$GENERATE", [range, owner, rest @ ..]) => {
                self.generate([*range, *owner], rest, &scope.origin, place)?;
            }
            _ => bail!(
                "cannot read this {}; the directives are $ORIGIN NAME, $TTL TIME, $INCLUDE FILE [ORIGIN] \
                 and $GENERATE RANGE OWNER [TTL] TYPE DATA",
                words[0]
            ),
        }
        Ok(())
    }

    fn generate(
        &mut self,
        [range, owner]: [Word; 2],
        mut rest: &[Word],
        origin: &[u8],
        place: &Place,
    ) -> Result<()> {
        let (values, head) = (generate::range(range)?, Head::take(&mut rest)?);
        let &[data] = rest else {
            bail!("$GENERATE takes its data as one word; quote it, as in MX \"10 mail$\"");
        };
        let expand = |value| {
            anyhow::Ok((
                generate::expand(owner, value)?,
                generate::expand(data, value)?,
            ))
        };
        let count = values.size_hint().0;
        let (last_owner, last_data) = expand(values.clone().nth(count - 1).unwrap_or(0))?;
        let size = (last_owner.len() + last_data.len()).max(owner.raw.len() + data.raw.len());
        self.charge(count, count * size)?;
        if self.take.is_none() {
            return Ok(());
        }
        for value in values {
            let (owner, data) = expand(value)?;
            let owner = Name::from_wire(&Word::new(&owner).name(origin)?);
            let entry = Entries::new(&data).next().map(|(_, entry)| entry);
            let entry = entry.transpose().map_err(|problem| anyhow!(problem))?;
            let words = entry.map_or(Vec::new(), |entry| entry.words);
            self.sets.clear();
            self.add(owner, head, (&words, origin), place)?;
        }
        self.sets.clear();
        Ok(())
    }

    fn record(&mut self, entry: &Entry, scope: &mut Scope, place: &Place) -> Result<()> {
        self.charge(1, 0)?;
        if self.take.is_none() {
            return Ok(());
        }
        let mut words = &entry.words[..];
        if !entry.indented
            && let Some(owner) = words.split_off_first()
        {
            let owner = Some(Name::from_wire(&owner.name(&scope.origin)?));
            if owner != scope.owner {
                self.sets.clear();
                scope.owner = owner;
            }
        }
        let owner = (scope.owner.clone())
            .context("the first record needs a name at the start of its line")?;
        let head = Head::take(&mut words)?;
        self.add(owner, head, (words, &scope.origin), place)
    }

    fn add(
        &mut self,
        owner: Name,
        head: Head,
        (words, origin): (&[Word], &[u8]),
        place: &Place,
    ) -> Result<()> {
        let rtype = head.rtype;
        let data = rdata::wire(rtype, words, origin)
            .and_then(|wire| from_wire(rtype, &wire.into_boxed_slice().into()))
            .map_err(|cause| anyhow!("cannot read the {rtype} record of {owner}: {cause:#}"))?;
        let record = Record {
            owner,
            ttl: self.ttl(head, &data),
            data,
            place: place.clone(),
        };
        self.take.as_mut().map_or(Ok(()), |take| take(record))
    }

    fn ttl(&mut self, head: Head, data: &Data) -> u32 {
        let mut ttl = head.ttl.or(self.default_ttl).or(self.last_ttl);
        if let (None, Data::Soa(soa)) = (ttl, data) {
            // Before RFC 2308, the minimum was what `$TTL` is now.
            self.default_ttl = Some(valid_ttl(soa.minimum().as_secs()));
            ttl = self.default_ttl;
        }
        let covered = match data {
            Data::Rrsig(signature) => Some(signature.type_covered()),
            _ => None,
        };
        // A set has one TTL (RFC 2181 §5.2): of records that stand together, the first one's.
        let set = (head.rtype, covered);
        let first = self.sets.iter().find(|(other, _)| *other == set);
        let first = first.map(|&(_, ttl)| ttl);
        self.last_ttl = first.filter(|_| ttl.is_some()).or(ttl);
        let ttl = first.or(ttl).unwrap_or(DEFAULT_TTL);
        if first.is_none() && self.sets.len() < MAX_TYPES {
            self.sets.push((set, ttl));
        }
        ttl
    }
}

impl Head {
    fn take(words: &mut &[Word]) -> Result<Self> {
        let mut ttl = None;
        loop {
            let word = *words.split_off_first().context("the record has no type")?;
            if word.raw.first().is_some_and(u8::is_ascii_digit) {
                ensure!(ttl.is_none(), "{word} is not a record type");
                ttl = Some(valid_ttl(word.seconds()?));
            } else if !word.is("IN") {
                match (word.rtype(), Class::from_bytes(word.raw)) {
                    (Ok(rtype), _) => return Ok(Self { ttl, rtype }),
                    (_, Some(class)) => ensure!(class == Class::IN, "only class IN is served"),
                    (Err(cause), None) => return Err(cause),
                }
            }
        }
    }
}

/// Bytes that are not Unicode stand for themselves, whatever code page they are of.
fn contents(path: &Path) -> Result<Vec<u8>, TextError> {
    let mut bytes = text::gunzip(read_bytes(path)?)?;
    if bytes
        .iter()
        .take(2)
        .any(|byte| matches!(byte, 0 | 0xfe | 0xff))
    {
        return text::decode(bytes).map(String::into_bytes);
    }
    if bytes.starts_with("\u{feff}".as_bytes()) {
        bytes.drain(..3);
    }
    Ok(bytes)
}
