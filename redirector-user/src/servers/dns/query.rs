//! Reads a query, without allocating.

use std::net::IpAddr;

use domain::{
    base::{
        iana::{Class, OptionCode, Rtype},
        record::ParsedRecord,
    },
    dep::octseq::Parser,
};
use redirector_cdni::base::prefix::{Prefix, to_bits};
use redirector_common::{
    UDP_PAYLOAD_SIZE,
    address::MAPPED_LENGTH,
    cookie::{Cookie, Secrets},
};
use redirector_routing::table::Client;

use super::outcome::Outcome;

pub const HEADER: usize = 12;
/// The longest query that is read: a jumbo frame's.
pub const MAX_QUERY: usize = 9216;
const MAX_NAME: usize = 255;
/// A query has use for an SOA, an OPT and a signature.
const MAX_RECORDS: usize = 8;
const MIN_PAYLOAD: u16 = 512;

/// The header's second word (RFC 1035 §4.1.1, RFC 4035 §3.2).
pub mod flag {
    pub const QR: u16 = 0x8000;
    pub const OPCODE: u16 = 0x7800;
    pub const AA: u16 = 0x0400;
    pub const TC: u16 = 0x0200;
    pub const RD: u16 = 0x0100;
    pub const RA: u16 = 0x0080;
    pub const CD: u16 = 0x0010;
    pub const RCODE: u16 = 0x000f;
}

/// DNSSEC OK, in the TTL of an OPT record (RFC 3225 §3).
pub const DO: u32 = 0x8000;

#[derive(Clone, Copy, Debug)]
pub struct Request<'a> {
    pub message: &'a [u8],
    pub source: IpAddr,
    pub transport: Transport,
    /// Seconds since 1970.
    pub now: u32,
    /// Its low half draws among the dCDNs; the whole decides whether a limited query slips.
    pub random: u32,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Transport {
    Udp,
    Tcp,
}

