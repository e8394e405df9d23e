//! FCI.CapacityLimits and FCI.Telemetry (RFC 9808).

use super::{
    json::{Node, Object, Result},
    model::{CapacityLimit, TelemetryMetric, TelemetrySource},
    reader::Reader,
};
use crate::base::text::excerpt;

const MAX_LABEL: usize = 256;

pub fn limits(reader: &mut Reader, value: &Node<'_>) -> Result<Vec<CapacityLimit>> {
    objects(reader, value, "limits", limit)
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
    if object.get("scope")?.is_some() {
        let message = "\"scope\" is not in RFC 9808, so the limit applies to every host";
        reader.warn("limits with a scope", object.node, message);
    }
    let source = object.get("telemetry-source")?;
    Ok(CapacityLimit {
        id: object.get("id")?.as_ref().map(label).transpose()?,
        limit_type: label(&object.require("limit-type")?)?.to_ascii_lowercase(),
        maximum_hard,
        maximum_soft: maximum_soft.min(maximum_hard),
        current: optional("current")?,
        telemetry_source: source.as_ref().map(telemetry_metric).transpose()?,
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
