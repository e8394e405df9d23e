//! `redirector doctor`: whether this host can run the router well, and how to mend it if not.
//!
//! It changes nothing, and attaches nothing: attaching XDP resets many NICs.

mod chain;
mod drivers;
mod ethtool;
mod finding;
mod host;
mod interface;
mod nic;
mod ports;
mod tool;

use std::{fmt, path::Path};

use anyhow::ensure;
use redirector_routing::config::{Config, Places};
use serde::Serialize;

use self::finding::{Finding, Level};
use super::output::Output;
use crate::{
    inputs::sources::Purpose,
    operate::{
        agent::{
            self,
            control::{Client, Request},
        },
        status::Status,
    },
};

#[derive(clap::Args)]
pub struct Args {
    /// Check this interface instead of the configured ones, also before there is a configuration
    #[arg(long, value_name = "NAME")]
    interface: Vec<String>,
    #[command(flatten)]
    output: Output,
}

#[derive(Serialize)]
struct Diagnosis {
    findings: Vec<Finding>,
}

pub fn run(path: &Path, args: Args) -> anyhow::Result<()> {
    let config = Config::load(path).ok();
    let running = running_status(path);
    let mut findings = Vec::new();
    if path.exists() || args.interface.is_empty() {
        findings.push(configuration(path));
    }
    let xdp = config.as_ref().map(|it| it.xdp.clone()).unwrap_or_default();
    let names = match (args.interface.is_empty(), &xdp.chain) {
        (false, _) => args.interface,
        (true, None) => xdp.interfaces.clone(),
        (true, Some(_)) => chain::interfaces(),
    };
    if config.is_some() && names.is_empty() && xdp.chain.is_none() {
        findings.push(Finding::warning(
            "interfaces",
            "none is configured, so userspace answers every query",
            "name the NICs in [xdp] interfaces",
        ));
    } else {
        findings.extend([
            host::kernel(),
            host::privileges(),
            host::bpffs(&xdp.pin_dir),
        ]);
        findings.extend(
            xdp.chain
                .iter()
                .map(|it| chain::check(it, running.as_ref())),
        );
        findings.extend(interface::check_all(&names, &xdp, running.as_ref()));
    }
    if let Some(config) = &config {
        findings.extend(ports::check(config, running.is_some()));
    }

    let diagnosis = Diagnosis { findings };
    args.output.show(&diagnosis)?;
    let failures = diagnosis.count(Level::Failure);
    ensure!(failures == 0, "{failures} of the checks failed");
    Ok(())
}

fn running_status(path: &Path) -> Option<Status> {
    let agent = Client::connect(&Places::load(path).ok()?.state_dir).ok()?;
    agent.ask(&Request::Status).ok()
}

fn configuration(path: &Path) -> Finding {
    const CHECK: &str = "configuration";
    let shown = path.display();
    if let Ok(false) = path.try_exists() {
        let fix = "run `redirector init --interface NAME --zone ZONE`, or name a file with -c";
        return Finding::failure(CHECK, format!("there is no {shown}"), fix);
    }
    let load = || agent::offline(path, Purpose::Check);
    match super::progress::during("Checking the configuration", load) {
        Ok(loaded) => match loaded.warnings.len() {
            0 => Finding::ok(CHECK, format!("{shown} is valid")),
            count => Finding::warning(
                CHECK,
                format!("{shown} is valid, with warnings ({count})"),
                "`redirector check` lists them",
            ),
        },
        Err(cause) => Finding::failure(
            CHECK,
            format!("{cause:#}"),
            "correct it, until `redirector check` passes",
        ),
    }
}

impl Diagnosis {
    fn count(&self, level: Level) -> usize {
        self.findings.iter().filter(|it| it.level == level).count()
    }
}

impl fmt::Display for Diagnosis {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let widths = self.findings.iter().map(|it| it.subject().len());
        let width = widths.max().unwrap_or(0);
        for finding in &self.findings {
            let level = match finding.level {
                Level::Ok => "ok",
                Level::Warning => "WARN",
                Level::Failure => "FAIL",
            };
            writeln!(
                f,
                "{level:4}  {:width$}  {}",
                finding.subject(),
                finding.message
            )?;
            if let Some(fix) = &finding.fix {
                writeln!(f, "      {:width$}  fix: {fix}", "")?;
            }
        }
        Ok(())
    }
}
