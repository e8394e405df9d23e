//! Our copy of the resources that an update stream keeps current (RFC 8895).

use std::sync::Arc;

use anyhow::{Context, bail};
use serde_json::Value;

use super::{
    directory::{Plan, Resource},
    message::{essence, media},
    network_map,
    tree::{self, Tree},
    vtag::Meta,
};
use crate::{
    base::text::excerpt,
    fci::{self, Advertisement, NetworkMap, TreeFootprintCache},
};

pub struct Mirror {
    advertisement: Substream,
    network_map: Option<Substream>,
    /// The network map as read, until it next changes.
    pids: Option<Arc<NetworkMap>>,
    /// The footprints as read, of the capabilities that have not changed since.
    cache: TreeFootprintCache,
    /// There are changes that have not been handed out.
    pending: bool,
    pub control_uri: Option<String>,
}

struct Substream {
    id: String,
    tree: Option<Arc<Tree>>,
}

/// An advertisement and its map, in versions that belong together. Drop it before the next event,
/// which would otherwise have to copy them.
pub struct Settled {
    advertisement: Arc<Tree>,
    network_map: Option<Arc<Tree>>,
}

impl Mirror {
    pub fn new(plan: &Plan) -> Self {
        let substream = |resource: &Resource| Substream {
            id: resource.id.clone(),
            tree: None,
        };
        Self {
            advertisement: substream(&plan.advertisement),
            network_map: plan.network_map.as_ref().map(substream),
            pids: None,
            cache: TreeFootprintCache::default(),
            pending: true,
            control_uri: None,
        }
    }

    /// Applies an event. After an error the copy is lost, and the stream must start again.
    pub fn apply(&mut self, event: &str, data: &str) -> anyhow::Result<()> {
        let (media_type, id) = event.split_once(',').unwrap_or((event, ""));
        let (media_type, id) = (essence(media_type), id.trim());
        if media_type == media::STREAM_CONTROL {
            return self.control(&tree::parse(data).context("a control event")?);
        }
        let applied = match &mut self.network_map {
            Some(map) if map.id == id => {
                self.pids = None;
                map.apply(&media_type, data, |_| ())
            }
            _ if self.advertisement.id == id => {
                (self.advertisement).apply(&media_type, data, |at| forget(&mut self.cache, at))
            }
            // What is not of ALTO at all, such as a proxy's ping.
            _ if id.is_empty() && !media_type.contains('/') => return Ok(()),
            // To pass over an update would leave us wrong for good.
            _ => bail!("an event is for the unknown substream {:?}", excerpt(id)),
        };
        self.pending = true;
        applied.with_context(|| format!("an update of {:?} does not apply", excerpt(id)))
    }

    /// Whether it waits for a resource, or for the version that goes with the other (§9.2).
    pub fn is_waiting(&self) -> bool {
        self.pending
    }

    /// The new state, once the advertisement and its map fit. It is handed out once.
    pub fn settle(&mut self) -> Option<(Settled, anyhow::Result<Advertisement>)> {
        let advertisement = self.advertisement.tree.clone().filter(|_| self.pending)?;
        let network_map = match &self.network_map {
            Some(map) => Some(map.tree.clone()?),
            None => None,
        };
        let meta = Meta::of(advertisement.value());
        if (network_map.iter()).any(|map| !meta.fits(&Meta::of(map.value()))) {
            return None;
        }
        self.pending = false;
        let settled = Settled {
            advertisement,
            network_map,
        };
        let read = self.read(&settled);
        Some((settled, read))
    }

    fn read(&mut self, settled: &Settled) -> anyhow::Result<Advertisement> {
        if let (Some(map), None) = (&settled.network_map, &self.pids) {
            self.pids = Some(Arc::new(network_map::read(map.value())?));
        }
        let mut advertisement =
            fci::from_value_again(settled.advertisement.value(), &mut self.cache)?;
        advertisement.network_map = self.pids.clone();
        Ok(advertisement)
    }

