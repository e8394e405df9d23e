//! Finds the OPT record in a whole message: a backend's reply, or one for the log.

use std::ops::Range;

use domain::{
    base::{
        Question,
        iana::{OptionCode, Rtype},
        name::ParsedName,
        record::ParsedRecord,
    },
    dep::octseq::Parser,
};

use super::query::{HEADER, Subnet, record_count, take_option, word};

pub struct Opt {
    pub data: Range<usize>,
    pub extended_rcode: u8,
}

/// The sections do not fill the message exactly, or there are two OPT records.
pub struct Damaged;

impl Opt {
    pub fn find(message: &[u8]) -> Result<Option<Self>, Damaged> {
        let mut parser = Parser::from_ref(message);
        parser.seek(HEADER).map_err(|_| Damaged)?;
        for _ in 0..word(message, 4) {
            Question::<ParsedName<&[u8]>>::parse(&mut parser).map_err(|_| Damaged)?;
        }
        let mut found = None;
        for _ in 0..record_count(message) {
            let record = ParsedRecord::parse(&mut parser).map_err(|_| Damaged)?;
            let opt = Self {
                data: parser.pos() - usize::from(record.rdlen())..parser.pos(),
                extended_rcode: (record.ttl().as_secs() >> 24) as u8,
            };
            if record.rtype() == Rtype::OPT && found.replace(opt).is_some() {
                return Err(Damaged);
            }
        }
        if parser.remaining() > 0 {
            Err(Damaged)
        } else {
            Ok(found)
        }
    }

    /// Each option's code, and where its value stands in the message.
    pub fn options(&self, message: &[u8]) -> impl Iterator<Item = (OptionCode, Range<usize>)> {
        let mut rest = &message[self.data.clone()];
        std::iter::from_fn(move || {
            let (code, value) = take_option(&mut rest)?;
            let end = self.data.end - rest.len();
            Some((code, end - value.len()..end))
        })
    }

    /// The ECS option, with its scope as the option counts it.
    pub fn subnet(&self, message: &[u8]) -> Option<(Subnet, u8)> {
        let (_, value) = self
            .options(message)
            .find(|(code, _)| *code == OptionCode::CLIENT_SUBNET)?;
        Subnet::parse(&message[value])
    }
}
