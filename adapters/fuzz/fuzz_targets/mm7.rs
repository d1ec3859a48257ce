//! MM7 requests and answers.
#![no_main]

libfuzzer_sys::fuzz_target!(|data: &[u8]| mmbridge_fuzz::exchange(&mmbridge_adapters::Mm7::default(), data));
