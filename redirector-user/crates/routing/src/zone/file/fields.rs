//! Turns the words of a record's data into wire form, one field at a time.

use std::{
    collections::BTreeMap,
    net::{Ipv4Addr, Ipv6Addr},
};

use anyhow::{Context, Result, ensure};
use domain::utils::{base16, base64};

use super::word::Word;

/// The names that a number may go by. Case and hyphens do not count.
pub type Mnemonics = &'static [(&'static str, u16)];

pub struct Fields<'a> {
    pub words: &'a [Word<'a>],
    pub origin: &'a [u8],
    pub out: Vec<u8>,
}

impl<'a> Fields<'a> {
    pub fn word(&mut self) -> Result<Word<'a>> {
        self.optional().context("it ends too soon")
    }

    pub fn optional(&mut self) -> Option<Word<'a>> {
        self.words.split_off_first().copied()
    }

    pub fn put(&mut self, bytes: impl AsRef<[u8]>) -> Result<()> {
        self.out.extend_from_slice(bytes.as_ref());
        Ok(())
    }

    /// Reads a field any number of times, up to the end.
    pub fn repeat(&mut self, field: fn(&mut Self) -> Result<()>) -> Result<()> {
        while !self.words.is_empty() {
            field(self)?;
        }
        Ok(())
    }

    pub fn name(&mut self) -> Result<()> {
        self.word()?.write_name(self.origin, &mut self.out)
    }

    pub fn ipv4(&mut self) -> Result<()> {
        let address: Ipv4Addr = self.word()?.parse("an IPv4 address")?;
        self.put(address.octets())
    }

    pub fn ipv6(&mut self) -> Result<()> {
        let address: Ipv6Addr = self.word()?.parse("an IPv6 address")?;
        self.put(address.octets())
    }

    pub fn string(&mut self) -> Result<()> {
        let string = self.word()?.bytes()?;
        ensure!(
            string.len() <= 255,
            "a string has {} bytes, and the limit is 255; split it as \"first part\" \"second part\", which DKIM and SPF join again",
            string.len()
        );
        self.counted(&string)
    }

    /// Puts bytes after their length.
    pub fn counted(&mut self, bytes: &[u8]) -> Result<()> {
        let length = u8::try_from(bytes.len()).ok();
        self.put([length.context("a field is longer than 255 bytes")?])?;
        self.put(bytes)
    }

    /// All that is left, in an encoding that blanks may break anywhere.
    pub fn encoded(&mut self, decode: fn(Word) -> Result<Vec<u8>>) -> Result<()> {
        let words = std::mem::take(&mut self.words).iter();
        let text: Vec<u8> = words.flat_map(|word| word.raw).copied().collect();
        self.put(decode(Word::new(&text))?)
    }

    /// All that is left, as types (RFC 4034 §4.1.2).
    pub fn bitmap(&mut self) -> Result<()> {
        let mut windows = BTreeMap::<u8, Vec<u8>>::new();
        while let Some(word) = self.optional() {
            let [window, bit] = word.rtype()?.to_int().to_be_bytes();
            set_bit(windows.entry(window).or_default(), bit.into());
        }
        windows.into_iter().try_for_each(|(window, bits)| {
            self.put([window])?;
            self.counted(&bits)
        })
    }
}

pub fn set_bit(bits: &mut Vec<u8>, bit: u16) {
    let byte = usize::from(bit / 8);
    bits.resize(bits.len().max(byte + 1), 0);
    bits[byte] |= 0x80 >> (bit % 8);
}

pub fn hex(word: Word) -> Result<Vec<u8>> {
    word.read("pairs of hexadecimal digits", |text| {
        base16::decode(text).ok()
    })
}

pub fn base64(word: Word) -> Result<Vec<u8>> {
    word.read("Base64", |text| base64::decode(text).ok())
}

pub fn mnemonic(text: &str, known: Mnemonics) -> Option<u16> {
    let plain = |text: &str| text.replace('-', "").to_ascii_uppercase();
    let is_meant = |(name, _): &&(&str, u16)| plain(name) == plain(text);
    (text.parse().ok()).or_else(|| Some(known.iter().find(is_meant)?.1))
}

/// A number that fits `T`, or its name.
pub fn named<T: TryFrom<u16>>(word: Word, known: Mnemonics) -> Result<T> {
    let example = known.last().map_or("", |(name, _)| name);
    word.read(
        format_args!("a number that fits its field, or a name such as {example}"),
        |text| mnemonic(text, known)?.try_into().ok(),
    )
}
