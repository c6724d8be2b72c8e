//! Kafka client settings, and the choice of partition for a portfolio.

use rdkafka::config::RDKafkaLogLevel;
use rdkafka::{ClientConfig, ClientContext, client::DefaultClientContext};

use crate::config::{Kafka, Partitioner};

/// The context of a client that is no consumer. All clients get the user's properties, so it does not pass on
/// librdkafka's warning that some of them are for consumers.
#[derive(Default)]
pub struct Tolerant;

impl ClientContext for Tolerant {
    fn log(&self, level: RDKafkaLogLevel, facility: &str, message: &str) {
        if !(facility == "CONFWARN" && message.contains("is a consumer property")) {
            DefaultClientContext.log(level, facility, message);
        }
    }
}

/// `defaults` yield to the user's properties, and `fixed` do not.
fn settings(kafka: &Kafka, defaults: &[(&str, &str)], fixed: &[(&str, &str)]) -> ClientConfig {
    let mut config = ClientConfig::new();
    config.set("client.id", "ruinwatch").set("allow.auto.create.topics", "false");
    let users = kafka.properties.0.iter().map(|(key, value)| (key.as_str(), value.as_str()));
    for (key, value) in defaults.iter().copied().chain(users).chain(fixed.iter().copied()) {
        config.set(key, value);
    }
    config.set("bootstrap.servers", &kafka.brokers);
    config
}

pub fn admin(kafka: &Kafka) -> ClientConfig {
    settings(kafka, &[], &[])
}

pub fn consumer(kafka: &Kafka) -> ClientConfig {
    let defaults = [
        // Bounds the memory that prefetching takes on a backlog.
        ("queued.max.messages.kbytes", "16384"),
        ("fetch.queue.backoff.ms", "20"),
        ("session.timeout.ms", "10000"),
        ("heartbeat.interval.ms", "1000"),
    ];
    let fixed = [
        ("group.id", kafka.group.as_str()),
        ("group.protocol", "classic"),
        ("partition.assignment.strategy", "cooperative-sticky"),
        ("enable.auto.commit", "false"),
        ("enable.auto.offset.store", "false"),
        // Skipping to another offset would lose events without a word.
        ("auto.offset.reset", "error"),
        ("isolation.level", "read_committed"),
        ("enable.partition.eof", "true"),
        ("statistics.interval.ms", "1000"),
    ];
    settings(kafka, &defaults, &fixed)
}

/// A producer that keeps order and retries for `timeout_ms`, or for ever if that is 0.
pub fn producer(kafka: &Kafka, timeout_ms: u32) -> ClientConfig {
    let partitioner = match kafka.partitioner {
        Partitioner::Murmur2 => "murmur2_random",
        Partitioner::Crc32 => "consistent_random",
    };
    let timeout_ms = timeout_ms.to_string();
    let fixed =
        [("enable.idempotence", "true"), ("partitioner", partitioner), ("message.timeout.ms", &timeout_ms)];
    settings(kafka, &[("queue.buffering.max.kbytes", "65536")], &fixed)
}

/// The partition to which a producer sends events keyed by `portfolio`.
pub fn home(partitioner: Partitioner, portfolio: &str, partitions: i32) -> i32 {
    let hash = match partitioner {
        Partitioner::Murmur2 => murmur2::murmur2(portfolio.as_bytes(), murmur2::KAFKA_SEED) & 0x7fff_ffff,
        Partitioner::Crc32 => crc32fast::hash(portfolio.as_bytes()),
    };
    (hash % partitions.max(1) as u32) as i32
}
