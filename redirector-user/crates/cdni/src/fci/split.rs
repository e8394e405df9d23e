//! Splits JSON that is known to be valid into its items and members.
//!
//! The cursor passes over a list of prefixes once for each level above it. serde_json would check
//! the text again each time, and take most of the time of a small change to a large table.

/// Bytes that are looked at together. The tests over them compile to vector instructions.
const BLOCK: usize = 64;

/// The texts of a list's items, or of an object's keys and values in turn.
pub fn parts(container: &str) -> impl Iterator<Item = &str> {
    let mut rest = container.get(1..).unwrap_or_default();
    std::iter::from_fn(move || {
        let is_between = |byte: &u8| matches!(byte, b',' | b':') || byte.is_ascii_whitespace();
        let start = rest.bytes().take_while(is_between).count();
        let text = rest.get(start..)?;
        let part;
        (part, rest) = text.split_at_checked(length(text.as_bytes())?)?;
        Some(part)
    })
}

/// The length of the value at the start, or `None` at the container's end.
fn length(text: &[u8]) -> Option<usize> {
    match text.first()? {
        b']' | b'}' => None,
        b'[' | b'{' => container_length(text),
        b'"' => {
            let mut at = 1;
            loop {
                at += text
                    .get(at..)?
                    .iter()
                    .position(|byte| matches!(byte, b'"' | b'\\'))?;
                if text[at] == b'"' {
                    return Some(at + 1);
                }
                at += 2;
            }
        }
        _ => text
            .iter()
            .position(|byte| matches!(byte, b',' | b']' | b'}') || byte.is_ascii_whitespace()),
    }
}

fn container_length(text: &[u8]) -> Option<usize> {
    let (mut depth, mut quoted, mut escaped) = (0usize, false, false);
    for (number, block) in text.chunks(BLOCK).enumerate() {
        if let Ok(block) = <&[u8; BLOCK]>::try_from(block) {
            // Brackets, braces and the backslash are the five of these six that matter.
            let special = block
                .iter()
                .fold(false, |any, byte| any | matches!(byte | 0x20, b'{'..=b'}'));
            if !special && !escaped {
                quoted ^= block.iter().fold(false, |odd, &byte| odd ^ (byte == b'"'));
                continue;
            }
        }
        for (position, byte) in block.iter().enumerate() {
            match byte {
                _ if escaped => escaped = false,
                b'\\' => escaped = true,
                b'"' => quoted = !quoted,
                b'[' | b'{' if !quoted => depth += 1,
                b']' | b'}' if !quoted && depth == 1 => return Some(number * BLOCK + position + 1),
                b']' | b'}' if !quoted => depth -= 1,
                _ => {}
            }
        }
    }
    None
}

#[cfg(test)]
mod tests {
    use fastrand::Rng;
    use serde_json::{Value, json};

    use super::*;

    fn text(rng: &mut Rng) -> String {
        let odd = rng.usize(1..80);
        let character = |_| match rng.usize(..odd) {
            0 => rng
                .choice(['"', '\\', '[', ']', '{', '}', ',', ':', 'é', '\n'])
                .unwrap(),
            _ => 'a',
        };
        (0..odd * 2 - 2).map(character).collect()
    }

    fn value(rng: &mut Rng, depth: u8) -> Value {
        let count = rng.usize(..5);
        match rng.u8(..if depth == 0 { 3 } else { 6 }) {
            0 => rng.choice([json!(null), json!(true), json!(-1.5)]).unwrap(),
            1 | 2 => text(rng).into(),
            3 => (0..count)
                .map(|_| (text(rng), value(rng, depth - 1)))
                .collect(),
            _ => (0..count).map(|_| value(rng, depth - 1)).collect(),
        }
    }

    #[test]
    fn parts_are_those_that_serde_finds() {
        for seed in 0..1000 {
            let value = value(&mut Rng::with_seed(seed), 3);
            let expected = match &value {
                Value::Array(items) => items.clone(),
                Value::Object(members) => members
                    .iter()
                    .flat_map(|(key, value)| [json!(key), value.clone()])
                    .collect(),
                _ => continue,
            };
            for text in [format!("{value}"), format!("{value:#}")] {
                let found: Vec<Value> = parts(&text)
                    .map(|part| serde_json::from_str(part).unwrap())
                    .collect();
                assert_eq!(found, expected, "seed {seed}");
            }
        }
    }
}
