#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| esubd_fuzz::grant(input));
