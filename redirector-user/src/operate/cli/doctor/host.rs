//! Checks of the kernel, and of what this process may do.

use std::{fs, path::Path};

use nix::{
    sys::statfs::{BPF_FS_MAGIC, statfs},
    unistd::{AccessFlags, access},
};

use super::Finding;

const OLDEST_KERNEL: (u32, u32) = (6, 1);
/// With their bits (capabilities(7)).
const CAPABILITIES: [(&str, u32); 3] =
    [("CAP_BPF", 39), ("CAP_PERFMON", 38), ("CAP_NET_ADMIN", 12)];

pub fn kernel() -> Finding {
    let read = |name| fs::read_to_string(Path::new("/proc/sys").join(name)).ok();
    judge_kernel(
        read("kernel/osrelease").unwrap_or_default().trim(),
        read("kernel/unprivileged_bpf_disabled").is_some(),
        // Only the first network namespace shows this setting.
        read("net/core/bpf_jit_enable").is_some_and(|value| value.trim() == "0"),
    )
}

fn judge_kernel(release: &str, has_bpf: bool, is_jit_off: bool) -> Finding {
    const CHECK: &str = "kernel";
    let mut numbers = release.split(|it: char| !it.is_ascii_digit());
    let mut next = || numbers.next().and_then(|it| it.parse().ok()).unwrap_or(0);
    let linux = format!("Linux {release}");
    if (next(), next()) < OLDEST_KERNEL {
        let fix =
            "boot Linux 6.1 or later, or leave [xdp] interfaces empty to answer from userspace";
        Finding::failure(
            CHECK,
            format!("{linux} is too old for the XDP program"),
            fix,
        )
    } else if !has_bpf {
        let fix = "boot a kernel that has CONFIG_BPF_SYSCALL";
        Finding::failure(CHECK, format!("{linux} cannot load BPF programs"), fix)
    } else if is_jit_off {
        let fix = "sysctl -w net.core.bpf_jit_enable=1";
        Finding::warning(CHECK, format!("{linux} interprets BPF, which is slow"), fix)
    } else {
        Finding::ok(CHECK, linux)
    }
}

pub fn privileges() -> Finding {
    const CHECK: &str = "privileges";
    let status = fs::read_to_string("/proc/self/status").unwrap_or_default();
    let effective = status.lines().find_map(|line| line.strip_prefix("CapEff:"));
    let effective = effective.and_then(|mask| u64::from_str_radix(mask.trim(), 16).ok());
    let missing: Vec<_> = (CAPABILITIES.iter())
        .filter(|(_, bit)| effective.unwrap_or(0) >> bit & 1 == 0)
        .map(|(name, _)| *name)
        .collect();
    if missing.is_empty() {
        return Finding::ok(CHECK, "this user may load and attach XDP");
    }
    Finding::failure(
        CHECK,
        format!("this user lacks {}", missing.join(", ")),
        "run this with sudo; the packaged service is given them, and so must a container be",
    )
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
    use super::{super::Level, *};

    #[test]
    fn releases_are_compared_as_numbers() {
        for (release, has_bpf, is_jit_off, level) in [
            ("6.1.0-40-cloud-amd64", true, false, Level::Ok),
            ("6.12-rc1", true, false, Level::Ok),
            ("10.0.1", true, false, Level::Ok),
            ("5.15.0", true, false, Level::Failure),
            ("6.0.19", true, false, Level::Failure),
            ("", true, false, Level::Failure),
            ("6.6.0", false, false, Level::Failure),
            ("6.6.0", true, true, Level::Warning),
        ] {
            assert_eq!(
                judge_kernel(release, has_bpf, is_jit_off).level,
                level,
                "{release}"
            );
        }
    }
}
