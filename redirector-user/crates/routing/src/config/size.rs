//! Counts a file's tables before it is parsed, which takes over a kilobyte for each.

use toml_parser::{Source, lexer::TokenKind};

use super::host::MAX_HOSTS;

/// Where a top-level list gets more tables than there may be hosts, and what to say of it. Only
/// zones may be as many.
pub fn excess(text: &str) -> Option<(usize, String)> {
    let mut counts = foldhash::HashMap::<&str, usize>::default();
    // The brackets and braces that are open, and the first word of the line that opened them.
    let (mut depth, mut list) = (0_usize, None);
    for token in Source::new(text).lex() {
        let span = token.span();
        let starts_table = match token.kind() {
            TokenKind::Atom | TokenKind::BasicString | TokenKind::LiteralString
                if list.is_none() =>
            {
                let word = text.get(span.start()..span.end())?;
                list = Some(word.trim_matches(['"', '\'']));
                depth == 2
            }
            kind @ (TokenKind::LeftSquareBracket | TokenKind::LeftCurlyBracket) => {
                depth += 1;
                kind == TokenKind::LeftCurlyBracket && depth == 2
            }
            TokenKind::RightSquareBracket | TokenKind::RightCurlyBracket => {
                depth = depth.saturating_sub(1);
                false
            }
            TokenKind::Newline if depth == 0 => {
                list = None;
                false
            }
            _ => false,
        };
        let Some(list) = list.filter(|&list| starts_table && list != "zone") else {
            continue;
        };
        let count = counts.entry(list).or_default();
        *count += 1;
        if *count > MAX_HOSTS {
            let message = match list {
                "host" => format!("host: there are more than {MAX_HOSTS} hosts; use wildcards"),
                _ => format!("this list has more than {MAX_HOSTS} tables; shorten it"),
            };
            return Some((span.start(), message));
        }
    }
    None
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn tables_are_counted_in_either_form_but_not_in_text() {
        let forms: [fn(usize) -> String; 3] = [
            |count| "[[host]]\nname = '[[host]]' # [[host]]\n".repeat(count),
            |count| "[[ \"host\" ]]\r\n".repeat(count),
            |count| {
                format!(
                    "host = [\n{}]",
                    "{ name = '{', a = { b = [{}] } },\n".repeat(count)
                )
            },
        ];
        for form in forms {
            assert_eq!(excess(&form(MAX_HOSTS)), None);
            let (_, message) = excess(&form(MAX_HOSTS + 1)).unwrap();
            assert!(message.contains("use wildcards"), "{message}");
        }
    }
}
