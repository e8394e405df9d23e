//! Splits a zone file into entries and words (RFC 1035 §5.1).

use std::{fmt::Write, iter::Peekable, str::Bytes};

/// Four times the longest record, as each byte may be written as `\DDD`.
const MAX_ENTRY: usize = 4 << 16;

/// A directive or a record, without comments and parentheses.
#[derive(Debug, PartialEq)]
pub struct Entry {
    /// Whether it starts with a blank, and so has the owner of the record before.
    pub indented: bool,
    /// Never empty. Quotes and escapes are kept, and each byte that is not printable ASCII is escaped.
    pub words: Vec<String>,
}

/// Yields each entry, or what is wrong with it, with the number of its first line.
pub struct Entries<'a> {
    bytes: Peekable<Bytes<'a>>,
    line: usize,
}

impl<'a> Entries<'a> {
    pub fn new(text: &'a str) -> Self {
        Self {
            bytes: text.bytes().peekable(),
            line: 1,
        }
    }

    fn entry(&mut self) -> Result<Entry, &'static str> {
        let indented = matches!(self.bytes.peek(), Some(b' ' | b'\t'));
        let (mut words, mut depth, mut size) = (Vec::new(), 0u32, 0);
        while let Some(&byte) = self.bytes.peek() {
            if !ends_word(byte) {
                let word = self.word()?;
                size += word.len() + 1;
                if size > MAX_ENTRY {
                    return Err("the entry is longer than any record");
                }
                words.push(word);
                continue;
            }
            self.bytes.next();
            match byte {
                b'(' => depth += 1,
                b')' => depth = depth.checked_sub(1).ok_or("a ')' has no '('")?,
                b';' => {
                    while self
                        .bytes
                        .next_if(|next| !matches!(next, b'\r' | b'\n'))
                        .is_some()
                    {}
                }
                b'\r' if self.bytes.peek() == Some(&b'\n') => {}
                b'\r' | b'\n' => {
                    self.line += 1;
                    if depth == 0 {
                        break;
                    }
                }
                _ => {}
            }
        }
        if depth > 0 {
            return Err("a '(' is never closed");
        }
        Ok(Entry { indented, words })
    }

    fn word(&mut self) -> Result<String, &'static str> {
        let (mut word, mut quoted) = (String::new(), false);
        while let Some(byte) = self.bytes.next_if(|&byte| quoted || !ends_word(byte)) {
            let escaped = byte == b'\\';
            let byte = if escaped {
                self.bytes.next().unwrap_or(b'\n')
            } else {
                byte
            };
            match byte {
                b'\r' | b'\n' if escaped => {
                    return Err("a line ends with '\\'; use parentheses to continue it");
                }
                b'\r' | b'\n' => break,
                b' '..=b'~' => {
                    word.extend(escaped.then_some('\\'));
                    word.push(byte.into());
                }
                _ => drop(write!(word, "\\{byte:03}")),
            }
            if word.len() > MAX_ENTRY {
                return Err("the entry is longer than any record");
            }
            if byte == b'"' && !escaped {
                if quoted {
                    return Ok(word);
                }
                quoted = true;
            }
        }
        if quoted {
            Err("a '\"' is not closed on its line")
        } else {
            Ok(word)
        }
    }
}

fn ends_word(byte: u8) -> bool {
    byte.is_ascii_whitespace() || matches!(byte, b'(' | b')' | b';')
}

impl Iterator for Entries<'_> {
    type Item = (usize, Result<Entry, &'static str>);

    fn next(&mut self) -> Option<Self::Item> {
        loop {
            self.bytes.peek()?;
            match (self.line, self.entry()) {
                (_, Ok(entry)) if entry.words.is_empty() => {}
                found => return Some(found),
            }
        }
    }
}
