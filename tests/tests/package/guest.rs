//! A QEMU guest that boots a minimal Debian 12, with systemd as its first process.

use std::fs;
use std::io::{BufRead, BufReader, Write};
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use redirector_lab::dns::Client;
use redirector_lab::{Kernel, Link, Netns, Process, output, replace_file, scratch_dir};
use tempfile::TempDir;

/// Emulation is slow.
pub const PATIENCE: Duration = Duration::from_secs(600);
const PACKAGES: &str = "systemd,systemd-sysv,iproute2,ethtool,kmod";
const SHELL: &str = include_str!("shell.sh");
const SHELL_UNIT: &str = "[Unit]\nAfter=basic.target\n[Service]\nExecStart=/bin/sh /shell.sh\n";
/// There is no udev, for which a login on the console would wait.
const BOOT: &str = "root=/dev/nvme0n1 rootwait rw console=ttyS0 quiet panic=-1 mitigations=off \
                    systemd.wants=shell.service systemd.mask=getty.target";
/// Native XDP on virtio needs the guest's receive offloads off.
const DEVICES: &str = "-accel tcg -m 1024 -nodefaults -display none \
    -serial stdio -serial unix:shell,server=on,wait=on \
    -netdev tap,id=tap,ifname=tap0,script=no,downscript=no \
    -device virtio-net-pci,netdev=tap,romfile=,guest_csum=off,guest_tso4=off,guest_tso6=off,guest_ecn=off,guest_ufo=off \
    -drive if=none,id=root,format=raw,snapshot=on,file=root.img -drive if=none,id=files,format=raw,file=files.img \
    -device nvme,serial=1 -device nvme-ns,drive=root,nsid=1 -device nvme-ns,drive=files,nsid=2";

/// It has the IPv4 address of a [`Link`]'s server, and a namespace with no route out has the client's.
pub struct Guest {
    shell: BufReader<UnixStream>,
    qemu: Process,
    netns: Netns,
    _dir: TempDir,
}

impl Guest {
    /// Boots with the files in `/mnt`.
    pub fn boot(files: &[PathBuf]) -> Result<Self> {
        let (kernel, dir) = (Kernel::fetch()?, scratch_dir()?);
        std::os::unix::fs::symlink(root_image()?, dir.path().join("root.img"))?;
        let folder = dir.path().join("files");
        fs::create_dir(&folder)?;
        for file in files {
            fs::copy(file, folder.join(file.file_name().context("no name")?))?;
        }
        for (order, module) in Kernel::VIRTIO_NET.iter().enumerate() {
            fs::copy(kernel.module(module), folder.join(format!("{order}.ko")))?;
        }
        make_image(&folder, &dir.path().join("files.img"))?;

        let netns = Netns::new("systemd")?;
        netns.ip("tuntap add tap0 mode tap")?;
        netns.ip("link set tap0 up")?;
        netns.ip(&format!("address add {}/24 dev tap0", Link::CLIENT_V4))?;
        let mut qemu = netns.command("qemu-system-x86_64");
        qemu.args(DEVICES.split_whitespace())
            .args(["-append", BOOT, "-kernel"])
            .arg(kernel.image())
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
        guest.wait_for_boot()?;
        Ok(guest)
    }

    pub fn reboot(&mut self) -> Result<()> {
        writeln!(
            self.shell.get_mut(),
            "systemctl reboot; sleep infinity; true"
        )?;
        // The shell may yet report that it was stopped, so only the greeting counts.
        while self.read_result().is_ok_and(|(status, _)| status != "0") {}
        self.set_up_network()
    }

    /// Runs one line in a shell, and returns what it printed.
    pub fn run(&mut self, line: &str) -> Result<String> {
        let start = Instant::now();
        writeln!(self.shell.get_mut(), "{line}")?;
        let (status, printed) = self.read_result()?;
        eprintln!("guest$ {line}  [{:.1?}]\n{printed}", start.elapsed());
        ensure!(status == "0", "`{line}` ended with {status}: {printed}");
        Ok(printed)
    }

    pub fn client(&self) -> Client {
        Client::new((Link::SERVER_V4, 53)).inside(&self.netns)
    }

    fn wait_for_boot(&mut self) -> Result<()> {
        self.read_result().context("the guest did not boot")?;
        self.set_up_network()
    }

    fn set_up_network(&mut self) -> Result<()> {
        let address = Link::SERVER_V4;
        self.run(&format!(
            "ip link set eth0 up && ip address add {address}/24 dev eth0"
        ))
        .map(drop)
    }

    fn read_result(&mut self) -> Result<(String, String)> {
        let mut printed = String::new();
        loop {
            let mut line = String::new();
            let is_open = self
                .shell
                .read_line(&mut line)
                .is_ok_and(|length| length > 0);
            ensure!(
                is_open,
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
