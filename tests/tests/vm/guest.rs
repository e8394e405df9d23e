//! A QEMU guest that runs from an initramfs, with its tap devices in a namespace of their own.

use std::fs;
use std::net::IpAddr;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result, ensure};
use redirector_lab::dns::Client;
use redirector_lab::{Build, Kernel, Machine, Netns, Qemu, output, replace_file, scratch_dir};

/// BusyBox has the rest. Its shell prefers its own `ip`, so `init.sh` has a function for this one.
const TOOLS: [&str; 4] = [
    "/bin/ip",
    "/sbin/ethtool",
    "/usr/bin/chrt",
    "/usr/bin/socat",
];

/// What a guest is made of.
pub struct Plan {
    pub build: Build,
    pub qemu: Qemu,
    /// The virtio NIC `ethN` leads to `tapN`. They have the addresses of [`addresses`].
    pub taps: u8,
    /// More options for QEMU.
    pub devices: String,
    pub modules: &'static [&'static str],
    /// For `/test`, where the shell starts.
    pub files: Vec<(String, Vec<u8>)>,
}

impl Plan {
    pub fn new(build: Build) -> Self {
        Self {
            build,
            qemu: Qemu::INSTALLED,
            taps: 1,
            devices: String::new(),
            modules: &[],
            files: Vec::new(),
        }
    }

    pub fn file(&mut self, name: &str, content: impl Into<Vec<u8>>) {
        self.files.push((name.to_owned(), content.into()));
    }
}

pub const GUEST: u8 = 53;
pub const HOST: u8 = 2;

/// The IPv4 and the IPv6 address of [`GUEST`] or [`HOST`] on a tap's link.
pub fn addresses(tap: u8, end: u8) -> [String; 2] {
    let v4 = ["192.0.2", "198.51.100"][usize::from(tap)];
    [format!("{v4}.{end}"), format!("2001:db8:0:{tap}::{end}")]
}

pub struct Guest {
    machine: Machine,
    pub netns: Netns,
    /// What `uname -r` says.
    pub release: String,
}

impl Guest {
    /// Boots with `redirector` on the path. The default routes lead to `tap0`.
    pub fn boot(plan: &Plan) -> Result<Self> {
        let (kernel, dir) = (Kernel::fetch(plan.build)?, scratch_dir()?);
        write_initramfs(dir.path(), &kernel, plan)?;

        let netns = Netns::new("guest")?;
        let mut options = "-machine q35 -m 1536 -no-reboot -initrd initramfs".to_owned();
        for tap in 0..plan.taps {
            let [v4, v6] = addresses(tap, HOST);
            netns.sh(&format!(
                "ip tuntap add tap{tap} mode tap; ip link set tap{tap} up
                 ip address add {v4}/24 dev tap{tap}; ip address add {v6}/64 dev tap{tap} nodad"
            ))?;
            options += &format!(
                " -netdev tap,id=tap{tap},ifname=tap{tap},script=no,downscript=no \
                 -device {},netdev=tap{tap}",
                Qemu::VIRTIO_NET
            );
        }
        options = format!("{options} {}", plan.devices);
        let mut guest = Self {
            machine: plan.qemu.boot(&netns, dir, &options, (&kernel, ""))?,
            netns,
            release: kernel.release,
        };
        let release = guest.run("uname -r")?;
        ensure!(release == guest.release, "the guest runs {release}");
        guest.set_up_network(plan.taps)?;
        Ok(guest)
    }

    /// Runs one line in the guest's shell, which keeps its variables, and returns what it printed.
    pub fn run(&mut self, line: &str) -> Result<String> {
        self.machine.run(line)
    }

    /// Asks port 53 of an address from the taps' namespace.
    pub fn client(&self, server: &str) -> Client {
        let server: IpAddr = server.parse().expect("an address");
        Client::new((server, 53)).inside(&self.netns)
    }

    fn set_up_network(&mut self, taps: u8) -> Result<()> {
        // Forwarding is for the route check.
        self.run("sysctl -w net.ipv4.ip_forward=1 net.ipv6.conf.all.forwarding=1")?;
        self.run("echo 0 | tee /proc/sys/net/ipv6/conf/*/accept_dad && ip link set lo up")?;
        for tap in 0..taps {
            let [v4, v6] = addresses(tap, GUEST);
            self.run(&format!(
                "ip link set eth{tap} up && ip address add {v4}/24 dev eth{tap} && \
                 ip address add {v6}/64 dev eth{tap}"
            ))?;
            for host in addresses(tap, HOST) {
                self.run(&format!("reach {host}"))?;
            }
        }
        for host in addresses(0, HOST) {
            self.run(&format!("ip route add default via {host}"))?;
        }
        Ok(())
    }
}

fn write_initramfs(dir: &Path, kernel: &Kernel, plan: &Plan) -> Result<()> {
    let root = dir.join("root");
    let copy = |from: &Path, to: &Path| {
        let content = fs::read(from).with_context(|| format!("cannot read {}", from.display()))?;
        replace_file(&root.join(to), content)
    };
    let mut programs = TOOLS.map(PathBuf::from).to_vec();
    programs.push(redirector_lab::binary()?.to_owned());
    let libraries = output(Command::new("ldd").args(&programs))?;
    // A line that is not indented names a program.
    let libraries = libraries.lines().filter(|line| line.starts_with('\t'));
    for word in libraries.flat_map(str::split_whitespace) {
        if let Some(inside) = word.strip_prefix('/') {
            copy(Path::new(word), Path::new(inside))?;
        }
    }
    for tool in TOOLS.map(Path::new) {
        let name = tool.file_name().context("no name")?;
        copy(tool, &Path::new("sbin").join(name))?;
    }
    copy(redirector_lab::binary()?, Path::new("bin/redirector"))?;
    copy(Path::new("/bin/busybox"), Path::new("bin/busybox"))?;
    let modules = [&["virtio_pci", "virtio_net"], plan.modules].concat();
    kernel.copy_modules(&modules, &root.join("modules"))?;
    replace_file(&root.join("init"), include_str!("init.sh"))?;
    for (name, content) in &plan.files {
        replace_file(&root.join("test").join(name), content)?;
    }
    let pack = "chmod -R +x . && find . | cpio --quiet --create --format=newc >../initramfs";
    output(Command::new("sh").args(["-c", pack]).current_dir(&root))?;
    Ok(fs::remove_dir_all(root)?)
}
