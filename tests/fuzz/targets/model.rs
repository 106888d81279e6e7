#![no_main]

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| cddb::fuzz::model(bytes));
