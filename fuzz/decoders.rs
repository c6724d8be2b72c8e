//! The fuzz target for the event and state decoders. `scripts/fuzz` builds and runs it.

#![no_main]

libfuzzer_sys::fuzz_target!(|data: &[u8]| ruinwatch::fuzz_decoders(data));
