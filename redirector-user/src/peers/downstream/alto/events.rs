//! The events of an update stream (RFC 8895 §5).

use bytes::Bytes;
use redirector_cdni::base::lock;
use serde_json::Value;

use super::{diff::diff, directory::JSON_PATCH};
use crate::peers::downstream::document::{Document, to_json};

/// A larger document is sent whole, as comparing it takes many times its size in memory.
const MAX_PATCHED: usize = 32 << 20;
/// Lines are broken at the first comma after this, for clients with a line buffer (§9.5).
const LINE: usize = 1500;

pub const KEEP_ALIVE: Bytes = Bytes::from_static(b": keep-alive\n\n");

pub fn control(message: &Value) -> Bytes {
    event(
        "application/alto-updatestreamcontrol+json",
        &to_json(message),
    )
}

/// A patch from `old` if that is shorter, else a full replacement. May take long.
pub fn update(substream: &str, old: Option<&Document>, new: &Document) -> Bytes {
    match old.and_then(|old| patch(old, new)) {
        Some(patch) => event(&format!("{JSON_PATCH},{substream}"), &patch),
        None => event(&format!("{},{substream}", new.media_type), &new.bytes),
    }
}

fn patch(old: &Document, new: &Document) -> Option<Bytes> {
    let compute = || {
        let tree = |document: &Document| {
            let bytes = Some(&document.bytes).filter(|bytes| bytes.len() <= MAX_PATCHED);
            serde_json::from_slice::<Value>(bytes?).ok()
        };
        let patch = to_json(&diff(&tree(old)?, &tree(new)?));
        (patch.len() < new.bytes.len()).then(|| patch.into())
    };
    let mut last = lock(&new.patch);
    last.take_if(|(from, _)| *from != old.digest);
    last.get_or_insert_with(|| (old.digest.clone(), compute()))
        .1
        .clone()
}

/// `json` is compact, so it has no line end of its own.
fn event(name: &str, json: &[u8]) -> Bytes {
    let mut event = format!("event: {name}\ndata: ").into_bytes();
    event.reserve(json.len() + json.len() / 128 + 2);
    let (mut length, mut in_string, mut escaped) = (0, false, false);
    for &byte in json {
        event.push(byte);
        length += 1;
        in_string ^= byte == b'"' && !escaped;
        escaped = byte == b'\\' && !escaped;
        if byte == b',' && !in_string && length >= LINE {
            event.extend_from_slice(b"\ndata: ");
            length = 0;
        }
    }
    event.extend_from_slice(b"\n\n");
    event.into()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn long_data_is_broken_between_values_only() {
        let message = Value::from(vec!["a,\"b,\\\n\nevent: c,\\"; 1000]);
        let event = control(&message);
        let lines = str::from_utf8(&event)
            .unwrap()
            .strip_suffix("\n\n")
            .unwrap()
            .lines();
        let data: Vec<_> = lines
            .skip(1)
            .map(|line| line.strip_prefix("data: ").unwrap())
            .collect();
        assert!(data.len() > 10 && data.iter().all(|line| line.len() < 2000));
        assert_eq!(
            serde_json::from_str::<Value>(&data.join("\n")).unwrap(),
            message
        );
    }
}
