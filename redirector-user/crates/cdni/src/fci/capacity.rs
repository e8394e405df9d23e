//! FCI.CapacityLimits and FCI.Telemetry (RFC 9808).

use super::{
    json::{Node, Object, Result},
    model::{CapacityLimit, TelemetryMetric, TelemetrySource},
    reader::Reader,
    target::redirecting_host,
};
use crate::base::{name::Pattern, text::excerpt};

const MAX_LABEL: usize = 256;
/// Each may become a host of its own in the table.
const MAX_SCOPE: usize = 256;

pub fn limits(reader: &mut Reader, value: &Node<'_>) -> Result<Vec<CapacityLimit>> {
    let lists = reader.list(value, |reader, value| {
        let object = value.object()?;
        // Earlier releases of Apache Traffic Control have these two, and write an empty one as null.
        let is_early = |key: &str| matches!(key, "total-limits" | "host-limits");
        if !object.keys().any(is_early) {
            return objects(reader, value, "limits", limit).map(Some);
        }
        let mut all = Vec::new();
        for key in ["limits", "total-limits"] {
            if object.get(key)?.is_some() {
                all.extend(objects(reader, value, key, limit)?);
            }
        }
        if object.get("host-limits")?.is_some() {
            all.extend(
                objects(reader, value, "host-limits", of_host)?
                    .into_iter()
                    .flatten(),
            );
        }
        Ok(Some(all))
    })?;
    Ok(lists.into_iter().flatten().collect())
}

fn of_host(reader: &mut Reader, object: &Object<'_>) -> Result<Vec<CapacityLimit>> {
    let host = redirecting_host(reader, &object.require("host")?)?;
    let Some((host, _)) = host.zip(object.get("limits")?) else {
        return Ok(Vec::new());
    };
    let mut limits = objects(reader, object.node, "limits", limit)?;
    (limits.iter_mut()).for_each(|limit| limit.hosts = vec![host.clone()]);
    Ok(limits)
}

/// The hosts that a limit is for. Where they cannot be told, holding back too much is the safer error.
fn scope(reader: &mut Reader, node: &Node<'_>) -> Vec<Pattern> {
    let mut read = || {
        let object = node.object().ok()?;
        let kind = object.get("type").ok()??;
        if !kind.string().ok()?.eq_ignore_ascii_case("published-host") {
            return None;
        }
        let mut keys = ["value", "values"].into_iter();
        let names = keys.find_map(|key| object.get(key).ok()?)?;
        let hosts = reader.list(&names, redirecting_host).ok()?;
        (1..=MAX_SCOPE).contains(&hosts.len()).then_some(hosts)
    };
    read().unwrap_or_else(|| {
        let message = format_args!(
            "this is no \"published-host\" scope of 1 to {MAX_SCOPE} names, so the limit applies to every host"
        );
        reader.warn("limits with an unknown scope", node, message);
        Vec::new()
    })
}

pub fn sources(reader: &mut Reader, value: &Node<'_>) -> Result<Vec<TelemetrySource>> {
    objects(reader, value, "sources", |reader, source| {
        let name =
            |_: &mut Reader, metric: &Node<'_>| label(&metric.object()?.require("name")?).map(Some);
        Ok(TelemetrySource {
            id: label(&source.require("id")?)?,
            metrics: match source.get("metrics")? {
                Some(metrics) => reader.list(&metrics, name)?,
                None => Vec::new(),
            },
        })
    })
}

/// The objects under `key`. Apache Traffic Control puts the value itself in a list.
fn objects<T>(
    reader: &mut Reader,
    value: &Node<'_>,
    key: &'static str,
    read: fn(&mut Reader, &Object<'_>) -> Result<T>,
) -> Result<Vec<T>> {
    let lists = reader.list(value, |reader, value| {
        let object = value.object()?;
        let each = |reader: &mut Reader, item: &Node<'_>| read(reader, &item.object()?).map(Some);
        reader.list(&object.require(key)?, each).map(Some)
    })?;
    Ok(lists.into_iter().flatten().collect())
}

fn limit(reader: &mut Reader, object: &Object<'_>) -> Result<CapacityLimit> {
    let optional = |key| object.get(key)?.as_ref().map(amount).transpose();
    let maximum_hard = amount(&object.require("maximum-hard")?)?;
    let maximum_soft = optional("maximum-soft")?.unwrap_or(maximum_hard);
    if maximum_soft > maximum_hard {
        let message = "maximum-soft is above maximum-hard, and is read as equal to it";
        reader.warn("soft limits above hard ones", object.node, message);
    }
    let hosts = object.get("scope")?.map(|node| scope(reader, &node));
    let source = object.get("telemetry-source")?;
    Ok(CapacityLimit {
        id: object.get("id")?.as_ref().map(label).transpose()?,
        limit_type: label(&object.require("limit-type")?)?.to_ascii_lowercase(),
        maximum_hard,
        maximum_soft: maximum_soft.min(maximum_hard),
        current: optional("current")?,
        telemetry_source: source.as_ref().map(telemetry_metric).transpose()?,
        hosts: hosts.unwrap_or_default(),
    })
}

fn telemetry_metric(node: &Node<'_>) -> Result<TelemetryMetric> {
    let object = node.object()?;
    Ok(TelemetryMetric {
        id: label(&object.require("id")?)?,
        metric: label(&object.require("metric")?)?,
    })
}

/// An unsigned integer, also as `5e10` or in quotes. A fraction is rounded.
fn amount(node: &Node<'_>) -> Result<u64> {
    let text = node.scalar("a number")?;
    let real = || {
        text.parse()
            .ok()
            .filter(|n| (0.0..=u64::MAX as f64).contains(n))
    };
    let amount = text
        .parse()
        .ok()
        .or_else(|| real().map(|n: f64| n.round() as u64));
    amount.ok_or_else(|| {
        let text = excerpt(&text);
        node.error(format!(
            "{text:?} is not an amount; write a whole number from 0, with no unit"
        ))
    })
}

/// An identifier, which may be shown in `status` and logs as it is.
fn label(node: &Node<'_>) -> Result<String> {
    let text = node.scalar("a name in quotes")?;
    if text.len() > MAX_LABEL || text.contains(char::is_control) {
        let message =
            format!("write a name of at most {MAX_LABEL} bytes, with no control characters");
        return Err(node.error(message));
    }
    Ok(text.into_owned())
}
