//! The documents that carry capabilities, and the capability objects in them (RFC 8008 §5).

use serde_json::Value;

use super::{
    advertisement::Advertisement,
    capacity, footprint,
    footprint_cache::{TextFootprintCache, TreeFootprintCache},
    json::{Kind, Node, Object, Result, resembles},
    model::{Capability, RedirectionMode},
    reader::Reader,
    target,
};
use crate::base::text::excerpt;

const REDIRECT_TARGET: &str = "fci.redirecttarget";
const REDIRECTION_MODE: &str = "fci.redirectionmode";
const DELIVERY_PROTOCOL: &str = "fci.deliveryprotocol";
const CAPACITY_LIMITS: &str = "fci.capacitylimits";
const TELEMETRY: &str = "fci.telemetry";

/// Reads an RFC 8008 document, a list of them, or an ALTO CDNI advertisement (RFC 9241 §3.6).
pub fn parse(text: &str) -> Result<Advertisement> {
    read_text(text, &mut Reader::default(), TextFootprintCache::default())
}

/// Gives what [`parse`] does, and sooner the more of its footprints are written as they were before.
pub fn parse_after(text: &str, before: &Advertisement) -> Result<Advertisement> {
    let quickly = before.cache.abridge(text).and_then(|abridged| {
        let mut reader = Reader::knowing(abridged.lists);
        let advertisement = read_text(&abridged.text, &mut reader, abridged.cache).ok()?;
        reader.given.is_empty().then_some(advertisement)
    });
    // An error, too, must be found in the whole text, to have the right line.
    quickly.map_or_else(|| parse(text), Ok)
}

/// Like [`parse`], for a document that is held as a tree. Errors have no line.
pub fn from_value(value: &Value) -> Result<Advertisement> {
    from_value_again(value, &mut TreeFootprintCache::default())
}

/// Like [`from_value`], without reading the footprints that the cache still holds.
pub fn from_value_again(value: &Value, cache: &mut TreeFootprintCache) -> Result<Advertisement> {
    let mut reader = Reader::knowing(std::mem::take(&mut cache.0));
    let advertisement = read(&Node::from_tree(value), &mut reader);
    cache.0 = reader.in_tree;
    advertisement
}

fn read_text(
    text: &str,
    reader: &mut Reader,
    mut cache: TextFootprintCache,
) -> Result<Advertisement> {
    let advertisement = read(&Node::from_text(text)?, reader)?;
    cache.extend(text, std::mem::take(&mut reader.in_text));
    Ok(Advertisement {
        cache,
        ..advertisement
    })
}

fn read(root: &Node<'_>, reader: &mut Reader) -> Result<Advertisement> {
    let mut advertisement = Advertisement::default();
    let mut index = 0;
    let documents = reader.list(root, |reader, document| {
        with_capabilities(document, |capabilities| {
            if capabilities.kind() != Kind::List {
                return Err(capabilities.mismatch("a list of capabilities in brackets"));
            }
            reader.list(capabilities, |reader, node| {
                capability(reader, &node.object()?, index, &mut advertisement)?;
                index += 1;
                Ok(None::<()>)
            })
        })
        .map(|_| Some(()))
    })?;
    if documents.is_empty() {
        return Err(root.error(
            r#"the list holds no document; to advertise nothing, write {"capabilities": []}"#,
        ));
    }
    advertisement.warnings = reader.take_warnings();
    Ok(advertisement)
}

