//! Footprint objects (RFC 8006 §4.2.2.2, RFC 9241 §4.1, RFC 9388).

use super::{
    cidr,
    error::ParseError,
    json::{Node, Object, Result},
    model::{Footprint, Footprints, Place},
    reader::Reader,
};
use crate::base::{prefix::Prefix, text::excerpt};

/// A capability's footprints, or `None` if one is not understood: ignoring it would widen them.
pub fn of_capability(
    reader: &mut Reader,
    capability: &Object<'_>,
    index: usize,
) -> Result<Option<Footprints>> {
    let Some(list) = capability.get("footprints")? else {
        let stray = capability.misspelling_of("footprints").or_else(|| {
            let mut keys = capability.keys();
            keys.find(|key| matches!(*key, "footprint-type" | "footprint-value"))
                .map(str::to_owned)
        });
        let Some(stray) = stray else {
            return Ok(Some(Footprints::default()));
        };
        let message = format_args!(
            "skipped, as it has {stray:?} but no \"footprints\" and would cover everyone"
        );
        reader.warn("with misspelt footprints", capability.node, message);
        return Ok(None);
    };
    reader.footprints(index, &list, |reader| {
        let footprints = reader.list(&list, |reader, node| {
            footprint(reader, node, false).map(Some)
        })?;
        Ok(footprints.into_iter().collect())
    })
}

fn footprint(reader: &mut Reader, node: &Node<'_>, in_union: bool) -> Result<Option<Footprint>> {
    let object = node.object()?;
    let name = object.require("footprint-type")?.string()?;
    let values = || object.require("footprint-value");
    let mut places = |read: fn(&Node<'_>) -> Result<Place>| {
        let places = reader.list(&values()?, |_, value| read(value).map(Some));
        places.map(Footprint::Places)
    };
    Ok(Some(match name.to_ascii_lowercase().as_str() {
        "asn" => places(asn)?,
        "countrycode" => places(country)?,
        "subdivisioncode" => places(subdivision)?,
        "ipv4cidr" => Footprint::Ipv4Cidr(prefixes(reader, &values()?, false)?),
        "ipv6cidr" => Footprint::Ipv6Cidr(prefixes(reader, &values()?, true)?),
        "altopid" => Footprint::AltoPid(reader.list(&values()?, |_, value| pid(value).map(Some))?),
        "footprintunion" if in_union => {
            return Err(node.error(
                "a footprintunion cannot hold another (RFC 9388 §2.2); \
                 move its members to the outer one",
            ));
        }
        "footprintunion" => Footprint::Union(
            reader.list(&values()?, |reader, member| footprint(reader, member, true))?,
        ),
        _ => {
            let name = excerpt(&name);
            let skipped = if in_union {
                "member of the union"
            } else {
                "capability"
            };
            let message = format_args!(
                "the footprint type {name:?} is unknown, so this {skipped} is skipped"
            );
            reader.warn("footprints of unknown types", node, message);
            return Ok(None);
        }
    }))
}

fn prefixes(reader: &mut Reader, list: &Node<'_>, ipv6: bool) -> Result<Vec<Prefix>> {
    let mut prefixes = Vec::new();
    list.each(|node| {
        reader.count_prefix(node)?;
        let plain = node.verbatim().and_then(|text| cidr::plain(text, ipv6));
        if let Some(prefix) = plain.filter(|prefix| prefix.is_ipv4() != ipv6) {
            prefixes.push(prefix);
            return Ok(());
        }
        let text = node.string()?;
        let (prefix, masked) = Prefix::parse_masking(&text).map_err(|cause| node.error(cause))?;
        // An IPv4-mapped prefix is IPv4, and is at home in either type.
        if prefix.is_ipv4() == ipv6 && !(ipv6 && text.contains(':')) {
            let right = if ipv6 { "ipv4cidr" } else { "ipv6cidr" };
            return Err(node.error(format!(
                "{prefix} is of the other address family; move it to an {right} footprint"
            )));
        }
        if masked {
            let message = format_args!("{text:?} has host bits set, and is read as {prefix}");
            reader.warn("prefixes with host bits", node, message);
        }
        prefixes.push(prefix);
        Ok(())
    })?;
    prefixes.shrink_to_fit();
    Ok(prefixes)
}

fn asn(node: &Node<'_>) -> Result<Place> {
    let text = node.scalar("an AS number such as \"as64496\"")?;
    let digits = match text.split_at_checked(2) {
        Some((start, rest)) if start.eq_ignore_ascii_case("as") => rest.trim_start(),
        _ => &text,
    };
    let place = digits.parse().ok().map(Place::Asn);
    place.ok_or_else(|| invalid(node, &text, "an AS number; write it as \"as64496\""))
}

fn country(node: &Node<'_>) -> Result<Place> {
    let text = node.string()?;
    Place::country(&text).ok_or_else(|| {
        invalid(
            node,
            &text,
            "an ISO 3166-1 country code; write it as \"us\"",
        )
    })
}

fn subdivision(node: &Node<'_>) -> Result<Place> {
    let text = node.string()?;
    let remedy = "an ISO 3166-2 subdivision code; write it as \"us-ny\"";
    Place::subdivision(&text).ok_or_else(|| invalid(node, &text, remedy))
}

/// RFC 7285 §10.1. Any characters pass, as the name only has to match the network map's.
fn pid(node: &Node<'_>) -> Result<String> {
    let text = node.string()?;
    if !(1..=64).contains(&text.len()) {
        return Err(invalid(node, &text, "a PID name; use 1 to 64 characters"));
    }
    Ok(text.into_owned())
}

fn invalid(node: &Node<'_>, text: &str, what: &str) -> ParseError {
    node.error(format!("{:?} is not {what}", excerpt(text)))
}

impl Place {
    /// Reads two letters, in any case.
    pub fn country(code: &str) -> Option<Self> {
        is_country(code).then(|| Self::Country(code.to_ascii_lowercase()))
    }

    /// Reads a country code, a hyphen and up to three letters or digits, in any case.
    pub fn subdivision(code: &str) -> Option<Self> {
        let (country, part) = code.split_once('-')?;
        let valid = is_country(country)
            && (1..=3).contains(&part.len())
            && part.bytes().all(|byte| byte.is_ascii_alphanumeric());
        valid.then(|| Self::Subdivision(code.to_ascii_lowercase()))
    }
}

fn is_country(code: &str) -> bool {
    code.len() == 2 && code.bytes().all(|byte| byte.is_ascii_alphabetic())
}
