//! Splits a zone file into entries and words (RFC 1035 §5.1).

use std::{iter::Peekable, str::Chars};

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
    chars: Peekable<Chars<'a>>,
    line: usize,
}

impl<'a> Entries<'a> {
    pub fn new(text: &'a str) -> Self {
        Self {
            chars: text.chars().peekable(),
            line: 1,
        }
    }

    fn entry(&mut self) -> Result<Entry, &'static str> {
        let indented = self.chars.peek().is_some_and(|first| first.is_whitespace());
        let (mut words, mut depth, mut size) = (Vec::new(), 0u32, 0);
        while let Some(&symbol) = self.chars.peek() {
            if !ends_word(symbol) {
                let word = self.word()?;
                size += word.len() + 1;
                if size > MAX_ENTRY {
                    return Err("the entry is longer than any record");
                }
                words.push(word);
                continue;
            }
            self.chars.next();
            match symbol {
                '(' => depth += 1,
                ')' => depth = depth.checked_sub(1).ok_or("a ')' has no '('")?,
                ';' => {
                    while self
                        .chars
                        .next_if(|next| !matches!(next, '\r' | '\n'))
                        .is_some()
                    {}
                }
                '\r' if self.chars.peek() == Some(&'\n') => {}
                '\r' | '\n' => {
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
        while let Some(symbol) = self.chars.next_if(|&symbol| quoted || !ends_word(symbol)) {
            let escaped = symbol == '\\';
            let symbol = if escaped {
                self.chars.next().unwrap_or('\n')
            } else {
                symbol
            };
            match symbol {
                '\r' | '\n' if escaped => {
                    return Err("a line ends with '\\'; use parentheses to continue it");
                }
                '\r' | '\n' => break,
                ' '..='~' => {
                    word.extend(escaped.then_some('\\'));
                    word.push(symbol);
                }
                _ => {
                    for byte in symbol.encode_utf8(&mut [0; 4]).bytes() {
                        word += &format!("\\{byte:03}");
                    }
                }
            }
            if word.len() > MAX_ENTRY {
                return Err("the entry is longer than any record");
            }
            if symbol == '"' && !escaped {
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

/// A no-break space counts as a blank: records pasted from a web page have them.
fn ends_word(symbol: char) -> bool {
    symbol.is_whitespace() || matches!(symbol, '(' | ')' | ';')
}

impl Iterator for Entries<'_> {
    type Item = (usize, Result<Entry, &'static str>);

    fn next(&mut self) -> Option<Self::Item> {
        loop {
            self.chars.peek()?;
            match (self.line, self.entry()) {
                (_, Ok(entry)) if entry.words.is_empty() => {}
                found => return Some(found),
            }
        }
    }
}
