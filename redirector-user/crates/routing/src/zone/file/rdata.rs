//! The fields of each type of record.

use std::time::UNIX_EPOCH;

use anyhow::{Context, Result, bail, ensure};
use domain::{base::iana::Rtype, utils::base32};

use super::{
    fields::{Fields, Mnemonics, base64, hex, mnemonic, named},
    rare, svcb,
    word::Word,
};

#[rustfmt::skip]
const ALGORITHMS: Mnemonics = &[
    ("RSAMD5", 1), ("DH", 2), ("DSA", 3), ("ECC", 4), ("RSASHA1", 5), ("NSEC3DSA", 6),
    ("DSA-NSEC3-SHA1", 6), ("NSEC3RSASHA1", 7), ("RSASHA1-NSEC3-SHA1", 7), ("RSASHA256", 8),
    ("RSASHA512", 10), ("ECC-GOST", 12), ("ECDSAP384SHA384", 14), ("ED25519", 15), ("ED448", 16),
    ("INDIRECT", 252), ("PRIVATEDNS", 253), ("PRIVATEOID", 254), ("ECDSAP256SHA256", 13),
];
const DIGESTS: Mnemonics = &[("SHA-1", 1), ("GOST", 3), ("SHA-384", 4), ("SHA-256", 2)];
#[rustfmt::skip]
const CERTIFICATES: Mnemonics = &[
    ("SPKI", 2), ("PGP", 3), ("IPKIX", 4), ("ISPKI", 5), ("IPGP", 6), ("ACPKIX", 7), ("IACPKIX", 8),
    ("URI", 253), ("OID", 254), ("PKIX", 1),
];
#[rustfmt::skip]
const KEY_PROTOCOLS: Mnemonics = &[
    ("NONE", 0), ("TLS", 1), ("EMAIL", 2), ("IPSEC", 4), ("ALL", 255), ("DNSSEC", 3),
];
#[rustfmt::skip]
const KEY_FLAGS: Mnemonics = &[
    ("NOCONF", 0x4000), ("NOAUTH", 0x8000), ("NOKEY", 0xc000), ("FLAG2", 0x2000), ("EXTEND", 0x1000),
    ("FLAG4", 0x800), ("FLAG5", 0x400), ("USER", 0), ("ZONE", 0x100), ("HOST", 0x200),
    ("NTYP3", 0x300), ("FLAG8", 0x80), ("REVOKE", 0x80), ("FLAG9", 0x40), ("FLAG10", 0x20),
    ("FLAG11", 0x10), ("KSK", 1),
];

#[derive(Clone, Copy)]
enum Field {
    U8,
    U16,
    U32,
    Named8(Mnemonics),
    Named16(Mnemonics),
    Seconds,
    Timestamp,
    Type,
    Name,
    /// A character-string.
    Text,
    /// Text to the end of the data, without a length.
    Tail,
    Salt,
    /// To the end of the data, and not empty.
    Hex,
    Base64,
    Bitmap,
    With(fn(&mut Fields) -> Result<()>),
}

