//! ruinwatch, a streaming monitor of ruin probability and required capital.
//!
//! The product is the `ruinwatch` command: see the README. The library exposes only its entry point.

#![forbid(unsafe_code)]

#[cfg(feature = "bench")]
mod bench;
mod cli;
mod config;
mod fit;
mod import;
mod input;
mod model;
mod monitor;
mod numeric;
mod ruin;
mod service;
mod simulate;
mod store;
mod text;

pub use cli::main;
#[cfg(feature = "fuzz")]
#[doc(hidden)]
pub use monitor::fuzz::decoders as fuzz_decoders;
