//! The routing compiler.

mod inputs;

pub use self::inputs::{DcdnState, Inputs, Restraint};
use crate::{config::Config, table::Table, zone::Zones};

pub type Slots = std::collections::BTreeMap<String, u16>;

pub fn compile(
    _config: &Config,
    _zones: &Zones,
    _inputs: &Inputs,
    _slots: &Slots,
) -> anyhow::Result<Table> {
    anyhow::bail!("no compiler")
}
