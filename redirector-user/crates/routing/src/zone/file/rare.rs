//! Fields that only one or two rare types have.

use std::net::{IpAddr, Ipv6Addr};

use anyhow::{Context, Result, bail, ensure};
use domain::utils::base16;

use super::{
    fields::{Fields, Mnemonics, base64, hex, named, set_bit},
    word::Word,
};

#[rustfmt::skip]
const SERVICES: Mnemonics = &[
    ("echo", 7), ("discard", 9), ("systat", 11), ("daytime", 13), ("netstat", 15), ("qotd", 17),
    ("chargen", 19), ("ftp-data", 20), ("ftp", 21), ("ssh", 22), ("telnet", 23), ("time", 37),
    ("whois", 43), ("domain", 53), ("tftp", 69), ("gopher", 70), ("finger", 79), ("http", 80),
    ("www", 80), ("pop3", 110), ("sunrpc", 111), ("auth", 113), ("nntp", 119), ("ntp", 123),
    ("imap", 143), ("snmp", 161), ("https", 443), ("smtp", 25),
];

/// LOC (RFC 1876 §3).
pub fn location(fields: &mut Fields) -> Result<()> {
    let latitude = angle(fields, 90, ["N", "S"])?;
    let longitude = angle(fields, 180, ["E", "W"])?;
    let centimetres = |text: &str| decimal(text.strip_suffix(['m', 'M']).unwrap_or(text), 2);
    let altitude = fields.word()?.read("an altitude in metres", |text| {
        let height = match text.strip_prefix('-') {
            Some(depth) => -centimetres(depth)?,
            None => centimetres(text)?,
        };
        u32::try_from(height.checked_add(10_000_000)?).ok()
    })?;
    fields.put([0])?;
    // The size and the two precisions, each as a digit and a power of ten.
    for default in [100, 1_000_000, 1000] {
        let length = fields.optional().map_or(Ok(default), |word| {
            word.read("a length of up to 90000000m", |text| {
                centimetres(text).filter(|&length| length < 10_000_000_000)
            })
        })?;
        let power = length.checked_ilog10().unwrap_or(0);
        fields.put([((length / 10i64.pow(power)) as u8) << 4 | power as u8])?;
    }
    fields.put(
        [latitude, longitude, altitude]
            .map(u32::to_be_bytes)
            .concat(),
    )
}

/// In thousandths of a second, from 2^31.
fn angle(fields: &mut Fields, most: i64, [plus, minus]: [&str; 2]) -> Result<u32> {
    let mut parts = [(0, most + 1, 3_600_000), (0, 60, 60_000), (3, 60_000, 1)].into_iter();
    let mut angle = 0;
    loop {
        let word = fields.word()?;
        if parts.len() < 3 && (word.is(plus) || word.is(minus)) {
            ensure!(angle <= most * 3_600_000, "an angle is over {most} degrees");
            let sign = if word.is(plus) { 1 } else { -1 };
            return Ok(((1i64 << 31) + sign * angle) as u32);
        }
        angle += word.read(
            format_args!("part of DEGREES [MINUTES [SECONDS]] {plus} or {minus}"),
            |text| {
                let (places, limit, unit) = parts.next()?;
                Some(decimal(text, places).filter(|&part| part < limit)? * unit)
            },
        )?;
    }
}

/// A number that is not negative, times ten to the power of `places`.
fn decimal(text: &str, places: usize) -> Option<i64> {
    let (whole, fraction) = text.split_once('.').unwrap_or((text, ""));
    let is_sound = fraction.len() <= places && text.contains(|it: char| it.is_ascii_digit());
    let scaled: u64 = format!("{whole}{fraction:0<places$}").parse().ok()?;
    scaled.try_into().ok().filter(|_| is_sound)
}

/// APL (RFC 3123 §5).
pub fn prefixes(fields: &mut Fields) -> Result<()> {
    while let Some(word) = fields.optional() {
        let item = word.read(
            "a prefix such as 1:192.0.2.0/24 or !2:2001:db8::/32",
            |text| {
                let negated = text.strip_prefix('!');
                let (family, prefix) = negated.unwrap_or(text).split_once(':')?;
                let (address, length) = prefix.split_once('/')?;
                let (family, length): (u8, u8) = (family.parse().ok()?, length.parse().ok()?);
                let mut address = match (family, address.parse().ok()?) {
                    (1, IpAddr::V4(address)) if length <= 32 => address.octets().to_vec(),
                    (2, IpAddr::V6(address)) if length <= 128 => address.octets().to_vec(),
                    _ => return None,
                };
                while address.pop_if(|last| *last == 0).is_some() {}
                let size = u8::from(negated.is_some()) << 7 | address.len() as u8;
                Some([vec![0, family, length, size], address].concat())
            },
        )?;
        fields.put(item)?;
    }
    Ok(())
}

/// IPSECKEY (RFC 4025 §3.1).
pub fn ipsec_gateway(fields: &mut Fields) -> Result<()> {
    let (kind, algorithm) = (fields.word()?.number()?, fields.word()?.number()?);
    fields.put([kind, algorithm])?;
    gateway(fields, kind)
}

/// AMTRELAY (RFC 8777 §4.3).
pub fn amt_relay(fields: &mut Fields) -> Result<()> {
    let (is_optional, kind): (u8, u8) = (fields.word()?.number()?, fields.word()?.number()?);
    ensure!(is_optional <= 1, "the discovery flag is 0 or 1");
    fields.put([is_optional << 7 | kind])?;
    gateway(fields, kind)
}

