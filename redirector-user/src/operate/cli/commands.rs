//! The commands that report on a router, or tell it what to do.

use std::{fmt, path::Path};

use redirector_cdni::base::{
    name::Name,
    prefix::{Prefix, from_bits},
};
use redirector_datapath as datapath;
use redirector_routing::{compiler::Explanation, config::Places};
use serde::Serialize;

use super::{
    output::{Output, note, say},
    progress,
};
use crate::{
    inputs::sources::{FleetStatus, Purpose},
    operate::{
        agent::{
            self, Offline,
            control::{Client, Reloaded, Request},
        },
        status::{Status, TableSize},
    },
    servers::{dns::TailEntry, peering},
};

#[derive(Serialize)]
struct Checked {
    valid: bool,
    table: Option<TableSize>,
    warnings: Vec<String>,
    error: Option<String>,
}

pub fn check(config: &Path, output: Output) -> anyhow::Result<()> {
    match offline(config, Purpose::Check) {
        Ok(Offline {
            snapshot,
            mut warnings,
        }) => {
            warnings.extend(peering::warning(&snapshot.config));
            let table = Some(TableSize::of(&snapshot.table, snapshot.generation));
            output.show(&Checked {
                valid: true,
                table,
                warnings,
                error: None,
            })
        }
        Err(cause) => {
            if output.json {
                output.show(&Checked {
                    valid: false,
                    table: None,
                    warnings: Vec::new(),
                    error: Some(format!("{cause:#}")),
                })?;
            }
            Err(cause)
        }
    }
}

/// Asks the agent, which also knows health and pushed advertisements; without one, reads the files.
pub fn explain(config: &Path, name: Name, client: Prefix, output: Output) -> anyhow::Result<()> {
    let address = from_bits(client.first());
    let explanation: Explanation = match connect(config) {
        Ok(agent) => agent.ask(&Request::Explain { name, address })?,
        Err(_) => {
            let Offline { snapshot, warnings } = offline(config, Purpose::Offline)?;
            note("No agent can be asked, so this is from the files and the stored state.");
            warnings
                .iter()
                .for_each(|warning| note(format_args!("warning: {warning}")));
            snapshot.explain(&name, address)?
        }
    };
    output.show(&explanation)
}

pub fn status(config: &Path, fleet: bool, output: Output) -> anyhow::Result<()> {
    if fleet {
        output.show(&connect(config)?.ask::<FleetStatus>(&Request::FleetStatus)?)
    } else {
        output.show(&connect(config)?.ask::<Status>(&Request::Status)?)
    }
}

pub fn reload(config: &Path, output: Output) -> anyhow::Result<()> {
    let reload = || connect(config)?.ask::<Reloaded>(&Request::Reload);
    output.show(&progress::during("Waiting for the new table", reload)?)
}

pub fn drain(config: &Path, name: String, drained: bool) -> anyhow::Result<()> {
    let done = format!(
        "{name} is {}.",
        if drained {
            "drained"
        } else {
            "back in the choice"
        }
    );
    connect(config)?.ask::<()>(&Request::Drain { name, drained })?;
    say(done)
}

pub fn tail(config: &Path, sample: u32, count: Option<u64>, output: Output) -> anyhow::Result<()> {
    let mut agent = connect(config)?;
    agent.send(&Request::Tail { sample })?;
    for _ in 0..count.unwrap_or(u64::MAX) {
        let entry: TailEntry = agent.receive()?;
        if output.json {
            say(serde_json::to_string(&entry)?)
        } else {
            say(entry)
        }?;
    }
    Ok(())
}

pub fn unload(config: &Path) -> anyhow::Result<()> {
    match &datapath::unload(&Places::load(config)?.pin_dir)?[..] {
        [] => say("No program was left answering."),
        interfaces => say(format_args!("Detached from {}.", interfaces.join(", "))),
    }
}

fn offline(config: &Path, purpose: Purpose) -> anyhow::Result<Offline> {
    progress::during("Reading the files and compiling the table", || {
        agent::offline(config, purpose)
    })
}

pub fn connect(config: &Path) -> anyhow::Result<Client> {
    let fault = match Places::load(config) {
        Ok(places) => return Client::connect(&places.state_dir),
        Err(fault) => fault,
    };
    // The agent still serves the last good configuration, and now is when it is needed.
    let state_dir = Places::guess_state_dir(config);
    let Some(agent) = state_dir.and_then(|folder| Client::connect(&folder).ok()) else {
        return Err(fault.into());
    };
    note(format_args!("warning: {fault}"));
    Ok(agent)
}

impl fmt::Display for Checked {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.warnings
            .iter()
            .try_for_each(|warning| writeln!(f, "warning: {warning}"))?;
        self.table
            .iter()
            .try_for_each(|table| write!(f, "The configuration is valid: {table}."))
    }
}

impl fmt::Display for Reloaded {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.warnings
            .iter()
            .try_for_each(|warning| writeln!(f, "warning: {warning}"))?;
        write!(f, "Reloaded: {}.", self.table)
    }
}
