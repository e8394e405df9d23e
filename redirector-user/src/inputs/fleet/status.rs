//! `status --fleet`: what the fleet should serve, and what each node does.

use std::{collections::BTreeMap, fmt};

use serde::{Deserialize, Serialize};

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub struct FleetStatus {
    /// What is shared of each dCDN.
    pub dcdns: BTreeMap<String, Served>,
    /// The node that follows each pulled dCDN.
    pub followers: BTreeMap<String, String>,
    pub nodes: Vec<Node>,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub struct Node {
    pub name: String,
    pub release: String,
    /// Seconds since it last reported.
    pub last_seen: u64,
    /// It has missed its reports, so it is stopped or cut off.
    pub silent: bool,
    pub dcdns: BTreeMap<String, Served>,
    /// The dCDNs of which it serves other than the fleet's version, drain or weights.
    pub lagging: Vec<String>,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub struct Served {
    pub version: Option<String>,
    pub drained: bool,
    /// A digest of those that were set at run time.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub weights: Option<String>,
}

impl fmt::Display for FleetStatus {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for (name, served) in &self.dcdns {
            write!(f, "dCDN {name}: {served}")?;
            match self.followers.get(name) {
                Some(node) => writeln!(f, ", followed by {node}")?,
                None => writeln!(f)?,
            }
        }
        for node in &self.nodes {
            write!(f, "node {} (release {}): ", node.name, node.release)?;
            if node.silent {
                write!(f, "silent for {} s, ", node.last_seen)?;
            }
            match node.lagging.is_empty() {
                true => writeln!(f, "current")?,
                false => writeln!(f, "lagging on {}", node.lagging.join(", "))?,
            }
            for (name, served) in &node.dcdns {
                writeln!(f, "  {name}: {served}")?;
            }
        }
        Ok(())
    }
}

impl fmt::Display for Served {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.version {
            Some(version) => write!(f, "version {version}")?,
            None => write!(f, "no advertisement")?,
        }
        (self.weights.iter()).try_for_each(|digest| write!(f, ", weights {digest}"))?;
        f.write_str(if self.drained { ", drained" } else { "" })
    }
}
