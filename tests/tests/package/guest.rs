//! A QEMU guest that boots a minimal Debian 12, with systemd as its first process.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use redirector_lab::dns::Client;
use redirector_lab::{
    Build, Kernel, Link, Machine, Netns, Qemu, output, replace_file, scratch_dir,
};

pub const PATIENCE: Duration = Machine::PATIENCE;
const PACKAGES: &str = "systemd,systemd-sysv,iproute2,ethtool,kmod";
const SHELL: &str = include_str!("shell.sh");
const SHELL_UNIT: &str = "[Unit]\nAfter=basic.target\n[Service]\nExecStart=/bin/sh /shell.sh\n";
/// There is no udev, for which a login on the console would wait.
const BOOT: &str =
    "root=/dev/nvme0n1 rootwait rw systemd.wants=shell.service systemd.mask=getty.target";
const DEVICES: &str = "-m 1024 -netdev tap,id=tap,ifname=tap0,script=no,downscript=no \
    -drive if=none,id=root,format=raw,snapshot=on,file=root.img -drive if=none,id=files,format=raw,file=files.img \
    -device nvme,serial=1 -device nvme-ns,drive=root,nsid=1 -device nvme-ns,drive=files,nsid=2";

/// It has the IPv4 address of a [`Link`]'s server, and a namespace with no route out has the client's.
pub struct Guest {
    machine: Machine,
    netns: Netns,
}

impl Guest {
    /// Boots with the files in `/mnt`.
    pub fn boot(files: &[PathBuf]) -> Result<Self> {
        let (kernel, dir) = (Kernel::fetch(Build::CLOUD)?, scratch_dir()?);
        std::os::unix::fs::symlink(root_image()?, dir.path().join("root.img"))?;
        let folder = dir.path().join("files");
        fs::create_dir(&folder)?;
        for file in files {
            fs::copy(file, folder.join(file.file_name().context("no name")?))?;
        }
        kernel.copy_modules(&["virtio_pci", "virtio_net"], &folder)?;
        make_image(&folder, &dir.path().join("files.img"))?;

        let netns = Netns::new("systemd")?;
        netns.ip("tuntap add tap0 mode tap")?;
        netns.ip("link set tap0 up")?;
        netns.ip(&format!("address add {}/24 dev tap0", Link::CLIENT_V4))?;
        let options = format!("{DEVICES} -device {},netdev=tap", Qemu::VIRTIO_NET);
        let machine = Qemu::INSTALLED.boot(&netns, dir, &options, (&kernel, BOOT))?;
        let mut guest = Self { machine, netns };
        guest.set_up_network()?;
        Ok(guest)
    }

    pub fn reboot(&mut self) -> Result<()> {
        let machine = &mut self.machine;
        machine.send("systemctl reboot; sleep infinity; true")?;
        // The shell may yet report that it was stopped, so only the greeting counts.
        while machine.read_result().is_ok_and(|(status, _)| status != "0") {}
        self.set_up_network()
    }

    /// Runs one line in a shell, and returns what it printed.
    pub fn run(&mut self, line: &str) -> Result<String> {
        let start = Instant::now();
        let printed = self.machine.run(line)?;
        eprintln!("guest$ {line}  [{:.1?}]\n{printed}", start.elapsed());
        Ok(printed)
    }

    pub fn client(&self) -> Client {
        Client::new((Link::SERVER_V4, 53)).inside(&self.netns)
    }

    fn set_up_network(&mut self) -> Result<()> {
        let address = Link::SERVER_V4;
        self.run(&format!(
            "ip link set eth0 up && ip address add {address}/24 dev eth0"
        ))
        .map(drop)
    }
}

/// Made on first use from Debian's packages, and kept in `target/tmp`. The guest does not change it.
fn root_image() -> Result<PathBuf> {
    let mut recipe = flate2::Crc::new();
    recipe.update([PACKAGES, SHELL, SHELL_UNIT].concat().as_bytes());
    let cache = Path::new(env!("CARGO_TARGET_TMPDIR"));
    let image = cache.join(format!("debian-{:08x}.img", recipe.sum()));
    if image.exists() {
        return Ok(image);
    }
    let work = scratch_dir()?;
    let root = work.path().join("root");
    // In a mount namespace of its own, so that its mounts cannot outlive it.
    let mut bootstrap = Command::new("unshare");
    bootstrap.args([
        "--mount",
        "mmdebstrap",
        "--variant=essential",
        "--include",
        PACKAGES,
        "bookworm",
    ]);
    output(bootstrap.arg(&root))?;
    replace_file(&root.join("shell.sh"), SHELL)?;
    replace_file(&root.join("etc/systemd/system/shell.service"), SHELL_UNIT)?;
    replace_file(&root.join("etc/hostname"), "guest\n")?;
    // On a first boot, which an empty file marks as over, systemd would enable every unit.
    replace_file(&root.join("etc/machine-id"), "")?;

    let made = tempfile::NamedTempFile::new_in(cache)?;
    make_image(&root, made.path())?;
    made.persist(&image)?;
    Ok(image)
}

fn make_image(folder: &Path, image: &Path) -> Result<()> {
    let mut make = Command::new("mke2fs");
    make.args(["-qF", "-t", "ext4", "-O", "^has_journal", "-d"]);
    output(make.arg(folder).arg(image).arg("1G")).map(drop)
}
