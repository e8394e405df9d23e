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
