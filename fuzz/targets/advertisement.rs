#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    redirector_user::fuzz::advertisement(input);
});

libfuzzer_sys::fuzz_mutator!(|data: &mut [u8], size: usize, max_size: usize, seed: u32| {
    redirector_fuzz::mutate(data, size, max_size, seed)
});