#[rustfmt::skip]
fn layout(rtype: Rtype) -> Option<&'static [Field]> {
    use Field::*;
    const ALGORITHM: Field = Named8(ALGORITHMS);
    const MORE_TEXT: Field = With(|it| it.repeat(Fields::string));
    const IPV4: Field = With(|it| it.ipv4());
    const IPV6: Field = With(|it| it.ipv6());
    const MAYBE_HEX: Field = With(|it| it.encoded(hex));
    const MAYBE_BASE64: Field = With(|it| it.encoded(base64));
    Some(match rtype {
        Rtype::A => &[IPV4],
        Rtype::AAAA => &[IPV6],
        Rtype::NS | Rtype::CNAME | Rtype::PTR | Rtype::DNAME | Rtype::NSAPPTR => &[Name],
        Rtype::MB | Rtype::MD | Rtype::MF | Rtype::MG | Rtype::MR => &[Name],
        Rtype::SOA => &[Name, Name, U32, Seconds, Seconds, Seconds, Seconds],
        Rtype::MX | Rtype::AFSDB | Rtype::RT | Rtype::KX | Rtype::LP => &[U16, Name],
        Rtype::TXT | Rtype::SPF | Rtype::NINFO | Rtype::AVC | Rtype::RESINFO | Rtype::WALLET => &[Text, MORE_TEXT],
        Rtype::SRV => &[U16, U16, U16, Name],
        Rtype::SVCB | Rtype::HTTPS => &[U16, Name, With(svcb::parameters)],
        Rtype::CAA => &[U8, Text, Tail],
        Rtype::URI => &[U16, U16, Tail],
        Rtype::NAPTR => &[U16, U16, Text, Text, Text, Name],
        Rtype::MINFO | Rtype::RP | Rtype::TALINK => &[Name, Name],
        Rtype::PX => &[U16, Name, Name],
        Rtype::X25 => &[Text],
        Rtype::HINFO => &[Text, Text],
        Rtype::GPOS => &[Text, Text, Text],
        Rtype::ISDN => &[Text, With(rare::subaddress)],

        Rtype::DS | Rtype::CDS | Rtype::TA | Rtype::DLV => &[U16, ALGORITHM, Named8(DIGESTS), Hex],
        Rtype::KEY => &[With(key_flags), Named8(KEY_PROTOCOLS), ALGORITHM, MAYBE_BASE64],
        Rtype::DNSKEY | Rtype::CDNSKEY | Rtype::RKEY => &[With(key_flags), Named8(KEY_PROTOCOLS), ALGORITHM, Base64],
        Rtype::RRSIG | Rtype::SIG => &[Type, ALGORITHM, U8, Seconds, Timestamp, Timestamp, U16, Name, Base64],
        Rtype::NSEC => &[Name, Bitmap],
        Rtype::NSEC3 => &[U8, U8, U16, Salt, With(hashed_owner), Bitmap],
        Rtype::NSEC3PARAM => &[U8, U8, U16, Salt],
        Rtype::CSYNC => &[U32, U16, Bitmap],
        Rtype::DSYNC => &[Type, Named8(&[("NOTIFY", 1)]), U16, Name],
        Rtype::ZONEMD => &[U32, U8, U8, Hex],
        Rtype::CERT => &[Named16(CERTIFICATES), U16, ALGORITHM, Base64],
        Rtype::SSHFP => &[U8, U8, MAYBE_HEX],
        Rtype::TLSA | Rtype::SMIMEA => &[U8, U8, U8, Hex],
        Rtype::DHCID | Rtype::OPENPGPKEY | Rtype::HHIT | Rtype::BRID => &[Base64],
        Rtype::IPSECKEY => &[U8, With(rare::ipsec_gateway), MAYBE_BASE64],
        Rtype::HIP => &[With(rare::host_identity)],

        Rtype::LOC => &[With(rare::location)],
        Rtype::APL => &[With(rare::prefixes)],
        Rtype::AMTRELAY => &[U8, With(rare::amt_relay)],
        Rtype::NID | Rtype::L64 => &[U16, With(rare::locator)],
        Rtype::L32 => &[U16, IPV4],
        Rtype::EUI48 => &[With(rare::eui::<6>)],
        Rtype::EUI64 => &[With(rare::eui::<8>)],
        Rtype::DOA => &[U32, U32, U8, Text, With(rare::object)],
        Rtype::EID | Rtype::NIMLOC => &[Hex],
        Rtype::SINK => &[U8, U8, U8, MAYBE_BASE64],
        Rtype::NSAP => &[With(rare::nsap)],
        Rtype::ATMA => &[With(rare::atm_address)],
        Rtype::WKS => &[IPV4, With(rare::services)],
        Rtype::A6 => &[With(rare::a6)],
        Rtype::NXT => &[Name, With(rare::nxt_bitmap)],
        _ => return None,
    })
}

