//! Reading replies, strictly.

use std::net::IpAddr;

use anyhow::{Context, Result, ensure};
use domain::base::{Message, ParsedName, RecordSection};
use domain::rdata::AllRecordData;
use ipnet::IpNet;

use super::{flag, option, rtype};

/// A parsed message.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Reply {
    pub id: u16,
    /// The header's second word.
    pub flags: u16,
    /// With its extended bits.
    pub rcode: u16,
    /// The name, in the case in which it came, and the type.
    pub question: Option<(String, u16)>,
    pub answers: Vec<Record>,
    pub authority: Vec<Record>,
    /// Without the OPT record.
    pub additional: Vec<Record>,
    pub edns: Option<Edns>,
    pub wire: Vec<u8>,
}

/// Owner names, and the data of CNAME and NS records, are in lower case without the final dot.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Record {
    pub name: String,
    pub rtype: u16,
    pub ttl: u32,
    /// As in a zone file.
    pub data: String,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Edns {
    pub size: u16,
    pub version: u8,
    pub flags: u16,
    pub options: Vec<(u16, Vec<u8>)>,
}

impl Reply {
    /// Fails on anything malformed, bytes after the last record included.
    pub fn parse(wire: &[u8]) -> Result<Self> {
        Self::read(wire).with_context(|| format!("malformed message: {wire:02x?}"))
    }

    fn read(wire: &[u8]) -> Result<Self> {
        let message = Message::from_octets(wire)?;
        let flags = u16::from_be_bytes([wire[2], wire[3]]);
        let question = message.question().next().transpose()?;
        let mut reply = Self {
            id: message.header().id(),
            flags,
            rcode: flags & 0xf,
            question: question.map(|asked| (asked.qname().to_string(), asked.qtype().to_int())),
            answers: Vec::new(),
            authority: Vec::new(),
            additional: Vec::new(),
            edns: None,
            wire: wire.to_vec(),
        };
        reply.answers = reply.read_section(&mut message.answer()?)?;
        reply.authority = reply.read_section(&mut message.authority()?)?;
        let mut additional = message.additional()?;
        reply.additional = reply.read_section(&mut additional)?;
        ensure!(
            additional.pos() == wire.len(),
            "bytes after the last record"
        );
        Ok(reply)
    }

    fn read_section(&mut self, section: &mut RecordSection<'_, &[u8]>) -> Result<Vec<Record>> {
        let mut records = Vec::new();
        while let Some(record) = section.next() {
            let record = record?;
            let (rtype, ttl) = (record.rtype().to_int(), record.ttl().as_secs());
            if rtype == rtype::OPT {
                ensure!(self.edns.is_none(), "two OPT records");
                let data = &self.wire[section.pos() - usize::from(record.rdlen())..section.pos()];
                let (size, options) = (record.class().to_int(), read_options(data)?);
                let (version, flags) = ((ttl >> 16) as u8, ttl as u16);
                self.edns = Some(Edns {
                    size,
                    version,
                    flags,
                    options,
                });
                self.rcode |= ((ttl >> 24) as u16) << 4;
                continue;
            }
            let record = record.to_any_record::<AllRecordData<_, ParsedName<_>>>()?;
            let mut data = record.data().to_string();
            if matches!(rtype, rtype::CNAME | rtype::NS) {
                data = plain(&data);
            }
            records.push(Record {
                name: plain(&record.owner().to_string()),
                rtype,
                ttl,
                data,
            });
        }
        Ok(records)
    }

    pub fn is_authoritative(&self) -> bool {
        self.flags & flag::AA != 0
    }

    pub fn is_truncated(&self) -> bool {
        self.flags & flag::TC != 0
    }

    /// The data of the first answer: a CNAME's target, or an address.
    pub fn target(&self) -> Option<&str> {
        Some(&self.answers.first()?.data)
    }

    /// The data of the first EDNS option with this code.
    pub fn option(&self, code: u16) -> Option<&[u8]> {
        let options = &self.edns.as_ref()?.options;
        Some(&options.iter().find(|option| option.0 == code)?.1)
    }

    pub fn cookie(&self) -> Option<&[u8]> {
        self.option(option::COOKIE)
    }

    /// The scope length of the client subnet option.
    pub fn scope(&self) -> Option<u8> {
        self.option(option::SUBNET)?.get(3).copied()
    }

    /// The echoed client subnet, if it is there and well-formed.
    pub fn subnet(&self) -> Option<IpNet> {
        let (&[0, family, length, _], given) = self.option(option::SUBNET)?.split_first_chunk()?
        else {
            return None;
        };
        let mut octets = [0; 16];
        octets.get_mut(..given.len())?.copy_from_slice(given);
        let address = match family {
            1 => IpAddr::from(*octets.first_chunk::<4>()?),
            2 => IpAddr::from(octets),
            _ => return None,
        };
        IpNet::new(address, length)
            .ok()
            .filter(|_| given.len() == usize::from(length.div_ceil(8)))
    }
}

fn read_options(mut data: &[u8]) -> Result<Vec<(u16, Vec<u8>)>> {
    let mut options = Vec::new();
    while let Some((&[a, b, c, d], rest)) = data.split_first_chunk() {
        let split = rest.split_at_checked(u16::from_be_bytes([c, d]).into());
        let (value, rest) = split.context("an option runs past its record")?;
        options.push((u16::from_be_bytes([a, b]), value.to_vec()));
        data = rest;
    }
    ensure!(data.is_empty(), "a cut-off option");
    Ok(options)
}

fn plain(name: &str) -> String {
    name.trim_end_matches('.').to_ascii_lowercase()
}
