//! A mutator for the targets that read JSON, of which most changes to bytes leave nothing to read.

use fastrand::Rng;
use libfuzzer_sys::fuzzer_mutate;
use serde_json::{Value, json};

/// Changes one value of the document on some line, or else leaves the input to libFuzzer.
pub fn mutate(data: &mut [u8], size: usize, max_size: usize, seed: u32) -> usize {
    match mutate_line(&data[..size], &mut Rng::with_seed(seed.into())) {
        Some(changed) if changed.len() <= max_size => {
            data[..changed.len()].copy_from_slice(&changed);
            changed.len()
        }
        _ => fuzzer_mutate(data, size, max_size),
    }
}

fn mutate_line(input: &[u8], rng: &mut Rng) -> Option<Vec<u8>> {
    if rng.u8(..4) == 0 {
        return None;
    }
    let mut lines: Vec<_> = input.split(|&byte| byte == b'\n').map(Vec::from).collect();
    let start = |line: &[u8]| line.iter().position(|byte| b"[{".contains(byte));
    let candidates: Vec<_> = (0..lines.len())
        .filter_map(|number| Some((number, start(&lines[number])?)))
        .collect();
    let (number, start) = rng.choice(candidates)?;
    let mut document: Value = serde_json::from_slice(&lines[number][start..]).ok()?;
    let other = descend(&mut document, rng).clone();
    change(descend(&mut document, rng), other, rng);
    lines[number].truncate(start);
    serde_json::to_writer(&mut lines[number], &document).ok()?;
    Some(lines.join(&b'\n'))
}

fn descend<'a>(value: &'a mut Value, rng: &mut Rng) -> &'a mut Value {
    let count = match value {
        Value::Array(items) => items.len(),
        Value::Object(members) => members.len(),
        _ => 0,
    };
    if count == 0 || rng.u8(..8) == 0 {
        return value;
    }
    let at = rng.usize(..count);
    match value {
        Value::Array(items) => descend(&mut items[at], rng),
        Value::Object(members) => descend(members.values_mut().nth(at).unwrap(), rng),
        scalar => scalar,
    }
}

/// `other` is a value from elsewhere in the document.
fn change(value: &mut Value, other: Value, rng: &mut Rng) {
    match (rng.u8(..8), &mut *value) {
        (0, _) => *value = other,
        (1, _) => {
            let odd = json!([null, true, 0, -1, 1.5, u64::MAX, "", [], {}, [value]]);
            *value = rng.choice(odd.as_array().unwrap()).unwrap().clone();
        }
        (_, Value::String(text)) => *text = mutate_text(text),
        (_, Value::Number(_)) => *value = (rng.u64(..) >> rng.u8(..64)).into(),
        (kind, Value::Array(items)) if !items.is_empty() => {
            let [from, to] = [(); 2].map(|()| rng.usize(..items.len()));
            match kind {
                2 | 3 => drop(items.remove(from)),
                4 => items.insert(to, other),
                _ => items.insert(to, items[from].clone()),
            }
        }
        (kind, Value::Object(members)) if !members.is_empty() => {
            let key = rng.choice(members.keys()).unwrap().clone();
            match kind {
                2 | 3 => drop(members.remove(&key)),
                4 => members.extend(other.as_object().cloned().unwrap_or_default()),
                _ => drop(members.insert(mutate_text(&key), members[&key].clone())),
            }
        }
        _ => *value = json!([other]),
    }
}

fn mutate_text(text: &str) -> String {
    let (mut bytes, room) = (text.as_bytes().to_vec(), text.len() + 64);
    bytes.resize(room, 0);
    let size = fuzzer_mutate(&mut bytes, text.len(), room);
    String::from_utf8_lossy(&bytes[..size]).into_owned()
}
