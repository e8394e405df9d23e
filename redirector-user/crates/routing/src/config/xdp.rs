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
    pub mode: Mode,
    pub lookup: Lookup,
    /// Bytes that the stride index may take.
    pub index_budget: usize,
    /// Prefixes that the trie may hold; an update holds the old and the new for a moment.
    pub trie_entries: u32,
    pub pin_dir: PathBuf,
    pub route_check: bool,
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
    pub(super) fn finish(&mut self, folder: &Path) -> Result<(), Invalid> {
        anchor(folder, &mut self.pin_dir);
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
