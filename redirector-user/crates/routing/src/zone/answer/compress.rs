//! Records in wire form, with compression that holds behind a question of any length.

use domain::base::rdata::{ComposeRecordData, RecordData};
use foldhash::HashMap;
use redirector_cdni::base::name::suffixes;

use super::search::Records;
use crate::zone::{chain::Link, model::Data};

const HEADER: usize = 12;
const TYPE_AND_CLASS: usize = 4;
const POINTER: u16 = 0xc000;
/// A pointer has 14 bits, and a longer question adds up to 255 to it.
const FURTHEST: usize = 0x3fff - 255;

/// Records as they stand behind a question for their *anchor*, a suffix of the name that was asked.
#[derive(Clone, Debug, Default)]
pub struct Wire {
    pub bytes: Vec<u8>,
    /// Of the answer, authority and additional sections.
    pub counts: [u16; 3],
    /// Where those pointers are that grow by as much as the question is longer than the anchor.
    pub pointers: Vec<usize>,
}

impl Wire {
    /// Ends the authority section with an NSEC record and its signatures.
    pub fn add_link(&mut self, link: &Link) {
        self.bytes.extend_from_slice(&link.bytes);
        self.counts[1] = self.counts[1].saturating_add(link.records);
    }

    /// Appends the records to a question that is `longer_by` bytes longer than the anchor.
    pub fn append(&self, longer_by: usize, out: &mut Vec<u8>) {
        let start = out.len();
        out.extend_from_slice(&self.bytes);
        for &at in &self.pointers {
            if let Some(pointer) = out[start + at..].first_chunk_mut() {
                *pointer = (u16::from_be_bytes(*pointer) + longer_by as u16).to_be_bytes();
            }
        }
    }
}

pub struct Writer<'a> {
    pub wire: Wire,
    qname: &'a [u8],
    anchor: &'a [u8],
    /// Where each name in the records stands, by its lower-case form.
    written: HashMap<Vec<u8>, usize>,
}

impl<'a> Writer<'a> {
    pub fn new(qname: &'a [u8], anchor: &'a [u8]) -> Self {
        Self {
            wire: Wire::default(),
            qname,
            anchor,
            written: HashMap::default(),
        }
    }

    /// `section` is a position in [`Wire::counts`].
    pub fn section(&mut self, section: usize, sets: &[Records]) {
        // Only what answers the question itself may point at it: other names are the same for every
        // question that gets these records.
        let mut is_asked = section == 0;
        for set in sets {
            let owns_question = is_asked && set.owner.wire() == self.qname;
            is_asked &= !owns_question;
            let start_record = |writer: &mut Self| {
                match owns_question {
                    true => writer.push(&(POINTER | HEADER as u16).to_be_bytes()),
                    false => writer.name(set.owner.wire()),
                }
                writer.wire.counts[section] = writer.wire.counts[section].saturating_add(1);
            };
            for data in set.data.iter() {
                start_record(self);
                self.rest_of_record(set.ttl, data);
            }
            for signature in set.signatures {
                start_record(self);
                signature.write(set.ttl, &mut self.wire.bytes);
            }
        }
    }

    fn rest_of_record(&mut self, ttl: u32, data: &Data) {
        self.push(&data.rtype().to_int().to_be_bytes());
        self.push(&[0, 1]);
        self.push(&ttl.to_be_bytes());
        self.push(&[0, 0]);
        let start = self.wire.bytes.len();
        // RFC 3597 §4: only the names in the types of RFC 1035 may be compressed.
        match data {
            Data::Ns(ns) => self.name(ns.nsdname().as_slice()),
            Data::Cname(alias) => self.name(alias.cname().as_slice()),
            Data::Ptr(pointer) => self.name(pointer.ptrdname().as_slice()),
            Data::Mx(mx) => {
                self.push(&mx.preference().to_be_bytes());
                self.name(mx.exchange().as_slice());
            }
            Data::Soa(soa) => {
                self.name(soa.mname().as_slice());
                self.name(soa.rname().as_slice());
                self.push(&soa.serial().into_int().to_be_bytes());
                for time in [soa.refresh(), soa.retry(), soa.expire(), soa.minimum()] {
                    self.push(&time.as_secs().to_be_bytes());
                }
            }
            _ => {
                let Ok(()) = data.compose_rdata(&mut self.wire.bytes);
            }
        }
        let length = (self.wire.bytes.len() - start) as u16;
        self.wire.bytes[start - 2..start].copy_from_slice(&length.to_be_bytes());
    }

    fn name(&mut self, name: &[u8]) {
        let lower = name.to_ascii_lowercase();
        for suffix in suffixes(&lower).take_while(|suffix| suffix.len() > 1) {
            let in_question = suffixes(self.anchor).any(|it| it == suffix);
            let known = match in_question {
                true => Some(HEADER + self.anchor.len() - suffix.len()),
                false => self.written.get(suffix).copied(),
            };
            if let Some(offset) = known {
                self.wire.pointers.push(self.wire.bytes.len());
                return self.push(&(POINTER | offset as u16).to_be_bytes());
            }
            let offset = HEADER + self.anchor.len() + TYPE_AND_CLASS + self.wire.bytes.len();
            if offset <= FURTHEST {
                self.written.insert(suffix.to_vec(), offset);
            }
            self.push(&name[name.len() - suffix.len()..][..=usize::from(suffix[0])]);
        }
        self.push(&[0]);
    }

    fn push(&mut self, bytes: &[u8]) {
        self.wire.bytes.extend_from_slice(bytes);
    }
}
