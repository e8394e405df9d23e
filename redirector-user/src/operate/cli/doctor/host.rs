//! Checks of the kernel, and of what this process may do.

use std::{fs, path::Path};

use nix::{
    sys::statfs::{BPF_FS_MAGIC, statfs},
    unistd::{AccessFlags, access},
};

use super::finding::Finding;

/// With their bits (capabilities(7)).
const CAPABILITIES: [(&str, u32); 3] =
    [("CAP_BPF", 39), ("CAP_PERFMON", 38), ("CAP_NET_ADMIN", 12)];

/// What became of loading the program.
enum Trial {
    Loaded,
    Refused(String),
    NoBpf,
    /// The refusal says nothing of the kernel.
    Unprivileged,
}

pub fn kernel() -> Finding {
    let read = |name| fs::read_to_string(Path::new("/proc/sys").join(name)).ok();
    let trial = match redirector_datapath::load_on_trial() {
        Ok(()) => Trial::Loaded,
        Err(_) if read("kernel/unprivileged_bpf_disabled").is_none() => Trial::NoBpf,
        Err(_) if !missing_capabilities().is_empty() => Trial::Unprivileged,
        Err(cause) => Trial::Refused(format!("{cause:#}")),
    };
    judge_kernel(
        read("kernel/osrelease").unwrap_or_default().trim(),
        trial,
        // Only the first network namespace shows this setting.
        read("net/core/bpf_jit_enable").is_some_and(|value| value.trim() == "0"),
    )
}

fn judge_kernel(release: &str, trial: Trial, is_jit_off: bool) -> Finding {
    const CHECK: &str = "kernel";
    let linux = format!("Linux {release}");
    match trial {
        Trial::Refused(cause) => Finding::failure(
            CHECK,
            format!("{linux} does not load the XDP program: {cause}"),
            "boot Linux 6.1 or later, allow bpf(2) in a container, or leave [xdp] interfaces empty to answer from userspace",
        ),
        Trial::NoBpf => {
            let fix = "boot a kernel that has CONFIG_BPF_SYSCALL";
            Finding::failure(CHECK, format!("{linux} cannot load BPF programs"), fix)
        }
        Trial::Unprivileged => {
            let message = format!("this user cannot try the XDP program on {linux}");
            Finding::warning(CHECK, message, "run this with sudo")
        }
        Trial::Loaded if is_jit_off => {
            let fix = "sysctl -w net.core.bpf_jit_enable=1";
            Finding::warning(CHECK, format!("{linux} interprets BPF, which is slow"), fix)
        }
        Trial::Loaded => Finding::ok(CHECK, format!("{linux} loads the XDP program")),
    }
}

pub fn privileges() -> Finding {
    const CHECK: &str = "privileges";
    let missing = missing_capabilities();
    if missing.is_empty() {
        return Finding::ok(CHECK, "this user may load and attach XDP");
    }
    Finding::failure(
        CHECK,
        format!("this user lacks {}", missing.join(", ")),
        "run this with sudo; the packaged service is given them, and so must a container be",
    )
}

fn missing_capabilities() -> Vec<&'static str> {
    let status = fs::read_to_string("/proc/self/status").unwrap_or_default();
    let effective = status.lines().find_map(|line| line.strip_prefix("CapEff:"));
    let effective = effective.and_then(|mask| u64::from_str_radix(mask.trim(), 16).ok());
    (CAPABILITIES.iter())
        .filter(|(_, bit)| effective.unwrap_or(0) >> bit & 1 == 0)
        .map(|(name, _)| *name)
        .collect()
}

pub fn bpffs(pin_dir: &Path) -> Finding {
    const CHECK: &str = "bpffs";
    let shown = pin_dir.display();
    let unpinned = "so XDP would stop whenever the agent does";
    let nearest = pin_dir
        .ancestors()
        .find_map(|it| Some((it, statfs(it).ok()?)));
    match nearest.filter(|(_, found)| found.filesystem_type() == BPF_FS_MAGIC) {
        None => Finding::warning(
            CHECK,
            format!("{shown} is not on a bpffs, {unpinned}"),
            "mount -t bpf bpf /sys/fs/bpf, or set [xdp] pin-dir to a folder on another bpffs",
        ),
        Some((folder, _)) if access(folder, AccessFlags::W_OK | AccessFlags::X_OK).is_err() => {
            Finding::warning(
                CHECK,
                format!("this user cannot write {shown}, {unpinned}"),
                "run this with sudo, or give the agent's user the folder, as the packaged service does",
            )
        }
        Some(_) => Finding::ok(
            CHECK,
            format!("{shown} keeps XDP answering through restarts"),
        ),
    }
}

#[cfg(test)]
mod tests {
    use super::{super::finding::Level, *};

    #[test]
    fn the_trial_decides_and_not_the_release() {
        let refused = || Trial::Refused("unknown func".into());
        for (release, trial, is_jit_off, level) in [
            ("6.1.0-40-cloud-amd64", Trial::Loaded, false, Level::Ok),
            ("5.14.0-503.el9.x86_64", Trial::Loaded, false, Level::Ok),
            ("", Trial::Loaded, false, Level::Ok),
            ("5.15.0", refused(), false, Level::Failure),
            ("6.12-rc1", refused(), false, Level::Failure),
            ("6.6.0", Trial::NoBpf, false, Level::Failure),
            ("6.6.0", Trial::Unprivileged, false, Level::Warning),
            ("6.6.0", Trial::Loaded, true, Level::Warning),
        ] {
            let found = judge_kernel(release, trial, is_jit_off);
            assert_eq!(found.level, level, "{release}");
        }
    }
}
