//! The one place where files and bodies become text.

use std::{
    fmt::Display,
    io::{self, Read},
    str::FromStr,
};

use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE};
use serde::{Deserialize, Deserializer};

/// The largest document, also after decompression.
pub const MAX_DOCUMENT: usize = 256 << 20;

#[derive(Debug, thiserror::Error)]
pub enum TextError {
    #[error("{0}")]
    Read(#[from] io::Error),
    #[error("it is larger than the limit of {} MiB", MAX_DOCUMENT >> 20)]
    TooLarge,
    #[error("its gzip data is damaged or cut off ({0})")]
    Gzip(io::Error),
    #[error("line {line} is not valid {encoding}; save the file as UTF-8")]
    Encoding { line: usize, encoding: &'static str },
}

/// Decodes bytes that may be gzipped, and in UTF-8 or UTF-16 with or without a byte-order mark.
pub fn decode(bytes: Vec<u8>) -> Result<String, TextError> {
    let mut bytes = gunzip(bytes)?;
    let (encoding, mark) = Encoding::for_bom(&bytes).unwrap_or(match bytes[..] {
        // Every format that is read here starts with an ASCII character.
        [1..=0x7f, 0, ..] => (UTF_16LE, 0),
        [0, 1..=0x7f, ..] => (UTF_16BE, 0),
        _ => (UTF_8, 0),
    });
    let error = |valid: &[u8]| TextError::Encoding {
        line: 1 + valid.iter().filter(|&&byte| byte == b'\n').count(),
        encoding: encoding.name(),
    };
    bytes.drain(..mark);
    if encoding == UTF_8 {
        return String::from_utf8(bytes)
            .map_err(|e| error(&e.as_bytes()[..e.utf8_error().valid_up_to()]));
    }
    match encoding.decode_without_bom_handling(&bytes) {
        (text, false) => Ok(text.into_owned()),
        (text, true) => Err(error(
            text.split('\u{fffd}').next().unwrap_or_default().as_bytes(),
        )),
    }
}

/// Decompresses bytes if they are gzip, up to the document limit.
pub fn gunzip(bytes: Vec<u8>) -> Result<Vec<u8>, TextError> {
    if !bytes.starts_with(&[0x1f, 0x8b]) {
        return Ok(bytes);
    }
    let decoder = flate2::bufread::MultiGzDecoder::new(&bytes[..]);
    read_bounded(decoder, bytes.len())
        .map_err(TextError::Gzip)?
        .ok_or(TextError::TooLarge)
}

/// Gives `None` past the document limit.
pub fn read_bounded(mut reader: impl Read, expected: usize) -> io::Result<Option<Vec<u8>>> {
    let mut bytes = Vec::with_capacity(expected);
    reader
        .by_ref()
        .take(MAX_DOCUMENT as u64)
        .read_to_end(&mut bytes)?;
    // The byte past the limit is read apart, so that it does not double the buffer.
    Ok((reader.read(&mut [0])? == 0).then_some(bytes))
}

/// The start of a text from outside, short enough to quote in a message.
pub fn excerpt(text: &str) -> String {
    match text.char_indices().nth(80) {
        Some((end, _)) => format!("{}…", &text[..end]),
        None => text.to_owned(),
    }
}

/// Deserializes a string through the type's `FromStr`.
pub fn deserialize_parsed<'de, D, T>(deserializer: D) -> Result<T, D::Error>
where
    D: Deserializer<'de>,
    T: FromStr<Err: Display>,
{
    String::deserialize(deserializer)?
        .parse()
        .map_err(serde::de::Error::custom)
}

/// Makes types serialize by `Display` and deserialize by `FromStr`.
#[macro_export]
macro_rules! serde_as_text {
    ($($type:ty),*) => {$(
        impl serde::Serialize for $type {
            fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
                serializer.collect_str(self)
            }
        }

        impl<'de> serde::Deserialize<'de> for $type {
            fn deserialize<D: serde::Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
                $crate::base::text::deserialize_parsed(deserializer)
            }
        }
    )*};
}
pub use serde_as_text;

#[cfg(test)]
mod tests {
    use std::io::Write;

    use super::*;

    fn gzip(bytes: &[u8]) -> Vec<u8> {
        let mut encoder = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
        encoder.write_all(bytes).unwrap();
        encoder.finish().unwrap()
    }

    #[test]
    fn marked_unmarked_and_gzipped_text_reads_alike() {
        for text in ["{\"bücher\"}\r\n", "\u{feff}{\"bücher\"}\r\n"] {
            for bytes in [
                text.as_bytes().to_vec(),
                text.encode_utf16().flat_map(u16::to_le_bytes).collect(),
                text.encode_utf16().flat_map(u16::to_be_bytes).collect(),
            ] {
                assert_eq!(decode(gzip(&bytes)).unwrap(), "{\"bücher\"}\r\n");
                assert_eq!(decode(bytes).unwrap(), "{\"bücher\"}\r\n");
            }
        }
    }

    #[test]
    fn a_legacy_code_page_is_refused_by_line() {
        let error = decode(b"one\nb\xfccher\n".to_vec()).unwrap_err();
        assert_eq!(
            error.to_string(),
            "line 2 is not valid UTF-8; save the file as UTF-8"
        );
    }

    #[test]
    fn cut_off_gzip_is_refused() {
        let bytes = gzip(b"{\"capabilities\":[]}");
        assert!(matches!(
            decode(bytes[..bytes.len() - 4].to_vec()),
            Err(TextError::Gzip(_))
        ));
    }
}
