//! BIND's `$GENERATE START-STOP[/STEP] OWNER [TTL] [CLASS] TYPE DATA`.

use std::{iter::StepBy, ops::RangeInclusive};

use anyhow::{Context, Result};

use super::word::Word;

/// No label or string has use for more.
const MAX_WIDTH: usize = 255;

pub fn range(word: Word) -> Result<StepBy<RangeInclusive<usize>>> {
    word.read("a range such as 1-9 or 0-30/2", |text| {
        let number = |text: &str| usize::try_from(text.parse::<i32>().ok()?).ok();
        let (range, step) = text.split_once('/').unwrap_or((text, "1"));
        let (start, stop) = range.split_once('-')?;
        let (start, stop, step) = (number(start)?, number(stop)?, number(step)?);
        (start <= stop && step > 0).then(|| (start..=stop).step_by(step))
    })
}

/// Puts a value in the place of each `$` and `${OFFSET[,WIDTH[,BASE]]}`. Quotes inside a quoted
/// template lose their escapes, as the result is read again.
pub fn expand(template: Word, value: usize) -> Result<Vec<u8>> {
    let (mut rest, mut out) = (template.raw, Vec::new());
    loop {
        rest = match rest {
            [] => return Ok(out),
            [b'\\', byte @ b'"', rest @ ..] if template.quoted => {
                out.push(*byte);
                rest
            }
            [b'\\', byte, rest @ ..] => {
                out.extend([b'\\', *byte]);
                rest
            }
            [b'$', b'$', rest @ ..] => {
                out.push(b'$');
                rest
            }
            [b'$', b'{', rest @ ..] => {
                let read = || {
                    let end = rest.iter().position(|&byte| byte == b'}')?;
                    let text = modified(str::from_utf8(&rest[..end]).ok()?, value)?;
                    Some((text, &rest[end + 1..]))
                };
                let (text, rest) = read().with_context(|| {
                    format!(
                        "{template} needs ${{OFFSET,WIDTH,BASE}}, with a base of d, o, x, X, n or N"
                    )
                })?;
                out.extend(text.bytes());
                rest
            }
            [b'$', rest @ ..] => {
                out.extend(value.to_string().bytes());
                rest
            }
            [byte, rest @ ..] => {
                out.push(*byte);
                rest
            }
        };
    }
}

fn modified(modifiers: &str, value: usize) -> Option<String> {
    let mut modifiers = modifiers.splitn(3, ',').map(str::trim);
    let offset = modifiers.next()?.parse().ok()?;
    let value = i32::try_from(value).ok()?.checked_add(offset)?;
    let width = modifiers.next().unwrap_or("0").parse().ok();
    let width = width.filter(|&width: &usize| width <= MAX_WIDTH)?;
    Some(match modifiers.next().unwrap_or("d") {
        "d" => format!("{value:0width$}"),
        "o" => format!("{value:0width$o}"),
        "x" => format!("{value:0width$x}"),
        "X" => format!("{value:0width$X}"),
        "n" => nibbles(value, width),
        "N" => nibbles(value, width).to_ascii_uppercase(),
        _ => return None,
    })
}

/// The labels of `ip6.arpa`, lowest first. The width counts the dots too.
fn nibbles(value: i32, width: usize) -> String {
    let digits = format!("{value:x}");
    let padded = digits.chars().rev().chain(std::iter::repeat('0'));
    let dotted = padded.flat_map(|digit| [digit, '.']);
    dotted.take(width.max(2 * digits.len() - 1)).collect()
}
