//! `redirector weight`.

use std::path::Path;

use redirector_cdni::base::name::Pattern;

use super::{commands::connect, output::Output};
use crate::{
    inputs::sources::{WeightChange, Weighted},
    operate::agent::control::Request,
};

#[derive(clap::Args)]
pub struct Args {
    /// The dCDN's or surrogate's name in the configuration
    dcdn: String,
    /// Its share among those of equal priority; 0 turns it off
    #[arg(
        value_name = "N",
        required_unless_present = "reset",
        allow_negative_numbers = true
    )]
    weight: Option<u32>,
    /// Only for the [[host]] with this name
    #[arg(long, value_name = "NAME")]
    host: Option<Pattern>,
    /// Take back the weight that was set for all hosts, or for that of --host
    #[arg(long, conflicts_with = "weight")]
    reset: bool,
    #[command(flatten)]
    output: Output,
}

pub fn run(config: &Path, args: Args) -> anyhow::Result<()> {
    let Args {
        dcdn,
        weight,
        host,
        output,
        ..
    } = args;
    let request = Request::Weight(WeightChange { dcdn, host, weight });
    output.show(&connect(config)?.ask::<Weighted>(&request)?)
}
