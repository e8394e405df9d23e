//! A QEMU guest with a virtio NIC, whose tap device is in a namespace of its own.

use std::fs;
use std::io::{BufRead, BufReader, Write};
use std::net::IpAddr;
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::process::Command;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use redirector_lab::dns::Client;
use redirector_lab::{Kernel, Link, Netns, Process, output, replace_file, scratch_dir};
use tempfile::TempDir;

/// Emulation is slow, the verifier most of all.
const PATIENCE: Duration = Duration::from_secs(300);
const TAP_MAC: &str = "02:00:00:00:00:02";
/// Native XDP on virtio needs the guest's receive offloads off.
const NIC: &str = "virtio-net-pci,netdev=tap,romfile=,\
                   guest_csum=off,guest_tso4=off,guest_tso6=off,guest_ecn=off,guest_ufo=off";

/// It has the addresses of a [`Link`]'s server, and the namespace has those of the client.
pub struct Guest {
    shell: BufReader<UnixStream>,
    qemu: Process,
    pub netns: Netns,
    _dir: TempDir,
}

impl Guest {
    /// Boots with `redirector` on the path, and `files` in `/test`.
    pub fn boot(files: &[(String, String)]) -> Result<Self> {
        let (kernel, dir) = (Kernel::fetch()?, scratch_dir()?);
        write_initramfs(dir.path(), &kernel, files)?;

        let netns = Netns::new("guest")?;
        netns.ip("tuntap add tap0 mode tap")?;
        netns.ip(&format!("link set tap0 address {TAP_MAC} up"))?;
        netns.ip(&format!("address add {}/24 dev tap0", Link::CLIENT_V4))?;
        netns.ip(&format!(
            "address add {}/64 dev tap0 nodad",
            Link::CLIENT_V6
        ))?;

        let mut qemu = netns.command("qemu-system-x86_64");
        qemu.args([
            "-accel",
            "tcg",
            "-m",
            "1024",
            "-nodefaults",
            "-display",
            "none",
            "-no-reboot",
        ])
        .arg("-kernel")
        .arg(kernel.image())
        .args([
            "-initrd",
            "initramfs",
            "-append",
            "console=ttyS0 quiet panic=-1 mitigations=off",
        ])
        .args([
            "-serial",
            "stdio",
            "-serial",
            "unix:shell,server=on,wait=on",
        ])
        .args([
            "-netdev",
            "tap,id=tap,ifname=tap0,script=no,downscript=no",
            "-device",
            NIC,
        ])
        .current_dir(&dir);
        let mut qemu = Process::spawn("QEMU", &mut qemu)?;
        let shell = qemu.wait_ready(|| Ok(UnixStream::connect(dir.path().join("shell"))?))?;
        shell.set_read_timeout(Some(PATIENCE))?;

        let mut guest = Self {
            shell: BufReader::new(shell),
            qemu,
            netns,
            _dir: dir,
        };
        guest.read_result().context("the guest did not boot")?;
        guest.set_up_network()?;
        Ok(guest)
    }

    /// Runs one line in the guest's shell, which keeps its variables, and returns what it printed.
    pub fn run(&mut self, line: &str) -> Result<String> {
        writeln!(self.shell.get_mut(), "{line}")?;
        self.read_result()
            .with_context(|| format!("in the guest: {line}"))
    }

    pub fn client(&self, server: impl Into<IpAddr>) -> Client {
        Client::new((server.into(), 53)).inside(&self.netns)
    }

    fn set_up_network(&mut self) -> Result<()> {
        // Forwarding is for the route check, as are the neighbours.
        self.run("cd /proc/sys/net && echo 0 >ipv6/conf/eth0/accept_dad")?;
        self.run("echo 1 >ipv4/ip_forward && echo 1 >ipv6/conf/all/forwarding && cd /test")?;
        self.run("ip link set lo up && ip link set eth0 up")?;
        self.run(&format!("ip address add {}/24 dev eth0", Link::SERVER_V4))?;
        self.run(&format!("ip address add {}/64 dev eth0", Link::SERVER_V6))?;
        for client in [Link::CLIENT_V4.to_string(), Link::CLIENT_V6.to_string()] {
            self.run(&format!(
                "until ping -c 1 -W 1 {client}; do sleep 0.1; done"
            ))?;
            self.run(&format!("ip route add default via {client}"))?;
        }
        Ok(())
    }

    fn read_result(&mut self) -> Result<String> {
        let mut printed = String::new();
        loop {
            let mut line = String::new();
            if !self
                .shell
                .read_line(&mut line)
                .is_ok_and(|length| length > 0)
            {
                bail!(
                    "no more output after:\n{printed}\nThe console:\n{}",
                    self.qemu.log()
                );
            }
            let Some(status) = line.strip_prefix("@@ ") else {
                printed += &line;
                continue;
            };
            ensure!(status.trim() == "0", "status {status}{printed}");
            return Ok(printed.trim().to_owned());
        }
    }
}

fn write_initramfs(dir: &Path, kernel: &Kernel, files: &[(String, String)]) -> Result<()> {
    let root = dir.join("root");
    let copy = |from: &Path, to: &str| {
        let content = fs::read(from).with_context(|| format!("cannot read {}", from.display()))?;
        replace_file(&root.join(to.trim_start_matches('/')), content)
    };
    let binary = redirector_lab::binary()?;
    copy(binary, "bin/redirector")?;
    let libraries = output(Command::new("ldd").arg(binary))?;
    for library in libraries
        .split_whitespace()
        .filter(|word| word.starts_with('/'))
    {
        copy(Path::new(library), library)?;
    }
    copy(Path::new("/bin/busybox"), "bin/busybox")?;
    for (order, module) in Kernel::VIRTIO_NET.iter().enumerate() {
        copy(&kernel.module(module), &format!("modules/{order}.ko"))?;
    }
    replace_file(&root.join("init"), include_str!("init.sh"))?;
    for (name, content) in files {
        replace_file(&root.join("test").join(name), content)?;
    }
    let pack = "chmod -R +x . && find . | cpio --quiet --create --format=newc >../initramfs";
    output(Command::new("sh").args(["-c", pack]).current_dir(root)).map(drop)
}