    /// §5.3
    fn control(&mut self, event: &Value) -> anyhow::Result<()> {
        if let Some(uri) = event["control-uri"].as_str() {
            self.control_uri = Some(uri.to_owned());
        }
        let mut ours = self.network_map.iter().chain([&self.advertisement]);
        let stopped = event["stopped"].as_array().map_or(&[][..], Vec::as_slice);
        if ours.any(|substream| stopped.iter().any(|id| *id == substream.id)) {
            let why = event["description"].as_str().unwrap_or("no reason given");
            bail!("the server stopped the updates: {}", excerpt(why));
        }
        Ok(())
    }
}

/// Forgets the footprints that a change at this pointer can alter or renumber.
fn forget(cache: &mut TreeFootprintCache, pointer: &str) {
    let inside = pointer.strip_prefix("/cdni-advertisement/capabilities-with-footprints/");
    match inside.and_then(|rest| rest.split_once('/')?.0.parse().ok()) {
        Some(capability) => cache.forget(capability),
        None if inside == Some("-") || pointer.split('/').nth(1) == Some("meta") => {}
        None => *cache = TreeFootprintCache::default(),
    }
}

impl Substream {
    fn apply(
        &mut self,
        media_type: &str,
        data: &str,
        mut touch: impl FnMut(&str),
    ) -> anyhow::Result<()> {
        let old = self.tree.take().map(Arc::unwrap_or_clone);
        let tree = match media_type {
            media::CDNI | media::CDNI_DRAFT | media::NETWORK_MAP => {
                drop(old);
                touch("");
                Tree::new(data)?
            }
            media::JSON_PATCH | media::MERGE_PATCH => {
                let mut tree = old.context("it is a patch, and the whole never came")?;
                match media_type {
                    media::JSON_PATCH => tree.patch(data, touch)?,
                    _ => tree.merge(data, touch)?,
                }
                tree
            }
            other => bail!("its media type {:?} is unknown", excerpt(other)),
        };
        self.tree = Some(Arc::new(tree));
        Ok(())
    }
}

impl Settled {
    pub fn tag(&self) -> Option<String> {
        let meta = Meta::of(self.advertisement.value());
        meta.tag().map(str::to_owned)
    }

