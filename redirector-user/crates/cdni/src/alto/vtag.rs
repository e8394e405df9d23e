//! Version tags (RFC 7285 §10.3), read as leniently as RFC 9241's examples need.

use serde::Deserialize;
use serde_json::Value;

/// A response's `meta`.
#[derive(Debug, Default)]
pub struct Meta {
    vtag: Option<Vtag>,
    dependencies: Vec<Vtag>,
}

#[derive(Debug)]
struct Vtag {
    resource_id: Option<String>,
    tag: String,
}

impl Meta {
    pub fn of(response: &Value) -> Self {
        let meta = &response["meta"];
        // The drafts had the key in the singular.
        let dependencies = [&meta["dependent-vtags"], &meta["dependent-vtag"]];
        Self {
            vtag: vtags(&meta["vtag"]).next(),
            dependencies: dependencies.into_iter().flat_map(vtags).collect(),
        }
    }

    /// Like [`Self::of`], without making a tree of the rest of the response.
    pub fn of_text(response: &str) -> Self {
        #[derive(Deserialize)]
        struct Head<'a> {
            #[serde(borrow)]
            meta: &'a serde_json::value::RawValue,
        }
        let head = serde_json::from_str::<Head>(response).ok();
        let meta = head.and_then(|head| super::tree::parse(head.meta.get()).ok());
        Self::of(&Value::from_iter(meta.map(|meta| ("meta", meta))))
    }

    pub fn tag(&self) -> Option<&str> {
        self.vtag.as_ref().map(|vtag| vtag.tag.as_str())
    }

    /// Whether this response may be read with that network map (RFC 9241 §4.1). It may if either
    /// leaves the version unsaid.
    pub fn fits(&self, map: &Self) -> bool {
        let Some(map) = &map.vtag else { return true };
        let on_map = |vtag: &&Vtag| match (&vtag.resource_id, &map.resource_id) {
            (Some(wanted), Some(id)) => wanted == id,
            _ => true,
        };
        let mut wanted = self.dependencies.iter().filter(on_map).peekable();
        wanted.peek().is_none() || wanted.any(|vtag| vtag.tag == map.tag)
    }
}

/// One tag, or a list of them.
fn vtags(value: &Value) -> impl Iterator<Item = Vtag> {
    let values = value.as_array();
    let values = values.map_or(std::slice::from_ref(value), Vec::as_slice);
    values.iter().filter_map(|value| {
        Some(Vtag {
            resource_id: value["resource-id"].as_str().map(str::to_owned),
            tag: value["tag"].as_str()?.to_owned(),
        })
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_dependant_fits_only_the_version_that_it_names() {
        let map = Meta::of_text(r#"{"meta": {"vtag": [{"resource-id": "map", "tag": "2"}]}}"#);
        for (dependency, fits) in [
            (r#"[{"resource-id": "map", "tag": "2"}]"#, true),
            (r#"[{"resource-id": "map", "tag": "1"}]"#, false),
            (r#"{"tag": "1"}"#, false),
            (r#"[{"resource-id": "other", "tag": "1"}]"#, true),
            ("null", true),
        ] {
            let text = format!(r#"{{"meta": {{"dependent-vtags": {dependency}}}}}"#);
            assert_eq!(Meta::of_text(&text).fits(&map), fits, "{dependency}");
        }
    }
}
