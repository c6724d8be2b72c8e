//! Kafka client settings, and the choice of partition for a portfolio.

use std::sync::Mutex;

use anyhow::{Result, anyhow};
use rdkafka::config::{FromClientConfigAndContext, RDKafkaLogLevel};
use rdkafka::error::{KafkaError, RDKafkaErrorCode as Code};
use rdkafka::producer::{DeliveryResult, ProducerContext};
use rdkafka::{ClientConfig, ClientContext, Message, client::DefaultClientContext};
use tracing::debug;

use crate::config::{Kafka, Partitioner};
use crate::service::board::lock;

/// How long a dead owner's open transaction can hold readers up, if nobody takes over.
pub const TRANSACTION_TIMEOUT_MS: u32 = 30_000;
/// The largest assessment, which the topic is created to allow.
pub const MAX_RECORD_BYTES: &str = "16777216";

/// Errors that trying again cannot cure.
pub const REFUSALS: [Code; 11] = [
    Code::TopicAuthorizationFailed,
    Code::GroupAuthorizationFailed,
    Code::ClusterAuthorizationFailed,
    Code::TransactionalIdAuthorizationFailed,
    Code::MessageSizeTooLarge,
    Code::MessageBatchTooLarge,
    Code::InvalidRecord,
    Code::InvalidTransactionTimeout,
    Code::PolicyViolation,
    Code::UnsupportedFeature,
    Code::UnsupportedVersion,
];

/// The context of a client that is no consumer. It keeps the errors that no call returns.
#[derive(Default)]
pub struct Witness {
    /// Why a connection last failed.
    pub connection: Mutex<Option<(Option<Code>, String)>>,
    /// The first record that was not delivered: the error and the topic.
    pub delivery: Mutex<Option<(KafkaError, String)>>,
}

/// All clients get the user's properties, so this drops librdkafka's warning that some are for the other kind.
pub fn log(level: RDKafkaLogLevel, facility: &str, message: &str) {
    if !(facility == "CONFWARN" && message.contains("will be ignored by this")) {
        DefaultClientContext.log(level, facility, message);
    }
}

impl ClientContext for Witness {
    fn log(&self, level: RDKafkaLogLevel, facility: &str, message: &str) {
        log(level, facility, message);
    }

    /// librdkafka has logged the cause already.
    fn error(&self, error: KafkaError, reason: &str) {
        debug!(%error, reason, "client event");
        if error.rdkafka_error_code() != Some(Code::AllBrokersDown) {
            *lock(&self.connection) = Some((error.rdkafka_error_code(), reason.to_owned()));
        }
    }
}

impl ProducerContext for Witness {
    type DeliveryOpaque = ();

    fn delivery(&self, result: &DeliveryResult<'_>, (): ()) {
        if let Err((error, message)) = result {
            lock(&self.delivery).get_or_insert_with(|| (error.clone(), message.topic().to_owned()));
        }
    }
}

/// The settings of one kind of client. `defaults` yield to the user's properties, and `fixed` do not.
pub struct Settings<'a> {
    kafka: &'a Kafka,
    defaults: Vec<(&'static str, &'static str)>,
    fixed: Vec<(&'static str, String)>,
}

impl<'a> Settings<'a> {
    pub fn plain(kafka: &'a Kafka) -> Self {
        let defaults = vec![
            ("client.id", "ruinwatch"),
            ("reconnect.backoff.max.ms", "2000"),
            ("socket.keepalive.enable", "true"),
        ];
        Self { kafka, defaults, fixed: Vec::new() }
            .with(&[], &[("bootstrap.servers", &kafka.brokers), ("allow.auto.create.topics", "false")])
    }

