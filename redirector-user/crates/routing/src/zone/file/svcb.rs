//! The parameters of SVCB and HTTPS records (RFC 9460 §2.1).

use std::{
    collections::BTreeMap,
    net::{Ipv4Addr, Ipv6Addr},
};

use anyhow::{Context, Result, ensure};

use super::{
    fields::{Fields, base64},
    word::Word,
};

/// By number.
const KEYS: [&str; 10] = [
    "mandatory",
    "alpn",
    "no-default-alpn",
    "port",
    "ipv4hint",
    "ech",
    "ipv6hint",
    "dohpath",
    "ohttp",
    "tls-supported-groups",
];

pub fn parameters(fields: &mut Fields) -> Result<()> {
    let mut all = BTreeMap::new();
    while let Some(word) = fields.optional() {
        let mut parts = word.raw.splitn(2, |&byte| byte == b'=').map(Word::new);
        let (name, mut text) = (parts.next().unwrap_or(word), parts.next());
        if word.raw.ends_with(b"=") && fields.words.first().is_some_and(|next| next.joined) {
            text = fields.optional();
        }
        let value = value(name, text.unwrap_or(Word::new(b"")))
            .with_context(|| format!("the parameter {name}"))?;
        let earlier = all.insert(name.read("a parameter, such as alpn or key9", key)?, value);
        ensure!(earlier.is_none(), "the parameter {name} is given twice");
    }
    let mandatory = all.get(&0).map_or(&[][..], |keys| keys.as_chunks::<2>().0);
    ensure!(
        (mandatory.iter()).all(|&key| all.contains_key(&u16::from_be_bytes(key))),
        "a parameter that is listed as mandatory is missing"
    );
    for (key, value) in all {
        let length = u16::try_from(value.len()).context("a parameter is too long")?;
        fields.put([&key.to_be_bytes()[..], &length.to_be_bytes(), &value].concat())?;
    }
    Ok(())
}

fn key(name: &str) -> Option<u16> {
    match KEYS
        .iter()
        .position(|known| known.eq_ignore_ascii_case(name))
    {
        Some(key) => key.try_into().ok(),
        None => name.strip_prefix("key")?.parse().ok(),
    }
}

/// A key that is given by number has its value in wire form.
fn value(name: Word, text: Word) -> Result<Vec<u8>> {
    let number = |text: &str| text.parse().ok().map(u16::to_be_bytes);
    match &name.raw.to_ascii_lowercase()[..] {
        b"mandatory" => {
            let mut keys = list(text, "parameters", |name| key(name).map(u16::to_be_bytes))?;
            keys.sort_unstable();
            Ok(keys.concat())
        }
        b"alpn" => protocols(&text.bytes()?),
        b"no-default-alpn" | b"ohttp" => {
            ensure!(text.raw.is_empty(), "it takes no value");
            Ok(Vec::new())
        }
        b"port" => Ok(text.number::<u16>()?.to_be_bytes().into()),
        b"ipv4hint" => {
            let address = |text: &str| text.parse().ok().map(|it: Ipv4Addr| it.octets());
            Ok(list(text, "IPv4 addresses", address)?.concat())
        }
        b"ipv6hint" => {
            let address = |text: &str| text.parse().ok().map(|it: Ipv6Addr| it.octets());
            Ok(list(text, "IPv6 addresses", address)?.concat())
        }
        b"ech" => base64(text),
        b"tls-supported-groups" => Ok(list(text, "numbers", number)?.concat()),
        _ => Ok(text.bytes()?.into()),
    }
}

fn list<T>(text: Word, what: &str, item: impl Fn(&str) -> Option<T>) -> Result<Vec<T>> {
    text.read(format_args!("a list of {what}"), |text| {
        text.split(',').map(item).collect()
    })
}

/// A list in which a second layer of escapes guards commas (RFC 9460 §A.1).
fn protocols(text: &[u8]) -> Result<Vec<u8>> {
    let (mut wire, mut start, mut bytes) = (vec![0u8], 0, text.iter());
    while let Some(&byte) = bytes.next() {
        if byte == b',' && wire[start] > 0 {
            start = wire.len();
            wire.push(0);
            continue;
        }
        ensure!(
            byte != b',' && wire[start] < 255,
            "each protocol needs 1 to 255 bytes"
        );
        wire[start] += 1;
        wire.push(match byte {
            b'\\' => *bytes.next().context("it ends with '\\'")?,
            _ => byte,
        });
    }
    ensure!(wire[start] > 0, "each protocol needs 1 to 255 bytes");
    Ok(wire)
}