    /// The advertisement and the network map as JSON.
    pub fn to_bytes(&self) -> (Vec<u8>, Option<Vec<u8>>) {
        let bytes = |tree: &Arc<Tree>| tree.value().to_string().into_bytes();
        (
            bytes(&self.advertisement),
            self.network_map.as_ref().map(bytes),
        )
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::{Resource, *};

    const MAP: &str = r#"{"meta": {"vtag": {"resource-id": "map", "tag": "1"}},
        "network-map": {"east": {"ipv4": ["192.0.2.0/24"]}}}"#;
    const ADVERTISEMENT: &str = r#"{"meta": {"dependent-vtags": [{"resource-id": "map", "tag": "1"}]},
        "cdni-advertisement": {"capabilities-with-footprints": []}}"#;

    fn started() -> Mirror {
        let resource = |id: &str| Resource {
            id: id.into(),
            url: "https://a.example/".parse().unwrap(),
            input: None,
        };
        let mut mirror = Mirror::new(&Plan {
            advertisement: resource("fci"),
            network_map: Some(resource("map")),
            stream: None,
            passed_over: Vec::new(),
        });
        let event = "application/alto-cdnifci+json, fci";
        mirror.apply(event, ADVERTISEMENT).unwrap();
        assert!(mirror.settle().is_none());
        let event = "application/alto-networkmap+json,map";
        mirror.apply(event, MAP).unwrap();
        assert!(mirror.settle().unwrap().1.is_ok());
        mirror
    }

    #[test]
    fn a_new_map_waits_for_its_dependant() {
        let mut mirror = started();
        let patch = r#"{"meta": {"vtag": {"tag": "2"}}, "network-map": {"east": null}}"#;
        let event = "application/merge-patch+json,map";
        mirror.apply(event, patch).unwrap();
        assert!(mirror.settle().is_none() && mirror.is_waiting());

        let patch = r#"[{"op": "replace", "path": "/meta/dependent-vtags/0/tag", "value": "2"}]"#;
        let event = "application/json-patch+json,fci";
        mirror.apply(event, patch).unwrap();
        let advertisement = mirror.settle().unwrap().1.unwrap();
        assert!(advertisement.network_map.unwrap().is_empty());
        assert!(mirror.settle().is_none() && !mirror.is_waiting());
    }

    #[test]
    fn a_patched_advertisement_reads_as_it_would_afresh() {
        const LIST: &str = "/cdni-advertisement/capabilities-with-footprints";
        let rng = &mut fastrand::Rng::with_seed(1);
        let prefix = |rng: &mut fastrand::Rng| json!(format!("10.{}.0.0/16", rng.u8(..)));
        let capability = |rng: &mut fastrand::Rng| {
            let prefixes: Value = (0..20).map(|_| prefix(rng)).collect();
            json!({
                "capability-type": "FCI.DeliveryProtocol",
                "capability-value": ["http/1.1"],
                "footprints": [{"footprint-type": "ipv4cidr", "footprint-value": prefixes}],
            })
        };
        let (mut mirror, mut count) = (started(), 0);
        for step in 0..1000 {
            let [one, other] = [(); 2].map(|()| format!("{LIST}/{}", rng.usize(..count.max(1))));
            let first = |capability| format!("{capability}/footprints/0/footprint-value/0");
            let (event, patch) = match rng.u8(..if count < 2 { 2 } else { 11 }) {
                10 => {
                    let list =
                        json!({"capabilities-with-footprints": [capability(rng), capability(rng)]});
                    match rng.bool() {
                        true => (media::CDNI, json!({"cdni-advertisement": list})),
                        false => (media::MERGE_PATCH, json!({"cdni-advertisement": list})),
                    }
                }
                kind => (
                    media::JSON_PATCH,
                    json!([match kind {
                        0 => json!({"op": "add", "path": one, "value": capability(rng)}),
                        1 =>
                            json!({"op": "add", "path": format!("{LIST}/-"), "value": capability(rng)}),
                        2 => json!({"op": "remove", "path": one}),
                        3 => json!({"op": "move", "from": one, "path": format!("{LIST}/-")}),
                        4 => json!({"op": "move", "from": first(one), "path": first(other)}),
                        5 => json!({"op": "copy", "from": first(one), "path": first(other)}),
                        6 => json!({"op": "remove", "path": first(one)}),
                        7 => json!({"op": "add", "path": "/meta", "value": {}}),
                        _ => json!({"op": "replace", "path": first(one), "value": prefix(rng)}),
                    }]),
                ),
            };
            mirror
                .apply(&format!("{event},fci"), &patch.to_string())
                .unwrap();
            let (settled, read) = mirror.settle().unwrap();
            let afresh = fci::from_value(settled.advertisement.value()).unwrap();
            assert_eq!(
                read.unwrap().delivery_protocols,
                afresh.delivery_protocols,
                "step {step}"
            );
            count = afresh.delivery_protocols.len();
        }
    }

    #[test]
    fn an_update_that_cannot_be_followed_is_an_error() {
        for (event, data) in [
            (
                "application/json-patch+json,fci",
                r#"[{"op": "remove", "path": "/x"}]"#,
            ),
            ("application/json-patch+json,other", "[]"),
            ("application/json-patch+json", "[]"),
            ("application/x-diff,fci", "{}"),
            ("application/merge-patch+json,fci", "{"),
            (media::STREAM_CONTROL, r#"{"stopped": ["map"]}"#),
        ] {
            assert!(started().apply(event, data).is_err(), "{event}");
        }
        assert!(started().apply("ping", "").is_ok());
    }
}
