#![no_main]

libfuzzer_sys::fuzz_target!(init: disco_fuzz::limit_allocation(), |data: &[u8]| {
    disco_fuzz_harness::cursor::decode(data);
});
