//! Lists of footprints that were read before. They are nearly all of a large advertisement, and few
//! of them change from one version to the next.

use std::{fmt, ops::Range, sync::Arc};

use foldhash::HashMap;

use super::model::Footprints;

/// A list's text is found by this many bytes of its start. A shorter list is read each time.
const START: usize = 256;
/// The most text that is kept of one advertisement.
const MAX_TEXT: usize = 64 << 20;

/// What counts against the limits.
#[derive(Clone, Copy, Default)]
pub struct Counts {
    pub prefixes: usize,
    pub entries: usize,
}

/// A list that was read without a warning.
#[derive(Clone)]
pub struct Known {
    pub footprints: Footprints,
    pub counts: Counts,
}

/// By where each list stands: its offset in a text, or its capability's position in a tree.
pub type Lists = HashMap<usize, Known>;

/// The lists of a document that is held as a tree. Whoever changes the tree must say what changed.
#[derive(Default)]
pub struct TreeFootprintCache(pub(super) Lists);

impl TreeFootprintCache {
    pub fn forget(&mut self, capability: usize) {
        self.0.remove(&capability);
    }
}

/// The lists of a document as they were written, by their start.
#[derive(Clone, Default)]
pub struct TextFootprintCache(HashMap<[u8; START], Written>);

#[derive(Clone)]
struct Written {
    text: Arc<str>,
    known: Known,
}

/// A document with `[]` in place of each list that is known.
///
/// If it is valid, and each of those is read as a capability's footprints, then the whole document is
/// valid too, and means the same with the known lists put back.
pub(super) struct Abridged {
    pub text: String,
    pub lists: Lists,
    pub cache: TextFootprintCache,
}

impl TextFootprintCache {
    /// `None` if the document has none of the lists.
    pub(super) fn abridge(&self, mut rest: &str) -> Option<Abridged> {
        const KEY: &str = "\"footprints\"";
        if self.0.is_empty() {
            return None;
        }
        let (mut text, mut lists, mut cache) = (String::new(), Lists::default(), Self::default());
        // How much of `rest` has been searched.
        let mut seen = 0;
        while let Some(at) = rest[seen..].find(KEY) {
            let value =
                rest[seen + at + KEY.len()..].trim_start_matches([':', ' ', '\t', '\r', '\n']);
            seen = rest.len() - value.len();
            if let Some((start, written)) =
                (value.as_bytes().first_chunk()).and_then(|start| self.0.get_key_value(start))
            {
                // Many lists with one start could otherwise each be compared with a long one.
                let same = common_length(value.as_bytes(), written.text.as_bytes());
                if same < written.text.len() {
                    seen += value.floor_char_boundary(same);
                    continue;
                }
                text.push_str(&rest[..seen]);
                lists.insert(text.len(), written.known.clone());
                text.push_str("[]");
                cache.0.insert(*start, written.clone());
                (rest, seen) = (&value[same..], 0);
            }
        }
        (!lists.is_empty()).then(|| Abridged {
            text: text + rest,
            lists,
            cache,
        })
    }

    /// Adds lists, each with its place in `document`.
    pub(super) fn extend(&mut self, document: &str, lists: Vec<(Range<usize>, Known)>) {
        let mut kept: usize = self.0.values().map(|written| written.text.len()).sum();
        for (place, known) in lists {
            let text = &document[place];
            if let Some(start) = text.as_bytes().first_chunk()
                && !self.0.contains_key(start)
                && kept + text.len() <= MAX_TEXT
            {
                kept += text.len();
                let text = text.into();
                self.0.insert(*start, Written { text, known });
            }
        }
    }

    pub(super) fn is_worth_keeping(length: usize) -> bool {
        length >= START
    }
}

/// How much of `known` the text starts with: all of it, or else rounded down to whole blocks.
fn common_length(text: &[u8], known: &[u8]) -> usize {
    let pairs = text.chunks(START).zip(known.chunks(START));
    let same = pairs.take_while(|(text, known)| text.starts_with(known));
    same.map(|(_, known)| known.len()).sum()
}

/// It is no part of what an advertisement means.
impl PartialEq for TextFootprintCache {
    fn eq(&self, _: &Self) -> bool {
        true
    }
}

impl fmt::Debug for TextFootprintCache {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} lists", self.0.len())
    }
}

#[cfg(test)]
mod tests {
    use serde_json::{Value, json};

    use super::super::{parse, parse_after};

    fn capability(number: u8) -> Value {
        let prefixes: Value = (0..20)
            .map(|low| format!("10.{number}.{low}.0/24"))
            .collect();
        json!({
            "capability-type": "FCI.RedirectTarget",
            "capability-value": {"dns-target": {"host": "a.example"}},
            "footprints": [{"footprint-type": "ipv4cidr", "footprint-value": prefixes}],
        })
    }

    fn document(numbers: &[u8]) -> Value {
        json!({"capabilities": Value::from_iter(numbers.iter().copied().map(capability))})
    }

    #[test]
    fn a_list_is_read_once_wherever_it_moves() {
        let first = parse(&document(&[1, 2, 3]).to_string()).unwrap();
        let second = parse_after(&document(&[4, 3, 1]).to_string(), &first).unwrap();
        let third = parse_after(&document(&[1, 4]).to_string(), &second).unwrap();
        let address = |of: &super::super::Advertisement, at: usize| {
            of.redirect_targets[at].footprints.as_ptr()
        };
        assert_eq!(address(&third, 0), address(&first, 0));
        assert_eq!(address(&third, 1), address(&second, 0));
        assert_eq!(third.cache.0.len(), 2);
    }

    #[test]
    fn an_edited_text_reads_as_it_would_afresh() {
        let rng = &mut fastrand::Rng::with_seed(1);
        let (whole, list) = (document(&[1, 2, 1]), capability(2)["footprints"].take());
        let member = format!("\"footprints\": {list}");
        let hidden = [
            format!("\"x\": {{{member}}},"),
            format!("{member},"),
            member,
        ];
        let pieces = ["", "1", "\"", "\\", "[", "]", "{", "}", ",", ":", "\n", "é"];
        let pieces: Vec<_> =
            (pieces.into_iter().chain(hidden.iter().map(String::as_str))).collect();
        for original in [format!("{whole}"), format!("{whole:#}")] {
            let mut before = parse(&original).unwrap();
            for _ in 0..3000 {
                let mut text = original.clone();
                for _ in 0..rng.usize(..3) {
                    // Often at the start of an object, where a whole member fits.
                    let at = text.floor_char_boundary(rng.usize(..text.len()));
                    let at = text[..at]
                        .rfind('{')
                        .filter(|_| rng.bool())
                        .map_or(at, |at| at + 1);
                    let end = text.floor_char_boundary(at + rng.usize(..2));
                    text.replace_range(at..end, pieces[rng.usize(..pieces.len())]);
                }
                let read = parse_after(&text, &before).map_err(|error| error.to_string());
                assert_eq!(
                    read,
                    parse(&text).map_err(|error| error.to_string()),
                    "{text}"
                );
                before = read.unwrap_or(before);
            }
        }
    }
}