/// All that a reply depends on. Of a faulty query it holds what could be read.
#[derive(Clone, Debug)]
pub struct Query {
    pub id: u16,
    pub flags: u16,
    pub qtype: Rtype,
    pub qclass: Class,
    pub edns: Option<Edns>,
    pub source: u128,
    pub transport: Transport,
    pub random: u32,
    pub now: u32,
    question: [u8; MAX_NAME + 4],
    name: [u8; MAX_NAME],
    /// 0 if there is no question.
    name_length: usize,
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Edns {
    pub payload_size: u16,
    pub dnssec_ok: bool,
    pub wants_nsid: bool,
    /// The cookie for the reply, if cookies are on.
    pub cookie: Option<Cookie>,
    pub server_cookie: ServerCookie,
    pub subnet: Option<Subnet>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum ServerCookie {
    #[default]
    Absent,
    Invalid,
    Valid,
}

/// An ECS option (RFC 7871 §6).
#[derive(Clone, Copy, Debug)]
pub struct Subnet {
    pub is_ipv4: bool,
    /// As the option counts it, in its own family.
    pub source_length: u8,
    /// In the 128-bit space.
    pub address: u128,
}

impl Query {
    /// A query of which nothing is read yet.
    pub(super) fn new(request: &Request) -> Self {
        Self {
            id: word(request.message, 0),
            flags: word(request.message, 2),
            qtype: Rtype::from_int(0),
            qclass: Class::IN,
            edns: None,
            source: to_bits(request.source),
            transport: request.transport,
            random: request.random,
            now: request.now,
            question: [0; MAX_NAME + 4],
            name: [0; MAX_NAME],
            name_length: 0,
        }
    }

    pub(super) fn dnssec_ok(&self) -> bool {
        self.edns.is_some_and(|edns| edns.dnssec_ok)
    }

    /// Reads the sections, or tells which error the reply must give.
    pub(super) fn read(
        &mut self,
        request: &Request,
        secrets: Option<&Secrets>,
    ) -> Result<(), Outcome> {
        let message = request.message;
        let end = match word(message, 4) {
            0 => HEADER,
            1 => self.read_question(message).ok_or(Outcome::FormErr)?,
            // RFC 9619
            _ => return Err(Outcome::FormErr),
        };
        let count = record_count(message);
        if count > MAX_RECORDS {
            return Err(Outcome::FormErr);
        }
        let additional_from = count - usize::from(word(message, 10));
        let mut parser = Parser::from_ref(message);
        parser.seek(end).map_err(|_| Outcome::FormErr)?;
        let mut opt = None;
        for position in 0..count {
            let record = ParsedRecord::parse(&mut parser).map_err(|_| Outcome::FormErr)?;
            if record.rtype() != Rtype::OPT {
                continue;
            }
            let ttl = record.ttl().as_secs();
            self.edns = Some(Edns {
                payload_size: record.class().to_int(),
                dnssec_ok: ttl & DO != 0,
                ..Edns::default()
            });
            // RFC 6891 §6.1.1
            if opt.is_some() || position < additional_from || !record.owner().is_root() {
                return Err(Outcome::FormErr);
            }
            let data = &message[parser.pos() - usize::from(record.rdlen())..parser.pos()];
            opt = Some(((ttl >> 16) as u8, data));
        }
        if parser.remaining() > 0 {
            return Err(Outcome::FormErr);
        }
        if let (Some((version, data)), Some(edns)) = (opt, &mut self.edns) {
            if version > 0 {
                return Err(Outcome::BadVers);
            }
            *edns = edns
                .with_options(data, secrets, self.source, request.now)
                .ok_or(Outcome::FormErr)?;
        }
        Ok(())
    }

    /// Returns where the question ends. Its name has nothing before it to be compressed against.
    fn read_question(&mut self, message: &[u8]) -> Option<usize> {
        let rest = message.get(HEADER..)?;
        let mut length = 0;
        loop {
            let label = usize::from(*rest.get(length)?);
            length += 1 + label;
            if label > 63 || length > MAX_NAME {
                return None;
            }
            if label == 0 {
                break;
            }
        }
        let question = rest.get(..length + 4)?;
        self.question[..length + 4].copy_from_slice(question);
        self.name[..length].copy_from_slice(&question[..length]);
        self.name[..length].make_ascii_lowercase();
        self.name_length = length;
        self.qtype = Rtype::from_int(word(question, length));
        self.qclass = Class::from_int(word(question, length + 2));
        Some(HEADER + length + 4)
    }

    /// The name in lower-case wire form; empty if there is no question.
    pub fn name(&self) -> &[u8] {
        &self.name[..self.name_length]
    }

    /// The question section as it was sent.
    pub fn question(&self) -> &[u8] {
        match self.name_length {
            0 => &[],
            length => &self.question[..length + 4],
        }
    }

    pub fn subnet(&self) -> Option<Subnet> {
        self.edns?.subnet
    }

    pub fn client(&self) -> Client {
        let subnet = self.subnet().filter(|subnet| subnet.source_length > 0);
        Client {
            source: self.source,
            subnet: subnet.map(|subnet| subnet.address),
        }
    }

    /// The longest reply that may be sent.
    pub fn limit(&self) -> usize {
        usize::from(match self.transport {
            Transport::Tcp => u16::MAX,
            Transport::Udp => self
                .edns
                .map_or(0, |edns| edns.payload_size)
                .clamp(MIN_PAYLOAD, UDP_PAYLOAD_SIZE),
        })
    }
}

impl Edns {
    fn with_options(
        mut self,
        mut data: &[u8],
        secrets: Option<&Secrets>,
        source: u128,
        now: u32,
    ) -> Option<Self> {
        while !data.is_empty() {
            match (take_option(&mut data)?, secrets) {
                ((OptionCode::NSID, _), _) => self.wants_nsid = true,
                ((OptionCode::CLIENT_SUBNET, value), _) => {
                    let (subnet, scope) = Subnet::parse(value)?;
                    if scope != 0 || self.subnet.replace(subnet).is_some() {
                        return None;
                    }
                }
                // RFC 7873 §5.2: only the first counts.
                ((OptionCode::COOKIE, value), Some(secrets)) if self.cookie.is_none() => {
                    let mut bytes = [0; size_of::<Cookie>()];
                    match value.len() {
                        24 => bytes.copy_from_slice(value),
                        8 | 16..=40 => bytes[..8].copy_from_slice(&value[..8]),
                        _ => return None,
                    }
                    let cookie: &mut Cookie = self.cookie.insert(bytemuck::cast(bytes));
                    self.server_cookie =
                        match (cookie.renew(secrets, source.into(), now), value.len()) {
                            (true, _) => ServerCookie::Valid,
                            (false, 8) => ServerCookie::Absent,
                            (false, _) => ServerCookie::Invalid,
                        };
                }
                _ => {}
            }
        }
        Some(self)
    }
}

impl Subnet {
    /// Reads a well-formed option, and gives its scope too.
    pub(super) fn parse(value: &[u8]) -> Option<(Self, u8)> {
        let (&[0, family @ (1 | 2), source_length, scope], bytes) = value.split_first_chunk()?
        else {
            return None;
        };
        let is_ipv4 = family == 1;
        if source_length > if is_ipv4 { 32 } else { 128 }
            || bytes.len() != usize::from(source_length).div_ceil(8)
        {
            return None;
        }
        let mut octets = if is_ipv4 { Prefix::IPV4.first() } else { 0 }.to_be_bytes();
        octets[if is_ipv4 { 12 } else { 0 }..][..bytes.len()].copy_from_slice(bytes);
        let subnet = Self {
            is_ipv4,
            source_length,
            address: u128::from_be_bytes(octets),
        };
        (subnet.prefix().first() == subnet.address).then_some((subnet, scope))
    }

    pub fn prefix(self) -> Prefix {
        Prefix::new(self.address, self.source_length + self.offset())
    }

    /// What a length in the option's family lacks of one in the 128-bit space.
    pub(super) fn offset(self) -> u8 {
        if self.is_ipv4 { MAPPED_LENGTH } else { 0 }
    }
}

/// Takes the first option off an OPT record's data.
pub(super) fn take_option<'a>(data: &mut &'a [u8]) -> Option<(OptionCode, &'a [u8])> {
    let (head, rest) = data.split_at_checked(4)?;
    let (value, rest) = rest.split_at_checked(word(head, 2).into())?;
    *data = rest;
    Some((OptionCode::from_int(word(head, 0)), value))
}

/// The records of the three sections after the question.
pub(super) fn record_count(message: &[u8]) -> usize {
    [6, 8, 10]
        .into_iter()
        .map(|at| usize::from(word(message, at)))
        .sum()
}

/// The big-endian word at an offset; 0 past the end.
pub(super) fn word(bytes: &[u8], at: usize) -> u16 {
    match bytes.get(at..at + 2) {
        Some(&[high, low]) => u16::from_be_bytes([high, low]),
        _ => 0,
    }
}