fn gateway(fields: &mut Fields, kind: u8) -> Result<()> {
    match kind {
        0 => fields
            .word()?
            .read("the \".\" of type 0", |text| (text == ".").then_some(())),
        1 => fields.ipv4(),
        2 => fields.ipv6(),
        3 => fields.name(),
        _ => bail!("the gateway's type is 0, 1, 2 or 3"),
    }
}

/// HIP (RFC 8005 §6).
pub fn host_identity(fields: &mut Fields) -> Result<()> {
    let algorithm = fields.word()?.number()?;
    let (tag, key) = (hex(fields.word()?)?, base64(fields.word()?)?);
    let tag_length = u8::try_from(tag.len()).context("the tag is too long")?;
    let key_length = u16::try_from(key.len()).context("the key is too long")?;
    fields.put(
        [
            &[tag_length, algorithm][..],
            &key_length.to_be_bytes(),
            &tag,
            &key,
        ]
        .concat(),
    )?;
    fields.repeat(Fields::name)
}

/// NID and L64 (RFC 6742 §2.1.2).
pub fn locator(fields: &mut Fields) -> Result<()> {
    let groups = fields
        .word()?
        .read("four groups such as 2001:db8:0:1", |text| {
            let group = |group| u16::from_str_radix(group, 16).ok().map(u16::to_be_bytes);
            let groups: Vec<_> = text.split(':').map(group).collect::<Option<_>>()?;
            (groups.len() == 4).then_some(groups)
        })?;
    fields.put(groups.concat())
}

/// EUI48 and EUI64 (RFC 7043 §3.2).
pub fn eui<const LENGTH: usize>(fields: &mut Fields) -> Result<()> {
    let word = fields.word()?;
    fields.put(
        word.read(format_args!("{LENGTH} bytes such as 00-00-5e-…"), |text| {
            let byte = |byte| u8::from_str_radix(byte, 16).ok();
            let bytes: Vec<_> = text.split('-').map(byte).collect::<Option<_>>()?;
            (bytes.len() == LENGTH).then_some(bytes)
        })?,
    )
}

/// ISDN (RFC 1183 §3.2).
pub fn subaddress(fields: &mut Fields) -> Result<()> {
    match fields.words {
        [] => Ok(()),
        _ => fields.string(),
    }
}

/// DOA, where `-` stands for no data.
pub fn object(fields: &mut Fields) -> Result<()> {
    match fields.words {
        [] => bail!("it ends too soon"),
        [only] if only.is("-") => fields.word().map(drop),
        _ => fields.encoded(base64),
    }
}

/// NSAP (RFC 1706 §7).
pub fn nsap(fields: &mut Fields) -> Result<()> {
    let word = fields.word()?;
    fields.put(word.read("an address such as 0x47.0005", |text| {
        dotted_hex(text.to_ascii_lowercase().strip_prefix("0x")?)
    })?)
}

/// ATMA: an E.164 number, or an ATM end system address.
pub fn atm_address(fields: &mut Fields) -> Result<()> {
    let word = fields.word()?;
    fields.put(
        word.read("an address such as +1.555.0100 or 47.0005", |text| {
            let Some(number) = text.strip_prefix('+') else {
                return Some([vec![0], dotted_hex(text)?].concat());
            };
            let digits = number.replace('.', "").into_bytes();
            let is_number = !digits.is_empty() && digits.iter().all(u8::is_ascii_digit);
            is_number.then(|| [vec![1], digits].concat())
        })?,
    )
}

fn dotted_hex(text: &str) -> Option<Vec<u8>> {
    let bytes: Vec<u8> = base16::decode(&text.replace('.', "")).ok()?;
    (!bytes.is_empty()).then_some(bytes)
}

/// WKS (RFC 1035 §3.4.2).
pub fn services(fields: &mut Fields) -> Result<()> {
    let protocol = named::<u8>(fields.word()?, &[("udp", 17), ("tcp", 6)])?;
    fields.put([protocol])?;
    bits(fields, |word| named(word, SERVICES))
}

/// NXT (RFC 2535 §5.2).
pub fn nxt_bitmap(fields: &mut Fields) -> Result<()> {
    bits(fields, |word| {
        let rtype = word.rtype()?.to_int();
        ensure!(
            (1..128).contains(&rtype),
            "it holds only the types 1 to 127"
        );
        Ok(rtype)
    })
}

fn bits(fields: &mut Fields, bit: fn(Word) -> Result<u16>) -> Result<()> {
    let mut bits = Vec::new();
    while let Some(word) = fields.optional() {
        set_bit(&mut bits, bit(word)?);
    }
    fields.put(bits)
}

/// A6 (RFC 2874 §3.1.3).
pub fn a6(fields: &mut Fields) -> Result<()> {
    let length: u8 = fields.word()?.number()?;
    ensure!(length <= 128, "its prefix is longer than 128 bits");
    fields.put([length])?;
    if length < 128 {
        let address: Ipv6Addr = fields.word()?.parse("an IPv6 address")?;
        let suffix = address.to_bits() & u128::MAX >> length;
        fields.put(&suffix.to_be_bytes()[usize::from(length / 8)..])?;
    }
    if length > 0 { fields.name() } else { Ok(()) }
}