/// Finds a document's capabilities. Their absence is an error, lest a slip withdraw everything.
fn with_capabilities<T>(
    document: &Node<'_>,
    read: impl FnOnce(&Node<'_>) -> Result<T>,
) -> Result<T> {
    const WRAPPED: &str = r#"an object such as {"capabilities": [...]}"#;
    if document.kind() != Kind::Object {
        return Err(document.mismatch(WRAPPED));
    }
    let document = document.object()?;
    if let Some(alto) = document.get("cdni-advertisement")? {
        let alto = alto.object()?;
        // The drafts of RFC 9241 used the plain key in one example.
        return match (
            alto.get("capabilities-with-footprints")?,
            alto.get("capabilities")?,
        ) {
            (None, Some(plain)) => read(&plain),
            _ => read(&alto.require("capabilities-with-footprints")?),
        };
    }
    if document.get("capability-type")?.is_some() {
        let message = format!("this is a bare capability; put it in {WRAPPED}");
        return Err(document.node.error(message));
    }
    read(&document.require("capabilities")?)
}

fn capability(
    reader: &mut Reader,
    object: &Object<'_>,
    index: usize,
    into: &mut Advertisement,
) -> Result<()> {
    let name = object.require("capability-type")?;
    let written = name.string()?;
    let entry = Entry {
        reader,
        object,
        index,
    };
    match written.to_ascii_lowercase().as_str() {
        REDIRECT_TARGET => entry.read(&mut into.redirect_targets, target::redirect_target),
        REDIRECTION_MODE => entry.read(&mut into.redirection_modes, |reader, value| {
            names(reader, value, "redirection-modes", redirection_mode).map(Some)
        }),
        DELIVERY_PROTOCOL => entry.read(&mut into.delivery_protocols, |reader, value| {
            let protocol = |_: &mut Reader, node: &Node<'_>| {
                Ok(Some(excerpt(&node.string()?).to_ascii_lowercase()))
            };
            names(reader, value, "delivery-protocols", protocol).map(Some)
        }),
        CAPACITY_LIMITS => entry.read(&mut into.capacity_limits, |reader, value| {
            capacity::limits(reader, value).map(Some)
        }),
        TELEMETRY => entry.read(&mut into.telemetry, |reader, value| {
            capacity::sources(reader, value).map(Some)
        }),
        other => {
            let known = [
                REDIRECT_TARGET,
                REDIRECTION_MODE,
                DELIVERY_PROTOCOL,
                CAPACITY_LIMITS,
                TELEMETRY,
            ];
            let meant =
                |known: &&str| resembles(other, known) || known.strip_prefix("fci.") == Some(other);
            if known.iter().any(meant) {
                let message = format_args!("{written:?} is ignored as unknown; check its spelling");
                reader.warn("misspelt capability types", &name, message);
            }
            Ok(())
        }
    }
}

/// A capability object of a known type.
struct Entry<'a, 'b> {
    reader: &'a mut Reader,
    object: &'a Object<'b>,
    index: usize,
}

impl Entry<'_, '_> {
    /// Adds it to a list, unless its value or its footprints say to skip it.
    fn read<T>(
        self,
        into: &mut Vec<Capability<T>>,
        value: impl FnOnce(&mut Reader, &Node<'_>) -> Result<Option<T>>,
    ) -> Result<()> {
        let value = value(self.reader, &self.object.require("capability-value")?)?;
        let footprints = footprint::of_capability(self.reader, self.object, self.index)?;
        into.extend(value.zip(footprints).map(|(value, footprints)| Capability {
            index: self.index,
            value,
            footprints,
        }));
        Ok(())
    }
}

/// The list under `key`, or the bare list that RFC 9241 §4.2.2 has in its place.
fn names<T>(
    reader: &mut Reader,
    value: &Node<'_>,
    key: &'static str,
    read: impl FnMut(&mut Reader, &Node<'_>) -> Result<Option<T>>,
) -> Result<Vec<T>> {
    match value.kind() {
        Kind::List => reader.list(value, read),
        _ => reader.list(&value.object()?.require(key)?, read),
    }
}

fn redirection_mode(reader: &mut Reader, node: &Node<'_>) -> Result<Option<RedirectionMode>> {
    let name = node.string()?;
    Ok(Some(match name.to_ascii_uppercase().as_str() {
        "DNS-I" => RedirectionMode::DnsIterative,
        "DNS-R" => RedirectionMode::DnsRecursive,
        "HTTP-I" => RedirectionMode::HttpIterative,
        "HTTP-R" => RedirectionMode::HttpRecursive,
        _ => {
            let name = excerpt(&name);
            let message =
                format_args!("{name:?} is ignored; the modes are DNS-I, DNS-R, HTTP-I and HTTP-R");
            reader.warn("unknown modes", node, message);
            return Ok(None);
        }
    }))
}
