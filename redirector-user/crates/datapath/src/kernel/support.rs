//! How the running kernel differs from others.

use std::sync::LazyLock;

use aya::Btf;
use aya_obj::btf::BtfKind;

/// Whether a packet can interrupt another's run of the program. If that is unknown, it can.
pub fn is_preemptible() -> bool {
    let says_so = |version: &str| version.contains("PREEMPT_RT") || version.contains("PREEMPT RT");
    nix::sys::utsname::uname().map_or(true, |it| says_so(&it.version().to_string_lossy()))
}

/// The BTF id of `bpf_xdp_pull_data`, which came with Linux 6.18.
pub fn pull_function() -> Option<u32> {
    static ID: LazyLock<Option<u32>> = LazyLock::new(|| {
        // Only compiled programs may call it.
        let jit = std::fs::read_to_string("/proc/sys/net/core/bpf_jit_enable");
        let btf = Btf::from_sys_fs()
            .ok()
            .filter(|_| !jit.is_ok_and(|it| it.trim() == "0"))?;
        btf.id_by_type_name_kind("bpf_xdp_pull_data", BtfKind::Func)
            .ok()
    });
    *ID
}
