//! Splits a zone file into entries and words (RFC 1035 §5.1).

use super::word::Word;

/// Four times the longest record, as each byte may be written as `\DDD`.
const MAX_ENTRY: usize = 4 << 16;

/// A directive or a record, without comments and parentheses.
#[derive(Debug)]
pub struct Entry<'a> {
    /// Whether it starts with a blank, and so has the owner of the record before.
    pub indented: bool,
    /// Never empty.
    pub words: Vec<Word<'a>>,
}

/// Yields each entry, or what is wrong with it, with the number of its first line.
pub struct Entries<'a> {
    rest: &'a [u8],
    line: usize,
}

impl<'a> Entries<'a> {
    pub fn new(text: &'a [u8]) -> Self {
        Self {
            rest: text,
            line: 1,
        }
    }

    fn entry(&mut self) -> Result<Entry<'a>, &'static str> {
        let indented = blank(self.rest).is_some();
        let (mut words, mut depth, mut size, mut joined) = (Vec::new(), 0u32, 0, false);
        while let Some(&symbol) = self.rest.first() {
            let mut length = 1;
            match (symbol, blank(self.rest)) {
                (b'(', _) => depth += 1,
                (b')', _) => depth = depth.checked_sub(1).ok_or("a ')' has no '('")?,
                (b';', _) => {
                    let end = self.rest.iter().position(|it| matches!(it, b'\r' | b'\n'));
                    length = end.unwrap_or(self.rest.len());
                }
                (b'\r', _) if self.rest.starts_with(b"\r\n") => {}
                (b'\r' | b'\n', _) => {
                    self.line += 1;
                    if depth == 0 {
                        self.rest = &self.rest[1..];
                        break;
                    }
                }
                (_, Some(blank)) => length = blank,
                (_, None) => {
                    let word = self.word(joined)?;
                    size += word.raw.len() + 1;
                    if size > MAX_ENTRY {
                        return Err("the entry is longer than any record");
                    }
                    words.push(word);
                    joined = true;
                    continue;
                }
            }
            (self.rest, joined) = (&self.rest[length..], false);
        }
        if depth > 0 {
            return Err("a '(' is never closed");
        }
        Ok(Entry { indented, words })
    }

    fn word(&mut self, joined: bool) -> Result<Word<'a>, &'static str> {
        let quoted = self.rest.starts_with(b"\"");
        let text = &self.rest[usize::from(quoted)..];
        let mut end = 0;
        loop {
            match &text[end..] {
                [b'\\', b'\n', ..] if quoted => (end, self.line) = (end + 2, self.line + 1),
                [b'\\'] | [b'\\', b'\r' | b'\n', ..] => {
                    return Err("a line ends with '\\'; use parentheses to continue it");
                }
                [b'\\', ..] => end += 2,
                [] | [b'\r' | b'\n', ..] if quoted => {
                    return Err("a '\"' is not closed on its line");
                }
                [] | [b'"', ..] => break,
                _ if quoted => end += 1,
                [b'(' | b')' | b';', ..] => break,
                rest if blank(rest).is_some() => break,
                _ => end += 1,
            }
        }
        self.rest = &text[end + usize::from(quoted)..];
        Ok(Word {
            raw: &text[..end],
            quoted,
            joined,
        })
    }
}

/// The length of the blank that a text starts with. A no-break space counts: records pasted from a
/// web page have them.
fn blank(text: &[u8]) -> Option<usize> {
    match text.first()? {
        b' ' | b'\t'..=b'\r' => Some(1),
        0xc2.. => {
            let start = text[..text.len().min(3)].utf8_chunks().next()?;
            let symbol = start.valid().chars().next()?;
            symbol.is_whitespace().then_some(symbol.len_utf8())
        }
        _ => None,
    }
}

impl<'a> Iterator for Entries<'a> {
    type Item = (usize, Result<Entry<'a>, &'static str>);

    fn next(&mut self) -> Option<Self::Item> {
        loop {
            self.rest.first()?;
            match (self.line, self.entry()) {
                (_, Ok(entry)) if entry.words.is_empty() => {}
                found => return Some(found),
            }
        }
    }
}
