//! One word of a zone file, and the values that it may stand for.

use std::{borrow::Cow, fmt, str::FromStr};

use anyhow::{Context, Result, bail, ensure};
use domain::base::iana::Rtype;
use redirector_cdni::base::text::excerpt;

#[derive(Clone, Copy, Debug)]
pub struct Word<'a> {
    /// With its escapes, and without its quotes.
    pub raw: &'a [u8],
    pub quoted: bool,
    /// No blank parts it from the word before, as in `key="value"`.
    pub joined: bool,
}

impl fmt::Display for Word<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:?}", excerpt(&String::from_utf8_lossy(self.raw)))
    }
}

impl<'a> Word<'a> {
    pub fn new(raw: &'a [u8]) -> Self {
        Self {
            raw,
            quoted: false,
            joined: false,
        }
    }

    pub fn is(self, keyword: &str) -> bool {
        self.raw.eq_ignore_ascii_case(keyword.as_bytes())
    }

    /// Gives `take` each byte, and whether it was escaped.
    fn unescape(self, mut take: impl FnMut(u8, bool) -> Result<()>) -> Result<()> {
        let mut rest = self.raw;
        loop {
            let (byte, length) = match *rest {
                [] => return Ok(()),
                [b'\\', b'0'..=b'9', ..] => {
                    let byte = rest
                        .get(1..4)
                        .and_then(|it| str::from_utf8(it).ok()?.parse().ok());
                    let wrong = || format!("{self} has an escape that is not \\000 to \\255");
                    (byte.with_context(wrong)?, 4)
                }
                [b'\\', byte, ..] => (byte, 2),
                [byte, ..] => (byte, 1),
            };
            take(byte, length > 1)?;
            rest = &rest[length..];
        }
    }

    pub fn bytes(self) -> Result<Cow<'a, [u8]>> {
        if !self.raw.contains(&b'\\') {
            return Ok(self.raw.into());
        }
        let mut bytes = Vec::new();
        self.unescape(|byte, _| {
            bytes.push(byte);
            Ok(())
        })?;
        Ok(bytes.into())
    }

    /// Reads it as text, with a function that knows `what` it should be.
    pub fn read<T>(
        self,
        what: impl fmt::Display,
        read: impl FnOnce(&str) -> Option<T>,
    ) -> Result<T> {
        let bytes = self.bytes()?;
        let value = str::from_utf8(&bytes).ok().and_then(read);
        value.with_context(|| format!("{self} is not {what}"))
    }

    pub fn parse<T: FromStr>(self, what: &str) -> Result<T> {
        self.read(what, |text| text.parse().ok())
    }

    /// A number that fits `T`, which is unsigned.
    pub fn number<T: FromStr>(self) -> Result<T> {
        let most = u64::MAX >> (64 - 8 * size_of::<T>());
        self.read(format_args!("a number from 0 to {most}"), |text| {
            text.parse().ok()
        })
    }

    /// A time as BIND reads it: `300`, `5m` or `1h30m`.
    pub fn seconds(self) -> Result<u32> {
        let part = |part: &str| {
            let unit = match part.bytes().last()?.to_ascii_lowercase() {
                b'0'..=b'9' => return part.parse::<u32>().ok(),
                b's' => 1,
                b'm' => 60,
                b'h' => 3600,
                b'd' => 86_400,
                b'w' => 604_800,
                _ => return None,
            };
            part[..part.len() - 1]
                .parse::<u32>()
                .ok()?
                .checked_mul(unit)
        };
        self.read("a time below 2^32 seconds, such as 300 or 1h30m", |text| {
            let mut parts = text.split_inclusive(|unit: char| unit.is_ascii_alphabetic());
            let first = part(parts.next()?)?;
            parts.try_fold(first, |sum, next| sum.checked_add(part(next)?))
        })
    }

    pub fn rtype(self) -> Result<Rtype> {
        if self.is("NSAP-PTR") {
            return Ok(Rtype::NSAPPTR);
        }
        self.read("a record type", |text| {
            Rtype::from_bytes(text.as_bytes()).or_else(|| text.parse().ok().map(Rtype::from_int))
        })
    }

    /// Appends it as a name in wire form. A relative one ends with `origin`.
    pub fn write_name(self, origin: &[u8], out: &mut Vec<u8>) -> Result<()> {
        let start = out.len();
        match self.raw {
            b"@" => out.extend_from_slice(origin),
            b"." => out.push(0),
            b"" => bail!("a domain name is empty"),
            _ => {
                let mut label = start;
                out.push(0);
                self.unescape(|byte, escaped| {
                    if byte == b'.' && !escaped {
                        ensure!(
                            out[label] > 0,
                            "{self} is not a domain name: a label is empty"
                        );
                        label = out.len();
                        out.push(0);
                    } else {
                        ensure!(
                            out[label] < 63,
                            "{self} is not a domain name: a label is longer than 63 bytes"
                        );
                        out[label] += 1;
                        out.push(byte);
                    }
                    Ok(())
                })?;
                if out[label] > 0 {
                    out.extend_from_slice(origin);
                }
            }
        }
        ensure!(
            out.len() - start <= 255,
            "{self} is not a domain name: with its origin, it is longer than 255 bytes"
        );
        Ok(())
    }

    pub fn name(self, origin: &[u8]) -> Result<Vec<u8>> {
        let mut name = Vec::with_capacity(self.raw.len() + 1 + origin.len());
        self.write_name(origin, &mut name).map(|()| name)
    }
}
