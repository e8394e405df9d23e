//! Emulated machines.

use std::io::{BufRead, BufReader, Write};
use std::os::unix::net::UnixStream;
use std::path::PathBuf;
use std::process::Command;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use tempfile::TempDir;

use crate::debian::{self, Apt};
use crate::kernel::Kernel;
use crate::netns::Netns;
use crate::process::{Process, output};

const PROGRAM: &str = "qemu-system-x86_64";
const OPTIONS: &str = "-accel tcg -nodefaults -display none \
                       -serial stdio -serial unix:shell,server=on,wait=on";

/// A QEMU program.
pub struct Qemu {
    /// Where it is unpacked, unless it is the installed one.
    root: Option<PathBuf>,
}

impl Qemu {
    pub const INSTALLED: Self = Self { root: None };
    /// A NIC for `-device`. Native XDP on virtio needs the guest's receive offloads off, and a bond
    /// needs its members' speed.
    pub const VIRTIO_NET: &str = "virtio-net-pci,romfile=,speed=1000,duplex=full,\
        guest_csum=off,guest_tso4=off,guest_tso6=off,guest_ecn=off,guest_ufo=off";

    /// One that emulates Intel's `igb`, as version 8 and later do. If the installed one is older,
    /// Debian's backport is downloaded on first use, and kept in `target/guest`.
    pub fn with_igb() -> Result<Self> {
        if output(Command::new(PROGRAM).args(["-device", "help"]))?.contains("\"igb\"") {
            return Ok(Self::INSTALLED);
        }
        let root = debian::unpacked("qemu", |folder| {
            let apt = Apt::suite(folder, "bookworm-backports")?;
            ["qemu-system-x86", "qemu-system-common", "qemu-system-data"]
                .iter()
                .try_for_each(|package| apt.download(package))
        })?;
        Ok(Self { root: Some(root) })
    }

    /// Starts a machine in `netns`, and waits for its shell. `options` are split at spaces, and
    /// name files from `dir`.
    pub fn boot(
        &self,
        netns: &Netns,
        dir: TempDir,
        options: &str,
        (kernel, parameters): (&Kernel, &str),
    ) -> Result<Machine> {
        let parameters = format!("console=ttyS0 quiet panic=-1 mitigations=off {parameters}");
        let mut command = self.command(netns);
        command
            .args(OPTIONS.split_whitespace())
            .args(options.split_whitespace())
            .args(["-append", &parameters, "-kernel"])
            .arg(kernel.image())
            .current_dir(&dir);
        let mut qemu = Process::spawn("QEMU", &mut command)?;
        let shell = qemu.wait_ready(|| Ok(UnixStream::connect(dir.path().join("shell"))?))?;
        shell.set_read_timeout(Some(Machine::PATIENCE))?;
        let mut machine = Machine {
            shell: BufReader::new(shell),
            qemu,
            _dir: dir,
        };
        machine.read_result().context("the guest did not boot")?;
        Ok(machine)
    }

    fn command(&self, netns: &Netns) -> Command {
        let Some(root) = &self.root else {
            return netns.command(PROGRAM);
        };
        let mut command = netns.command(root.join("usr/bin").join(PROGRAM));
        command
            .env(
                "QEMU_MODULE_DIR",
                root.join("usr/lib/x86_64-linux-gnu/qemu"),
            )
            .args(["-L", "/usr/share/seabios", "-L"])
            .arg(root.join("usr/share/qemu"));
        command
    }
}

/// A guest that runs each line from its second serial port. It ends what a line prints with `@@`
/// and the status, and greets with `@@ 0`.
pub struct Machine {
    shell: BufReader<UnixStream>,
    qemu: Process,
    _dir: TempDir,
}

impl Machine {
    /// Emulation is slow, the verifier most of all.
    pub const PATIENCE: Duration = Duration::from_secs(600);

    /// Runs one line, and returns what it printed. Failure is an error.
    pub fn run(&mut self, line: &str) -> Result<String> {
        self.send(line)?;
        let result = self.read_result();
        let (status, printed) = result.with_context(|| format!("in the guest: {line}"))?;
        ensure!(status == "0", "`{line}` ended with {status}: {printed}");
        Ok(printed)
    }

    pub fn send(&mut self, line: &str) -> Result<()> {
        Ok(writeln!(self.shell.get_mut(), "{line}")?)
    }

    /// The next status, and what was printed before it.
    pub fn read_result(&mut self) -> Result<(String, String)> {
        let mut printed = String::new();
        loop {
            let mut line = String::new();
            ensure!(
                self.shell.read_line(&mut line).is_ok_and(|read| read > 0),
                "no more output after:\n{printed}\nThe console:\n{}",
                self.qemu.log()
            );
            match line.strip_prefix("@@ ") {
                Some(status) => return Ok((status.trim().into(), printed.trim().into())),
                None => printed += &line,
            }
        }
    }
}
