//! Building advertisements (RFC 8008 and RFC 8804).

use serde_json::{Value, json};

/// A document with these capabilities, which are [`Capability`]s or JSON values.
pub fn advertisement(capabilities: impl IntoIterator<Item = impl Into<Value>>) -> String {
    let capabilities = Value::Array(capabilities.into_iter().map(Into::into).collect());
    Value::from_iter([("capabilities", capabilities)]).to_string()
}

/// An FCI.RedirectTarget with this `dns-target`, for all hosts and everywhere until narrowed.
pub fn redirect(dns_target: &str) -> Capability {
    withdrawal().with("dns-target", json!({ "host": dns_target }))
}

/// An FCI.RedirectTarget without a target.
pub fn withdrawal() -> Capability {
    capability("FCI.RedirectTarget", json!({}))
}

pub fn capability(kind: &str, value: Value) -> Capability {
    Capability(json!({ "capability-type": kind, "capability-value": value, "footprints": [] }))
}

pub fn footprint(kind: &str, values: impl IntoIterator<Item = impl Into<Value>>) -> Value {
    Value::from_iter([
        ("footprint-type", kind.into()),
        ("footprint-value", Value::from_iter(values)),
    ])
}

#[derive(Clone, Debug)]
pub struct Capability(Value);

impl Capability {
    /// Sets a member of the capability's value, such as `http-target`.
    pub fn with(mut self, member: &str, value: Value) -> Self {
        self.0["capability-value"][member] = value;
        self
    }

    pub fn hosts(self, hosts: impl IntoIterator<Item = impl ToString>) -> Self {
        self.with(
            "redirecting-hosts",
            hosts.into_iter().map(|host| host.to_string()).collect(),
        )
    }

    /// Adds one footprint object that covers these prefixes: a `footprintunion` if they are of both
    /// families.
    pub fn cidrs(self, prefixes: impl IntoIterator<Item = impl ToString>) -> Self {
        let prefixes = prefixes.into_iter().map(|prefix| prefix.to_string());
        let (v6, v4): (Vec<_>, Vec<_>) = prefixes.partition(|prefix| prefix.contains(':'));
        if v6.is_empty() {
            self.footprint("ipv4cidr", v4)
        } else if v4.is_empty() {
            self.footprint("ipv6cidr", v6)
        } else {
            self.footprint(
                "footprintunion",
                [footprint("ipv4cidr", v4), footprint("ipv6cidr", v6)],
            )
        }
    }

    /// Adds a footprint object, which intersects with the others.
    pub fn footprint(
        mut self,
        kind: &str,
        values: impl IntoIterator<Item = impl Into<Value>>,
    ) -> Self {
        if let Value::Array(footprints) = &mut self.0["footprints"] {
            footprints.push(footprint(kind, values));
        }
        self
    }
}

impl From<Capability> for Value {
    fn from(capability: Capability) -> Self {
        capability.0
    }
}
