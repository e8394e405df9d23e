//! The results as JSON, Markdown and SVG.

mod chart;
mod findings;
mod grid;
mod statistics;

use std::fs;
use std::path::Path;
use std::process::Command;

use anyhow::Result;
use redirector_lab::{output, replace_file};
use serde::Serialize;

use crate::options::Options;

pub use chart::chart;
pub use findings::{Comparison, Findings, Unit, thousands};
pub use grid::Grid;
pub use statistics::{Ratio, Spread, by_turn, median};

#[derive(Serialize)]
#[serde(rename_all = "kebab-case")]
pub struct Report {
    format: u32,
    machine: String,
    versions: String,
    world_table: String,
    rounds: u32,
    seconds: f64,
    quick: bool,
    /// Measurements that began on a busy machine.
    pub disturbed: u32,
    sections: Vec<Part>,
}

#[derive(Serialize)]
struct Part {
    name: &'static str,
    title: &'static str,
    #[serde(flatten)]
    findings: Findings,
}

impl Report {
    pub fn new(options: &Options) -> Self {
        let geofeed = options.geofeed();
        let geofeed = geofeed.as_ref().and_then(|path| path.file_name());
        Self {
            format: 1,
            machine: machine(),
            versions: versions(),
            world_table: geofeed.map_or("synthetic".into(), |name| name.display().to_string()),
            rounds: options.rounds(),
            seconds: options.duration().as_secs_f64(),
            quick: options.quick,
            disturbed: 0,
            sections: Vec::new(),
        }
    }

    pub fn add(&mut self, name: &'static str, title: &'static str, findings: Findings) {
        self.sections.push(Part {
            name,
            title,
            findings,
        });
    }

    pub fn write(&self, dir: &Path) -> Result<()> {
        replace_file(
            &dir.join("results.json"),
            serde_json::to_string_pretty(self)?,
        )?;
        replace_file(&dir.join("results.md"), self.markdown())?;
        for part in &self.sections {
            if let Some((file, chart)) = &part.findings.chart {
                replace_file(&dir.join(file), chart)?;
            }
        }
        Ok(())
    }

    pub fn markdown(&self) -> String {
        let Self {
            machine,
            versions,
            world_table,
            rounds,
            seconds,
            disturbed,
            ..
        } = self;
        let mut blocks = vec![format!(
            "{machine}; {versions}.\nWorld table: {world_table}. Rounds: {rounds}, of {seconds} s for each server and load."
        )];
        if self.quick {
            blocks.push("This was a quick pass on small tables. Its figures mean nothing.".into());
        } else if *disturbed > 0 {
            blocks.push(format!(
                "The machine was busy with other work at {disturbed} starts."
            ));
        }
        for part in &self.sections {
            blocks.push(format!("### {}", part.title));
            blocks.extend(part.findings.grids.iter().map(Grid::markdown));
            blocks.extend(part.findings.notes.iter().cloned());
        }
        blocks.join("\n\n") + "\n"
    }
}

fn machine() -> String {
    let read = |path| fs::read_to_string(path).unwrap_or_default();
    let (info, kernel) = (read("/proc/cpuinfo"), read("/proc/sys/kernel/osrelease"));
    let model = info
        .lines()
        .find_map(|line| line.strip_prefix("model name")?.split_once(": "));
    let model = model.map_or("unknown processor", |(_, model)| model);
    let cores = std::thread::available_parallelism().map_or(1, usize::from);
    let kind = if info.contains(" hypervisor") {
        "virtual cores"
    } else {
        "cores"
    };
    format!(
        "{model}, {cores} {kind}, Linux {}",
        kernel.trim().split('-').next().unwrap_or_default()
    )
}

fn versions() -> String {
    let mut query = Command::new("dpkg-query");
    query.args([
        "--show",
        "--showformat=${Package} ${source:Upstream-Version}\n",
    ]);
    let versions =
        output(query.args(["gdnsd", "knot", "dnsperf", "nginx", "wrk"])).unwrap_or_default();
    versions.lines().collect::<Vec<_>>().join(", ")
}
