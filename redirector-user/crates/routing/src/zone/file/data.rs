//! Gives data in wire form its type.

use anyhow::{Result, bail, ensure};
use bytes::Bytes;
use domain::{
    base::{
        iana::Rtype,
        name::{FlattenInto, ParsedName},
        rdata::{ComposeRecordData, ParseRecordData},
    },
    dep::octseq::Parser,
    rdata::ZoneRecordData,
};

use crate::zone::model::Data;

/// Checks uncompressed data by its type. A type that `domain` does not know stays in wire form.
pub fn from_wire(rtype: Rtype, wire: &Bytes) -> Result<Data> {
    ensure!(wire.len() <= 65_000, "it is too long for a DNS message");
    let mut parser = Parser::from_ref(wire);
    let parsed = ZoneRecordData::<Bytes, ParsedName<Bytes>>::parse_rdata(rtype, &mut parser);
    match parsed {
        Ok(Some(data))
            if parser.remaining() == 0 && data.rdlen(false) == Some(wire.len() as u16) =>
        {
            Ok(data.flatten_into())
        }
        _ => bail!("its data does not fit its type"),
    }
}
