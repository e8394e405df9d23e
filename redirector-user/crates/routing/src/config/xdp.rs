//! `[xdp]`: where and how the XDP program runs.

use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};

use super::{
    error::Invalid,
    value::{anchor, first_repeat},
};

#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(default, rename_all = "kebab-case", deny_unknown_fields)]
pub struct Xdp {
    pub interfaces: Vec<String>,
    pub chain: Option<Chain>,
    pub mode: Mode,
    pub lookup: Lookup,
    /// Bytes that the stride index may take.
    pub index_budget: usize,
    /// Prefixes that the trie may hold; an update holds the old and the new for a moment.
    pub trie_entries: u32,
    pub pin_dir: PathBuf,
    pub route_check: bool,
}

/// A slot of another's program array, where the program goes in place of being attached.
#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(rename_all = "kebab-case", deny_unknown_fields)]
pub struct Chain {
    pub array: PathBuf,
    pub index: u32,
    /// The slot that gets what the program passes up.
    pub next: Option<u32>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Mode {
    Auto,
    Native,
    Generic,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize, Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum Lookup {
    Indexed,
    Trie,
}

/// Two indexes of this size, the old and the new, leave the image room for the rest.
const MAX_INDEX_BUDGET: usize = 192 << 20;

impl Default for Xdp {
    fn default() -> Self {
        Self {
            interfaces: Vec::new(),
            chain: None,
            mode: Mode::Auto,
            lookup: Lookup::Indexed,
            index_budget: 128 << 20,
            trie_entries: 32_000_000,
            pin_dir: "/sys/fs/bpf/redirector".into(),
            route_check: false,
        }
    }
}

impl Xdp {
    /// Whether the program is to run anywhere.
    pub fn is_on(&self) -> bool {
        !self.interfaces.is_empty() || self.chain.is_some()
    }

    pub(super) fn finish(&mut self, folder: &Path) -> Result<(), Invalid> {
        anchor(folder, &mut self.pin_dir);
        if let Some(chain) = &mut self.chain {
            anchor(folder, &mut chain.array);
            if !self.interfaces.is_empty() {
                let message = "with xdp.chain, the router answers wherever the root program is attached; remove one of the two";
                return Err(Invalid::new("xdp.interfaces", message));
            }
            if chain.next == Some(chain.index) {
                let message = "this is the router's own slot; name the next program's";
                return Err(Invalid::new("xdp.chain.next", message));
            }
        }
        let is_name =
            |name: &String| (1..16).contains(&name.len()) && !name.contains(['/', '\0', ' ', ':']);
        if let Some(index) = self.interfaces.iter().position(|name| !is_name(name)) {
            let message = format!(
                "{:?} is not an interface name; `ip link` lists them",
                self.interfaces[index]
            );
            return Err(Invalid::new(format!("xdp.interfaces.{index}"), message));
        }
        if let Some(index) = first_repeat(&self.interfaces) {
            let message = format!("{} is listed twice", self.interfaces[index]);
            return Err(Invalid::new(format!("xdp.interfaces.{index}"), message));
        }
        if self.index_budget > MAX_INDEX_BUDGET {
            return Err(Invalid::new(
                "xdp.index-budget",
                format!("the most is {MAX_INDEX_BUDGET} bytes"),
            ));
        }
        if self.trie_entries == 0 {
            return Err(Invalid::new("xdp.trie-entries", "it must be at least 1"));
        }
        Ok(())
    }
}
