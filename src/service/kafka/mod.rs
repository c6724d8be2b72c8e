//! Everything that talks to Kafka.

mod clients;
pub mod group;
mod headers;
mod publish;
mod tenure;
mod topics;
mod transactions;
mod wire;

pub use clients::home;
pub use publish::Publisher;
pub use topics::{prepare, prepare_events_topic};
