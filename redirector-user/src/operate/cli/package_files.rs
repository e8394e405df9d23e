//! The files of a package that only the binary can make: manual pages, completions and the configuration.

use std::{fs, path::Path};

use clap::Command;
use clap_complete::Shell;

/// In roff, for the end of the main page.
const MORE_SECTIONS: &str = r".SH FILES
.TP
.I /etc/redirector/redirector.toml
The configuration.
.TP
.I /var/lib/redirector
The last good advertisements, drains and the control socket.
.TP
.I /sys/fs/bpf/redirector
Pins, which keep XDP answering while no agent runs.
.TP
.I /usr/share/doc/redirector
The manual.
.TP
.I /usr/share/redirector/alerts.yml
Alert rules for Prometheus.
.SH EXIT STATUS
0 on success, 1 on failure, 2 on wrong usage.
";

pub fn write(folder: &Path, mut command: Command) -> anyhow::Result<()> {
    let (pages, completions) = (folder.join("man"), folder.join("completions"));
    fs::create_dir_all(&pages)?;
    fs::create_dir_all(&completions)?;
    fs::write(folder.join("redirector.toml"), super::init::packaged())?;
    write_pages(&pages, command.clone())?;
    for shell in [Shell::Bash, Shell::Fish, Shell::Zsh] {
        clap_complete::generate_to(shell, &mut command, "redirector", &completions)?;
    }
    Ok(())
}

fn write_pages(folder: &Path, command: Command) -> anyhow::Result<()> {
    clap_mangen::generate_to(command, folder)?;
    let main = folder.join("redirector.1");
    Ok(fs::write(
        &main,
        fs::read_to_string(&main)? + MORE_SECTIONS,
    )?)
}
