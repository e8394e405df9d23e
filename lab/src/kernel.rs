//! Debian's kernel for virtual machines, downloaded and unpacked but not installed.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result};

use crate::cargo::workspace;
use crate::process::output;

const META_PACKAGE: &str = "linux-image-cloud-amd64";

pub struct Kernel {
    /// Has `boot` and `lib/modules`, as the package would install them.
    pub root: PathBuf,
    /// What `uname -r` says.
    pub release: String,
}

impl Kernel {
    /// The modules of a virtio NIC, in the order in which they load.
    pub const VIRTIO_NET: [&str; 8] = [
        "drivers/virtio/virtio_ring",
        "drivers/virtio/virtio",
        "drivers/virtio/virtio_pci_legacy_dev",
        "drivers/virtio/virtio_pci_modern_dev",
        "drivers/virtio/virtio_pci",
        "net/core/failover",
        "drivers/net/net_failover",
        "drivers/net/virtio_net",
    ];

    /// Downloads it on first use, and keeps it in `target/guest-kernel`.
    pub fn fetch() -> Result<Self> {
        let root = workspace().join("target/guest-kernel");
        if !root.exists() {
            download(&root)?;
        }
        let release = fs::read_dir(root.join("lib/modules"))?
            .next()
            .context("no modules")??;
        Ok(Self {
            root,
            release: release.file_name().display().to_string(),
        })
    }

    pub fn image(&self) -> PathBuf {
        self.root.join(format!("boot/vmlinuz-{}", self.release))
    }

    /// The file of a module such as `drivers/net/virtio_net`.
    pub fn module(&self, name: &str) -> PathBuf {
        self.root
            .join(format!("lib/modules/{}/kernel/{name}.ko", self.release))
    }
}

fn download(root: &Path) -> Result<()> {
    let depends = output(Command::new("apt-cache").args(["depends", META_PACKAGE]))?;
    let package = depends
        .lines()
        .find_map(|line| line.trim().strip_prefix("Depends: "));
    let package = package.with_context(|| format!("apt does not know {META_PACKAGE}"))?;
    eprintln!("Downloading {package} for the guest, without installing it");

    let target = root
        .parent()
        .context("the kernel's folder is inside another")?;
    fs::create_dir_all(target)?;
    let work = tempfile::tempdir_in(target)?;
    output(
        Command::new("apt-get")
            .args(["download", package])
            .current_dir(&work),
    )?;
    let archive = fs::read_dir(&work)?
        .next()
        .context("apt downloaded nothing")??
        .path();
    let unpacked = work.path().join("root");
    output(
        Command::new("dpkg-deb")
            .arg("--extract")
            .arg(archive)
            .arg(&unpacked),
    )?;
    // Another test may have been quicker.
    match fs::rename(unpacked, root) {
        Err(error) if !root.exists() => Err(error.into()),
        _ => Ok(()),
    }
}
