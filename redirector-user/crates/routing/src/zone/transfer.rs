//! A zone as its primary sent it (RFC 5936).

use std::{fmt, time::Duration};

use anyhow::{Context, Result, anyhow, ensure};
use bytes::Bytes;
use domain::{
    base::{
        Header, HeaderCounts, Question, Serial, ToName,
        iana::{Class, Rtype},
        name::ParsedName,
        wire::ParseError,
    },
    dep::octseq::Parser,
};
use redirector_cdni::base::{name::Name, text::MAX_DOCUMENT};

/// Clones share the records.
#[derive(Clone)]
pub struct Transfer {
    pub apex: Name,
    pub serial: Serial,
    pub refresh: Duration,
    pub retry: Duration,
    pub expire: Duration,
    pub count: usize,
    body: Bytes,
}

pub(super) struct WireRecord {
    pub owner: Name,
    pub rtype: Rtype,
    pub ttl: u32,
    pub data: Bytes,
}

impl fmt::Debug for Transfer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}, serial {}", self.apex, self.serial)
    }
}

impl Transfer {
    /// Takes what [`Self::body`] gave.
    pub fn new(apex: &Name, body: Bytes) -> Result<Self> {
        let (mut parser, mut count) = (Parser::from_ref(&body), 1);
        let first = WireRecord::parse(&mut parser)?;
        let numbers = (first.data.last_chunk::<20>())
            .filter(|_| first.rtype == Rtype::SOA && first.owner == *apex)
            .context("it does not start with the zone's SOA record")?;
        let number = |index: usize| u32::from_be_bytes(numbers.as_chunks().0[index]);
        let [refresh, retry, expire] =
            [1, 2, 3].map(|it| Duration::from_secs(number(it).max(1).into()));
        while parser.remaining() > 0 {
            WireRecord::parse(&mut parser)?;
            count += 1;
        }
        Ok(Self {
            apex: apex.clone(),
            serial: Serial(number(0)),
            refresh,
            retry,
            // Any shorter, and the zone would expire while its primary is well.
            expire: expire.max(refresh + retry),
            count,
            body: body.clone(),
        })
    }

    /// The records in wire form, uncompressed, with the SOA first and only there.
    pub fn body(&self) -> &Bytes {
        &self.body
    }

    pub(super) fn is(&self, other: &Self) -> bool {
        self.body.as_ptr() == other.body.as_ptr()
    }

    pub(super) fn records(&self) -> impl Iterator<Item = WireRecord> {
        let mut parser = Parser::from_ref(&self.body);
        std::iter::from_fn(move || WireRecord::parse(&mut parser).ok())
    }
}

impl WireRecord {
    fn parse(parser: &mut Parser<Bytes>) -> Result<Self, ParseError> {
        let owner = Name::from_wire(domain::base::Name::<Bytes>::parse(parser)?.as_slice());
        let (rtype, _class) = (Rtype::parse(parser)?, Class::parse(parser)?);
        let (ttl, length) = (parser.parse_u32_be()?, parser.parse_u16_be()?);
        Ok(Self {
            owner,
            rtype,
            ttl,
            data: parser.parse_octets(length.into())?,
        })
    }
}

/// Collects the messages of an AXFR.
pub struct Receiver {
    apex: Name,
    room: usize,
    count: usize,
    body: Vec<u8>,
    /// Where the opening SOA's data ends in `body`.
    soa_end: usize,
    is_whole: bool,
}

impl Receiver {
    /// It refuses more than `room` records.
    pub fn new(apex: &Name, room: usize) -> Self {
        Self {
            apex: apex.clone(),
            room,
            count: 0,
            body: Vec::new(),
            soa_end: 0,
            is_whole: false,
        }
    }

    pub fn is_whole(&self) -> bool {
        self.is_whole
    }

    pub fn take(&mut self, message: &[u8]) -> Result<()> {
        let damaged = |cause: ParseError| anyhow!("a message is damaged ({cause})");
        let mut parser = Parser::from_ref(message);
        for _ in 0..skip_to_answers(&mut parser).map_err(damaged)? {
            ensure!(!self.is_whole, "records follow the closing SOA record");
            let start = self.body.len();
            let (rtype, class) = copy_record(&mut parser, &mut self.body).map_err(damaged)?;
            ensure!(class == Class::IN, "a record is of class {class}");
            if start == 0 {
                Transfer::new(&self.apex, Bytes::copy_from_slice(&self.body))?;
                self.soa_end = self.body.len();
            } else if rtype == Rtype::SOA {
                let serial = |end: usize| self.body.get(end - 20..end - 16);
                ensure!(
                    serial(self.soa_end) == serial(self.body.len()),
                    "the closing SOA record has another serial than the first"
                );
                self.body.truncate(start);
                self.is_whole = true;
                continue;
            }
            self.count += 1;
            ensure!(
                self.count <= self.room,
                "it has more than the {} records that the limit on all zones leaves room for",
                self.room
            );
            ensure!(
                self.body.len() <= MAX_DOCUMENT,
                "it is larger than the limit of {} MiB",
                MAX_DOCUMENT >> 20
            );
        }
        Ok(())
    }

    pub fn finish(self) -> Result<Transfer> {
        ensure!(self.is_whole, "it ends before the closing SOA record");
        Transfer::new(&self.apex, self.body.into_boxed_slice().into())
    }
}