    fn with(mut self, defaults: &[(&'static str, &'static str)], fixed: &[(&'static str, &str)]) -> Self {
        self.defaults.extend(defaults);
        self.fixed.extend(fixed.iter().map(|(key, value)| (*key, (*value).to_owned())));
        self
    }

    fn consumer(kafka: &'a Kafka) -> Self {
        let fixed = [
            ("group.id", kafka.group.as_str()),
            ("group.protocol", "classic"),
            ("enable.auto.commit", "false"),
            ("enable.auto.offset.store", "false"),
            ("statistics.interval.ms", "1000"),
        ];
        Self::plain(kafka).with(&[], &fixed)
    }

    /// A consumer that only keeps the membership of the group.
    pub fn member(kafka: &'a Kafka) -> Self {
        let fixed = [
            ("partition.assignment.strategy", "cooperative-sticky"),
            ("auto.offset.reset", "latest"),
            // Asking for the group's offset must not wait for a dead owner's transaction.
            ("isolation.level", "read_uncommitted"),
        ];
        Self::consumer(kafka)
            .with(&[("session.timeout.ms", "10000"), ("heartbeat.interval.ms", "500")], &fixed)
    }

    /// A consumer of one partition, outside the group.
    pub fn reader(kafka: &'a Kafka) -> Self {
        // The first bounds the memory that prefetching takes on a backlog.
        let defaults = [
            ("queued.max.messages.kbytes", "2048"),
            ("fetch.queue.backoff.ms", "10"),
            ("fetch.wait.max.ms", "100"),
        ];
        let fixed = [
            // Skipping to another offset would lose events without a word.
            ("auto.offset.reset", "error"),
            ("isolation.level", "read_committed"),
            ("enable.partition.eof", "true"),
            ("group.instance.id", ""),
        ];
        Self::consumer(kafka).with(&defaults, &fixed)
    }

    /// A producer that keeps order and retries for `timeout_ms`, or for ever if that is 0.
    pub fn producer(kafka: &'a Kafka, timeout_ms: u32) -> Self {
        let partitioner = match kafka.partitioner {
            Partitioner::Murmur2 => "murmur2_random",
            Partitioner::Crc32 => "consistent_random",
        };
        let fixed = [
            ("enable.idempotence", "true"),
            ("partitioner", partitioner),
            ("message.timeout.ms", &timeout_ms.to_string()),
        ];
        Self::plain(kafka).with(&[("queue.buffering.max.kbytes", "65536")], &fixed)
    }

    /// The producer of a partition's owner. Every owner has the same id, which is how a new one fences the old.
    pub fn writer(kafka: &'a Kafka, partition: i32) -> Self {
        let id = format!("{}.{}.{partition}", kafka.group, kafka.topics.state);
        let defaults = [
            ("compression.type", "lz4"),
            ("linger.ms", "2"),
            ("retry.backoff.ms", "20"),
            ("message.max.bytes", MAX_RECORD_BYTES),
        ];
        let fixed = [
            ("transactional.id", id.as_str()),
            ("transaction.timeout.ms", &TRANSACTION_TIMEOUT_MS.to_string()),
        ];
        Self::producer(kafka, TRANSACTION_TIMEOUT_MS).with(&defaults, &fixed)
    }

    /// Secrets are read now, so a new client has the latest. An empty value leaves a property unset.
    pub fn create<C: ClientContext, T: FromClientConfigAndContext<C>>(self, context: C) -> Result<T> {
        let (mut config, Kafka { properties, security, .. }) = (ClientConfig::new(), self.kafka);
        self.defaults.into_iter().for_each(|(key, value)| _ = config.set(key, value));
        properties.0.iter().for_each(|(key, value)| _ = config.set(key, value));
        for (key, secret) in &security.secrets {
            config.set(*key, secret.reveal().map_err(anyhow::Error::msg)?);
        }
        for (key, value) in security.settings.iter().chain(&self.fixed) {
            if value.is_empty() {
                config.remove(key)
            } else {
                config.set(*key, value)
            };
        }
        config.create_with_context(context).map_err(|error| match error {
            // The error's own text would quote the value.
            KafkaError::ClientConfig(_, _, key, _) => anyhow!("librdkafka refuses the value of {key}"),
            error => anyhow!("cannot create a Kafka client: {error}"),
        })
    }
}

/// The partition to which a producer sends events keyed by `portfolio`.
pub fn home(partitioner: Partitioner, portfolio: &str, partitions: i32) -> i32 {
    let hash = match partitioner {
        Partitioner::Murmur2 => murmur2::murmur2(portfolio.as_bytes(), murmur2::KAFKA_SEED) & 0x7fff_ffff,
        Partitioner::Crc32 => crc32fast::hash(portfolio.as_bytes()),
    };
    (hash % partitions.max(1) as u32) as i32
}