/// A record's data in wire form.
pub fn wire(rtype: Rtype, words: &[Word], origin: &[u8]) -> Result<Vec<u8>> {
    let out = Vec::new();
    let mut fields = Fields { words, origin, out };
    match words {
        // In a TXT record, `\#` before anything but a number is a string.
        [mark, length, rest @ ..]
            if mark.is("\\#")
                && !mark.quoted
                && (rtype != Rtype::TXT || length.number::<u64>().is_ok()) =>
        {
            let length: u16 = length.number()?;
            fields.words = rest;
            fields.encoded(hex)?;
            let given = fields.out.len();
            ensure!(
                given == usize::from(length),
                "it has {given} bytes, but its length says {length}"
            );
        }
        _ => {
            let layout = layout(rtype).context("write this type as \\# LENGTH HEX (RFC 3597)")?;
            layout
                .iter()
                .try_for_each(|field| field.read(&mut fields))?;
        }
    }
    if let Some(extra) = fields.optional() {
        bail!("{extra} is a word too many");
    }
    Ok(fields.out)
}

impl Field {
    fn read(self, fields: &mut Fields) -> Result<()> {
        match self {
            Self::With(read) => return read(fields),
            Self::Name => return fields.name(),
            Self::Text => return fields.string(),
            Self::Bitmap => return fields.bitmap(),
            Self::Hex if !fields.words.is_empty() => return fields.encoded(hex),
            Self::Base64 if !fields.words.is_empty() => return fields.encoded(base64),
            _ => {}
        }
        let word = fields.word()?;
        match self {
            Self::U8 => fields.put([word.number::<u8>()?]),
            Self::U16 => fields.put(word.number::<u16>()?.to_be_bytes()),
            Self::U32 => fields.put(word.number::<u32>()?.to_be_bytes()),
            Self::Named8(known) => fields.put([named::<u8>(word, known)?]),
            Self::Named16(known) => fields.put(named::<u16>(word, known)?.to_be_bytes()),
            Self::Seconds => fields.put(word.seconds()?.to_be_bytes()),
            Self::Timestamp => fields.put(timestamp(word)?.to_be_bytes()),
            Self::Type => fields.put(word.rtype()?.to_int().to_be_bytes()),
            Self::Salt if word.is("-") => fields.put([0]),
            Self::Salt => fields.counted(&hex(word)?),
            _ => fields.put(word.bytes()?),
        }
    }
}

/// RFC 4034 §3.2. It wraps in 2106.
fn timestamp(word: Word) -> Result<u32> {
    word.read("a time such as 20260131235959", |text| {
        if text.len() != 14 || !text.is_ascii() {
            return text.parse().ok();
        }
        let [month, day, hour, minute, second] = [4, 6, 8, 10, 12].map(|at| &text[at..at + 2]);
        let text = format!("{}-{month}-{day}T{hour}:{minute}:{second}Z", &text[..4]);
        let time = humantime::parse_rfc3339(&text).ok()?;
        Some(time.duration_since(UNIX_EPOCH).ok()?.as_secs() as u32)
    })
}

fn key_flags(fields: &mut Fields) -> Result<()> {
    let flag = |text: &str| match (text.strip_prefix("0X"), text.strip_prefix("SIG")) {
        (Some(digits), _) => u16::from_str_radix(digits, 16).ok(),
        (_, Some(signatory)) => signatory.parse().ok().filter(|&it: &u16| it < 16),
        _ => mnemonic(text, KEY_FLAGS),
    };
    let flags = fields
        .word()?
        .read("key flags such as 257 or ZONE|KSK", |text| {
            let text = text.to_ascii_uppercase();
            text.split('|')
                .try_fold(0u16, |all, one| Some(all | flag(one)?))
        })?;
    fields.put(flags.to_be_bytes())
}

fn hashed_owner(fields: &mut Fields) -> Result<()> {
    let hash: Vec<u8> = fields
        .word()?
        .read("Base32", |text| base32::decode_hex(text).ok())?;
    fields.counted(&hash)
}
