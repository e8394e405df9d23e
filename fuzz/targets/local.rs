#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    redirector_user::fuzz::local(input);
});
