//! The files of an installation, below its prefix.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result};
use redirector_lab::{gzip, output, workspace};

const DOC: &str = "share/doc/redirector";

pub struct Tree(pub PathBuf);

impl Tree {
    /// `made` has the stripped binary, and what it generated.
    pub fn install(&self, made: &Path, prefix: &str, zsh_folder: &str) -> Result<()> {
        let zsh = format!("share/zsh/{zsh_folder}/_redirector");
        for (from, to) in [
            ("redirector", "bin/redirector"),
            (
                "redirector.toml",
                "share/doc/redirector/examples/redirector.toml",
            ),
            (
                "completions/redirector.bash",
                "share/bash-completion/completions/redirector",
            ),
            (
                "completions/redirector.fish",
                "share/fish/vendor_completions.d/redirector.fish",
            ),
            ("completions/_redirector", &zsh),
        ] {
            self.copy(&made.join(from), to)?;
        }
        for (name, page) in files(&made.join("man"))? {
            self.write(&format!("share/man/man1/{name}.gz"), gzip(fs::read(page)?))?;
        }

        let service = workspace().join("scripts/service");
        let unit = fs::read_to_string(service.join("redirector.service"))?;
        self.write(
            "lib/systemd/system/redirector.service",
            unit.replace("/usr/", &format!("{prefix}/")),
        )?;
        self.copy(
            &service.join("sysusers.conf"),
            "lib/sysusers.d/redirector.conf",
        )?;
        self.copy(
            &service.join("tmpfiles.conf"),
            "lib/tmpfiles.d/redirector.conf",
        )?;
        self.copy(&service.join("alerts.yml"), "share/redirector/alerts.yml")?;

        for (name, page) in files(&workspace().join("docs"))? {
            self.copy(&page, &format!("{DOC}/{name}"))?;
        }
        let mut copyright =
            String::from("redirector may be used under either of these two licences.\n");
        for licence in ["LICENSE-MIT", "LICENSE-APACHE"] {
            copyright = copyright + "\n" + &fs::read_to_string(workspace().join(licence))?;
        }
        self.write(&format!("{DOC}/copyright"), copyright)
    }

    pub fn copy(&self, from: &Path, to: &str) -> Result<()> {
        let copied = fs::copy(from, self.place(to)?).map(drop);
        copied.with_context(|| format!("cannot copy {}", from.display()))
    }

    pub fn write(&self, to: &str, content: impl AsRef<[u8]>) -> Result<()> {
        Ok(fs::write(self.place(to)?, content)?)
    }

    /// Makes them 644 or 755, whatever the builder's umask.
    pub fn set_modes(&self) -> Result<()> {
        output(
            Command::new("chmod")
                .args(["-R", "u=rwX,go=rX,a-s"])
                .arg(&self.0),
        )
        .map(drop)
    }

    fn place(&self, name: &str) -> Result<PathBuf> {
        let path = self.0.join(name);
        fs::create_dir_all(path.parent().context("a file needs a folder")?)?;
        Ok(path)
    }
}

/// The names and paths of the files directly in a folder.
fn files(folder: &Path) -> Result<Vec<(String, PathBuf)>> {
    let mut files = Vec::new();
    for entry in fs::read_dir(folder)? {
        let entry = entry?;
        if entry.path().is_file() {
            files.push((entry.file_name().display().to_string(), entry.path()));
        }
    }
    Ok(files)
}
