//! Ways to keep the compiler from making code that the verifier cannot follow.

/// Hides a value from the compiler, which then cannot drop a later mask or bounds check as
/// redundant, nor compute the value again in a register that the verifier knows less about.
#[inline(always)]
pub fn opaque(
    #[allow(unused_mut, reason = "only BPF has the assembly")] mut value: usize,
) -> usize {
    #[cfg(target_arch = "bpf")]
    // SAFETY: the move changes nothing, and the x86 JIT drops it. Empty assembly would give two
    // lines one instruction in the BTF, which the kernel refuses.
    unsafe {
        core::arch::asm!("{0} = {0}", inout(reg) value, options(nomem, nostack));
    }
    value
}

/// One move, where the compiler would shift twice.
#[inline(always)]
pub fn low_half(word: u64) -> u32 {
    #[allow(unused_mut, reason = "only BPF has the assembly")]
    let mut half = word as u32;
    #[cfg(target_arch = "bpf")]
    // SAFETY: the move changes nothing.
    unsafe {
        core::arch::asm!("{0} = {0}", inout(wreg) half, options(pure, nomem, nostack));
    }
    half
}

/// Makes the next stage read its input from memory, not from registers.
///
/// The verifier tracks registers but not map memory. Without this it would walk each later stage
/// once for every framing, name length and set of options, and exceed its million instructions.
#[inline(always)]
pub fn end_stage<T>(
    #[allow(unused_variables, reason = "only BPF has the assembly")] state: &mut T,
) {
    #[cfg(target_arch = "bpf")]
    // SAFETY: the jump changes nothing. The verifier merges states at it, and then removes it.
    unsafe {
        core::arch::asm!("goto +0 /* {0} */", in(reg) core::ptr::from_mut(state), options(nostack));
    }
}

/// An outcome for a path that few packets take. Without the assembly, the compiler would load the
/// outcome before each test, and not behind it.
macro_rules! rare {
    ($outcome:ident) => {{
        use redirector_common::outcome::Outcome;
        $crate::verifier::set_apart::<{ Outcome::$outcome as u32 }>();
        Outcome::$outcome
    }};
}

pub(crate) use rare;

/// Paths with different tags are not merged.
#[inline(always)]
pub fn set_apart<const TAG: u32>() {
    core::hint::cold_path();
    #[cfg(target_arch = "bpf")]
    // SAFETY: the jump changes nothing, and the verifier removes it.
    unsafe {
        core::arch::asm!("goto +0 /* {0} */", const TAG, options(nomem, nostack));
    }
}
