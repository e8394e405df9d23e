//! Debian's kernels, for virtual machines.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result, ensure};

use crate::debian::{self, Apt};
use crate::files::replace_file;

/// One of the kernels that Debian offers.
#[derive(Clone, Copy, Debug)]
pub struct Build {
    /// Or else the oldest of its series.
    is_newest: bool,
    series: &'static str,
    flavour: &'static str,
    /// Where it is, if not in the machine's own sources.
    suite: Option<&'static str>,
}

impl Build {
    pub const OLDEST_6_1: Self = Self::oldest("6.1", "amd64");
    pub const NEWEST_6_1: Self = Self::newest("6.1", "amd64");
    pub const OLDEST_6_12: Self = Self::oldest("6.12", "amd64");
    pub const NEWEST_6_12: Self = Self::newest("6.12", "amd64");
    /// It boots from NVMe and ext4 without an initramfs.
    pub const CLOUD: Self = Self::newest("6.1", "cloud-amd64");
    pub const REALTIME_6_1: Self = Self::oldest("6.1", "rt-amd64");
    /// It is built without `PREEMPT_RT_NEEDS_BH_LOCK`, so one softirq can interrupt another.
    pub const REALTIME_6_18: Self = Self {
        suite: Some("trixie-backports"),
        ..Self::newest("6.18", "rt-amd64")
    };

    const fn oldest(series: &'static str, flavour: &'static str) -> Self {
        Self {
            is_newest: false,
            series,
            flavour,
            suite: None,
        }
    }

    const fn newest(series: &'static str, flavour: &'static str) -> Self {
        Self {
            is_newest: true,
            ..Self::oldest(series, flavour)
        }
    }

    fn name(self) -> String {
        let age = if self.is_newest { "newest" } else { "oldest" };
        format!("{age}-{}-{}", self.series, self.flavour)
    }

    fn download(self, folder: &Path) -> Result<()> {
        let apt = match self.suite {
            Some(suite) => Apt::suite(folder, suite)?,
            None => Apt::system(folder),
        };
        let offered = apt.names("linux-image-")?;
        let package = self.choose(&offered);
        apt.download(package.with_context(|| format!("apt has no kernel for {self:?}"))?)
    }

    fn choose(self, packages: &str) -> Option<&str> {
        let prefix = format!("linux-image-{}.", self.series);
        let suffix = format!("-{}", self.flavour);
        let candidates = packages.lines().filter_map(|package| {
            // What is left is `0-47` or `100+deb12`. Of another flavour, a word is left too.
            let version = package.strip_prefix(&prefix)?.strip_suffix(&suffix)?;
            let version = version.replace("+deb", "-");
            let numbers: Result<Vec<u32>, _> = version.split('-').map(str::parse).collect();
            Some((numbers.ok()?, package))
        });
        let chosen = if self.is_newest {
            candidates.max()
        } else {
            candidates.min()
        };
        chosen.map(|(_, package)| package)
    }
}

pub struct Kernel {
    root: PathBuf,
    /// Has `modules.order`.
    modules: PathBuf,
    /// What `uname -r` says.
    pub release: String,
}

impl Kernel {
    /// Downloads it on first use, and keeps it in `target/guest`.
    pub fn fetch(build: Build) -> Result<Self> {
        let root = debian::unpacked(&build.name(), |folder| build.download(folder))?;
        let mut releases = fs::read_dir(root.join("lib/modules"))
            .or_else(|_| fs::read_dir(root.join("usr/lib/modules")))?;
        let release = releases.next().context("no modules")??;
        Ok(Self {
            root,
            modules: release.path(),
            release: release.file_name().display().to_string(),
        })
    }

    pub fn image(&self) -> PathBuf {
        self.root.join(format!("boot/vmlinuz-{}", self.release))
    }

    /// Writes these modules and all that they need to `folder`, as `*.ko` files whose names sort in
    /// the order in which they load.
    pub fn copy_modules(&self, names: &[&str], folder: &Path) -> Result<()> {
        let mut copied = Vec::new();
        names
            .iter()
            .try_for_each(|name| self.copy_module(name, folder, &mut copied))
    }

    fn copy_module(&self, name: &str, folder: &Path, copied: &mut Vec<PathBuf>) -> Result<()> {
        if self.listed("modules.builtin", name)?.is_some() {
            return Ok(());
        }
        let path = self.listed("modules.order", name)?;
        let path = path.with_context(|| format!("Linux {} has no {name}", self.release))?;
        if copied.contains(&path) {
            return Ok(());
        }
        let module = read_module(&path)?;
        let needs = module
            .split(|byte| *byte == 0)
            .find_map(|field| field.strip_prefix(b"depends="));
        for need in str::from_utf8(needs.unwrap_or_default())?.split_terminator(',') {
            self.copy_module(need, folder, copied)?;
        }
        copied.push(path);
        replace_file(&folder.join(format!("{:02}.ko", copied.len())), module)
    }

    fn listed(&self, list: &str, name: &str) -> Result<Option<PathBuf>> {
        let modules = &self.modules;
        let file = format!("/{name}.ko").replace('-', "_");
        let list = fs::read_to_string(modules.join(list))?;
        let is_it = |line: &&str| line.replace('-', "_").ends_with(&file);
        Ok(list.lines().find(is_it).map(|line| modules.join(line)))
    }
}

fn read_module(path: &Path) -> Result<Vec<u8>> {
    if path.exists() {
        return Ok(fs::read(path)?);
    }
    let path = path.with_extension("ko.xz");
    let read = Command::new("xzcat").arg(&path).output();
    let read = read.context("cannot run xzcat")?;
    ensure!(read.status.success(), "cannot read {}", path.display());
    Ok(read.stdout)
}

#[cfg(test)]
mod tests {
    use super::Build;

    #[test]
    fn a_build_is_chosen_by_series_flavour_and_number() {
        let offered = [
            "6.1.0-10-amd64",
            "6.1.0-9-amd64",
            "6.1.0-8-amd64-dbg",
            "6.1.0-8-rt-amd64",
            "6.12-amd64",
            "6.12.100+deb12-amd64",
            "6.12.99+deb12-amd64",
            "6.12.101+deb12-amd64-unsigned",
        ]
        .map(|name| format!("linux-image-{name}\n"))
        .concat();
        for (build, chosen) in [
            (Build::OLDEST_6_1, Some("6.1.0-9-amd64")),
            (Build::NEWEST_6_1, Some("6.1.0-10-amd64")),
            (Build::REALTIME_6_1, Some("6.1.0-8-rt-amd64")),
            (Build::OLDEST_6_12, Some("6.12.99+deb12-amd64")),
            (Build::NEWEST_6_12, Some("6.12.100+deb12-amd64")),
            (Build::CLOUD, None),
        ] {
            let chosen = chosen.map(|name| format!("linux-image-{name}"));
            assert_eq!(build.choose(&offered), chosen.as_deref());
        }
    }
}
