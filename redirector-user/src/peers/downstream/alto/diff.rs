//! The JSON Patch (RFC 6902) from one version of a resource to the next.
//!
//! `json_patch::diff` compares arrays by position, so that withdrawing the first of a million
//! prefixes would replace them all. This one gives a single `remove`.

use foldhash::HashSet;
use serde_json::{Value, json};

pub fn diff(old: &Value, new: &Value) -> Vec<Value> {
    let mut operations = Vec::new();
    compare("", old, new, &mut operations);
    operations
}

fn compare(path: &str, old: &Value, new: &Value, operations: &mut Vec<Value>) {
    match (old, new) {
        _ if old == new => {}
        (Value::Object(old), Value::Object(new)) => {
            let member =
                |key: &str| format!("{path}/{}", key.replace('~', "~0").replace('/', "~1"));
            for key in old.keys().filter(|key| !new.contains_key(*key)) {
                operations.push(remove(member(key)));
            }
            for (key, value) in new {
                match old.get(key) {
                    Some(before) if before == value => {}
                    Some(before) => compare(&member(key), before, value, operations),
                    None => operations.push(add(member(key), value)),
                }
            }
        }
        (Value::Array(old), Value::Array(new)) => compare_arrays(path, old, new, operations),
        _ => operations.push(json!({ "op": "replace", "path": path, "value": new })),
    }
}

/// Walks both arrays once. Earlier operations have made the array equal to `new` up to `at`.
fn compare_arrays(path: &str, old: &[Value], new: &[Value], operations: &mut Vec<Value>) {
    let alike = |(before, after): &(&Value, &Value)| before == after;
    let head = old.iter().zip(new).take_while(alike).count();
    let from_the_end = old[head..].iter().rev().zip(new[head..].iter().rev());
    let tail = from_the_end.take_while(alike).count();
    let (old, new) = (&old[head..old.len() - tail], &new[head..new.len() - tail]);

    let (in_old, in_new): (HashSet<_>, HashSet<_>) = (old.iter().collect(), new.iter().collect());
    let (mut from, mut at) = (0, 0);
    loop {
        let place = move || format!("{path}/{}", head + at);
        let is_gone = old.get(from).map(|before| !in_new.contains(before));
        let is_fresh = new.get(at).map(|after| !in_old.contains(after));
        match (is_gone, is_fresh) {
            (None, None) => return,
            (Some(_), None) | (Some(true), Some(false)) => {
                operations.push(remove(place()));
                from += 1;
            }
            (None, Some(_)) | (Some(false), Some(true)) => {
                operations.push(add(place(), &new[at]));
                at += 1;
            }
            (Some(_), Some(_)) => {
                if old[from] != new[at] {
                    compare(&place(), &old[from], &new[at], operations);
                }
                (from, at) = (from + 1, at + 1);
            }
        }
    }
}

fn add(path: String, value: &Value) -> Value {
    json!({ "op": "add", "path": path, "value": value })
}

fn remove(path: String) -> Value {
    json!({ "op": "remove", "path": path })
}

#[cfg(test)]
mod tests {
    use super::*;

    fn random(rng: &mut fastrand::Rng, depth: u8) -> Value {
        match rng.u8(..if depth == 0 { 2 } else { 5 }) {
            0 => Value::Null,
            1 => rng.u8(..5).into(),
            2 => (0..rng.u8(..4))
                .map(|_| {
                    (
                        ["a", "b/c", "~0", ""][rng.usize(..4)],
                        random(rng, depth - 1),
                    )
                })
                .collect(),
            _ => (0..rng.u8(..7)).map(|_| random(rng, depth - 1)).collect(),
        }
    }

    #[test]
    fn every_patch_turns_the_old_into_the_new() {
        for seed in 0..5000 {
            let mut rng = fastrand::Rng::with_seed(seed);
            let (mut old, new) = (random(&mut rng, 3), random(&mut rng, 3));
            let patch: json_patch::Patch = serde_json::from_value(diff(&old, &new).into()).unwrap();
            json_patch::patch(&mut old, &patch).unwrap();
            assert_eq!(old, new, "seed {seed}");
        }
    }

    #[test]
    fn scattered_changes_to_a_long_list_cost_one_operation_each() {
        let old: Vec<_> = (0..1000).map(|n| n * 2).collect();
        let mut new = old.clone();
        new.remove(0);
        new.insert(500, 1001);
        new.remove(900);
        assert_eq!(
            Value::from(diff(&json!([{ "v": old }]), &json!([{ "v": new }]))),
            json!([
                { "op": "remove", "path": "/0/v/0" },
                { "op": "add", "path": "/0/v/500", "value": 1001 },
                { "op": "remove", "path": "/0/v/900" },
            ])
        );
    }
}