/// Returns how many there are.
fn skip_to_answers(parser: &mut Parser<[u8]>) -> Result<u16, ParseError> {
    parser.advance(size_of::<Header>())?;
    let (questions, answers) = (parser.parse_u16_be()?, parser.parse_u16_be()?);
    parser.seek(size_of::<Header>() + size_of::<HeaderCounts>())?;
    for _ in 0..questions {
        Question::<ParsedName<&[u8]>>::parse(parser)?;
    }
    Ok(answers)
}

/// Appends a record without its compression, in the types that may have any (RFC 3597 §4).
fn copy_record(parser: &mut Parser<[u8]>, out: &mut Vec<u8>) -> Result<(Rtype, Class), ParseError> {
    let Ok(()) = ParsedName::parse(parser)?.compose(out);
    out.extend_from_slice(parser.peek(10)?);
    let (rtype, class) = (Rtype::parse(parser)?, Class::parse(parser)?);
    let (_ttl, length) = (parser.parse_u32_be()?, parser.parse_u16_be()?);
    let (mut data, start) = (parser.parse_parser(length.into())?, out.len());
    let (fixed, strings, names) = match rtype {
        Rtype::NS | Rtype::CNAME | Rtype::PTR | Rtype::DNAME | Rtype::NXT => (0, 0, 1),
        Rtype::MB | Rtype::MD | Rtype::MF | Rtype::MG | Rtype::MR => (0, 0, 1),
        Rtype::SOA | Rtype::MINFO | Rtype::RP => (0, 0, 2),
        Rtype::MX | Rtype::AFSDB | Rtype::RT | Rtype::KX => (2, 0, 1),
        Rtype::PX => (2, 0, 2),
        Rtype::NAPTR => (4, 3, 1),
        Rtype::SRV => (6, 0, 1),
        Rtype::SIG => (18, 0, 1),
        _ => (0, 0, 0),
    };
    out.extend_from_slice(data.parse_octets(fixed)?);
    for _ in 0..strings {
        let length = 1 + usize::from(data.peek(1)?[0]);
        out.extend_from_slice(data.parse_octets(length)?);
    }
    for _ in 0..names {
        let Ok(()) = ParsedName::parse(&mut data)?.compose(out);
    }
    out.extend_from_slice(data.peek_all());
    let length =
        u16::try_from(out.len() - start).map_err(|_| ParseError::form_error("long data"))?;
    out[start - 2..start].copy_from_slice(&length.to_be_bytes());
    Ok((rtype, class))
}

#[cfg(test)]
mod tests {
    use super::*;

    const SOA: &[u8] = b"\xc0\x0c\0\x06\0\x01\0\0\0\x3c\0\x18\xc0\x0c\xc0\x0c\0\0\0\x07\0\0\0\x09\0\0\0\0\0\0\0\x01\0\0\0\x05";
    const AFSDB: &[u8] = b"\x01x\xc0\x0c\0\x12\0\x01\0\0\0\x3c\0\x06\0\x01\x01y\xc0\x0c";

    fn message(records: &[&[u8]]) -> Vec<u8> {
        let header = [0, 0, 0x84, 0, 0, 1, 0, records.len() as u8, 0, 0, 0, 0];
        [&header[..], b"\x01a\0\0\xfc\0\x01", &records.concat()].concat()
    }

    fn receive(room: usize, messages: &[Vec<u8>]) -> Result<Transfer> {
        let mut receiver = Receiver::new(&"a".parse().unwrap(), room);
        messages
            .iter()
            .try_for_each(|message| receiver.take(message))?;
        receiver.finish()
    }

    #[test]
    fn names_lose_their_compression_and_timers_are_made_usable() {
        let transfer = receive(2, &[message(&[SOA]), message(&[AFSDB, SOA])]).unwrap();
        let last = transfer.records().last().unwrap();
        assert_eq!(last.owner.to_string(), "x.a");
        assert_eq!(&last.data[..], b"\0\x01\x01y\x01a\0");
        assert_eq!((transfer.count, transfer.serial), (2, Serial(7)));
        let timers = [transfer.refresh, transfer.retry, transfer.expire];
        assert_eq!(timers.map(|it| it.as_secs()), [9, 1, 10]);
    }

    #[test]
    fn only_a_whole_zone_within_the_limit_is_taken() {
        let mut later = SOA.to_vec();
        later[19] += 1;
        for (records, expected) in [
            (&[SOA, AFSDB][..], "ends before the closing SOA"),
            (&[AFSDB, SOA], "does not start with the zone's SOA"),
            (&[SOA, SOA, AFSDB], "records follow"),
            (&[SOA, &later], "another serial"),
            (&[SOA, AFSDB, AFSDB, SOA], "more than the 2 records"),
        ] {
            let error = receive(2, &[message(records)]).unwrap_err();
            assert!(error.to_string().contains(expected), "{error}");
        }
    }

    #[test]
    fn a_cut_is_refused_and_no_damage_panics() {
        let whole = message(&[SOA, AFSDB, SOA]);
        for at in 0..whole.len() {
            assert!(receive(9, &[whole[..at].to_vec()]).is_err());
            for byte in [0, 1, 6, 35, 0xc0, 0xff] {
                let mut damaged = whole.clone();
                damaged[at] = byte;
                if let Ok(transfer) = receive(9, &[damaged]) {
                    assert_eq!(transfer.records().count(), transfer.count);
                }
            }
        }
    }
}
