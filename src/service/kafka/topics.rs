//! Creates the topics that are missing, and checks the settings that the guarantees depend on.

use std::cell::Cell;
use std::collections::HashMap;
use std::time::Duration;

use anyhow::{anyhow, ensure};
use rdkafka::admin::{AdminClient, AdminOptions, NewTopic, ResourceSpecifier, TopicReplication};
use rdkafka::error::{KafkaError, RDKafkaErrorCode as Code};
use rdkafka::producer::{BaseProducer, Producer};
use tracing::{info, warn};

use super::clients::{MAX_RECORD_BYTES, Settings, Witness};
use crate::config::Kafka;
use crate::service::board::lock;

const PATIENCE: Duration = Duration::from_secs(5);
const HOUR_MS: i64 = 3_600_000;
/// Small segments let compaction keep up, which keeps a restore short.
const STATE_SETTINGS: [(&str, &str); 4] = [
    ("cleanup.policy", "compact"),
    ("segment.bytes", "33554432"),
    ("segment.ms", "3600000"),
    ("min.compaction.lag.ms", "0"),
];

#[derive(Debug, thiserror::Error)]
pub enum Unprepared {
    /// Trying again may help.
    #[error("cannot reach Kafka at {0}: {1}")]
    Unreachable(String, String),
    #[error(transparent)]
    Refused(#[from] anyhow::Error),
}

struct Admin<'a> {
    kafka: &'a Kafka,
    client: AdminClient<Witness>,
    /// Unlike the admin client, this one tells why it cannot connect.
    probe: BaseProducer<Witness>,
    runtime: tokio::runtime::Runtime,
    /// Whether the cluster has left a request for settings unanswered, so that asking again would only waste time.
    mute: Cell<bool>,
}

/// Makes every topic ready, and gives the number of partitions of the events topic.
pub fn prepare(kafka: &Kafka) -> Result<i32, Unprepared> {
    let (admin, topics) = (Admin::new(kafka)?, &kafka.topics);
    let partitions = admin.events_topic()?;
    admin.check_events()?;
    admin.check_state(partitions, admin.ensure(&topics.state, partitions, &STATE_SETTINGS)?)?;
    admin.ensure(&topics.alerts, kafka.partitions, &[])?;
    admin.ensure(&topics.assessments, kafka.partitions, &[("max.message.bytes", MAX_RECORD_BYTES)])?;
    admin.ensure(&topics.dead_letters, kafka.partitions, &[("retention.ms", "-1")])?;
    if admin.settings(&topics.alerts).is_some_and(|settings| settings["cleanup.policy"].contains("compact")) {
        warn!(topic = topics.alerts, "the topic is compacted, so it keeps only each portfolio's last alert");
    }
    Ok(partitions)
}

pub fn prepare_events_topic(kafka: &Kafka) -> Result<i32, Unprepared> {
    Admin::new(kafka)?.events_topic()
}

impl<'a> Admin<'a> {
    fn new(kafka: &'a Kafka) -> anyhow::Result<Self> {
        let runtime = tokio::runtime::Builder::new_current_thread().build()?;
        let (client, probe) = (Settings::plain(kafka), Settings::plain(kafka));
        Ok(Self {
            kafka,
            client: client.create(Witness::default())?,
            probe: probe.create(Witness::default())?,
            runtime,
            mute: Cell::new(false),
        })
    }

    fn events_topic(&self) -> Result<i32, Unprepared> {
        let settings = [("cleanup.policy", "delete"), ("retention.ms", "-1"), ("retention.bytes", "-1")];
        self.ensure(&self.kafka.topics.events, self.kafka.partitions, &settings)
    }

    fn ensure(&self, topic: &str, partitions: i32, settings: &[(&str, &str)]) -> Result<i32, Unprepared> {
        if let Some(partitions) = self.partitions(topic)? {
            return Ok(partitions);
        }
        if !self.kafka.create_topics {
            return Err(anyhow!(
                "topic {topic} does not exist: create it, or set kafka.create_topics = true"
            )
            .into());
        }
        let mut new =
            NewTopic::new(topic, partitions, TopicReplication::Fixed(self.kafka.replication_factor));
        new.config.extend(settings);
        let created = self.runtime.block_on(self.client.create_topics([&new], &options()));
        match created.map_err(|error| self.unreachable(error))?.pop() {
            Some(Err((_, code))) if code != Code::TopicAlreadyExists => {
                return Err(anyhow!("cannot create topic {topic}: {code}").into());
            }
            _ => info!(topic, "created topic"),
        }
        // A new topic takes a moment to reach every broker's metadata.
        for _ in 0..50 {
            if let Some(partitions) = self.partitions(topic)? {
                return Ok(partitions);
            }
            std::thread::sleep(Duration::from_millis(100));
        }
        Err(self.unreachable(KafkaError::MetadataFetch(Code::UnknownTopicOrPartition)))
    }

    fn partitions(&self, topic: &str) -> Result<Option<i32>, Unprepared> {
        let metadata = self
            .probe
            .client()
            .fetch_metadata(Some(topic), PATIENCE)
            .map_err(|error| self.unreachable(error))?;
        let Some(found) = metadata.topics().first() else { return Ok(None) };
        match found.error().map(Code::from) {
            None => Ok(Some(found.partitions().len() as i32).filter(|count| *count > 0)),
            Some(Code::UnknownTopicOrPartition | Code::LeaderNotAvailable) => Ok(None),
            Some(code) => Err(anyhow!("cannot use topic {topic}: {code}").into()),
        }
    }

    /// `None`, with a warning, if they cannot be read.
    fn settings(&self, topic: &str) -> Option<HashMap<String, String>> {
        let ask = || {
            self.runtime
                .block_on(self.client.describe_configs([&ResourceSpecifier::Topic(topic)], &options()))
                .ok()
        };
        let described = if self.mute.get() { None } else { ask() };
        self.mute.set(described.is_none());
        let entries = described.into_iter().flatten().flatten().flat_map(|resource| resource.entries);
        let settings: HashMap<_, _> = entries.filter_map(|entry| Some((entry.name, entry.value?))).collect();
        if !settings.contains_key("cleanup.policy") {
            warn!(topic, "cannot read the topic's settings, so cannot check them: allow DescribeConfigs");
            return None;
        }
        if settings.get("unclean.leader.election.enable").is_some_and(|value| value == "true") {
            warn!(topic, "unclean.leader.election.enable is true, so committed records can be lost");
        }
        Some(settings)
    }

    fn check_events(&self) -> anyhow::Result<()> {
        let topic = &self.kafka.topics.events;
        let Some(settings) = self.settings(topic) else { return Ok(()) };
        let policy = &settings["cleanup.policy"];
        ensure!(
            !policy.contains("compact"),
            "topic {topic} has cleanup.policy={policy}, which keeps only each portfolio's last event: set it to delete"
        );
        Ok(())
    }

    fn check_state(&self, needed: i32, partitions: i32) -> anyhow::Result<()> {
        let (topic, events) = (&self.kafka.topics.state, &self.kafka.topics.events);
        ensure!(
            partitions >= needed,
            "topic {topic} has {partitions} partitions, but needs {needed}, as {events} has. If partitions were added to \
             {events}, portfolios have moved away from their events: copy the events to a new topic"
        );
        let Some(settings) = self.settings(topic) else { return Ok(()) };
        let policy = &settings["cleanup.policy"];
        ensure!(
            policy == "compact",
            "topic {topic} has cleanup.policy={policy}, which lets state expire: set it to compact"
        );
        if settings
            .get("delete.retention.ms")
            .and_then(|ms| ms.parse().ok())
            .is_some_and(|ms: i64| ms < HOUR_MS)
        {
            warn!(topic, "delete.retention.ms is under an hour: a restore that takes longer will fail");
        }
        Ok(())
    }

    /// A broker that answers and turns us away will go on doing so.
    fn unreachable(&self, error: KafkaError) -> Unprepared {
        self.probe.poll(Duration::from_millis(200));
        let (brokers, seen) = (self.kafka.brokers.clone(), lock(&self.probe.context().connection).take());
        match seen {
            Some((code, reason))
                if (code == Some(Code::Authentication) && !reason.contains("Broker transport failure"))
                    || ["certificate verify failed", "SSL alert number"]
                        .iter()
                        .any(|sign| reason.contains(sign)) =>
            {
                anyhow!("cannot log in to Kafka at {brokers}: {reason}").into()
            }
            Some((_, reason)) => Unprepared::Unreachable(brokers, reason),
            None => Unprepared::Unreachable(brokers, error.to_string()),
        }
    }
}

fn options() -> AdminOptions {
    AdminOptions::new().request_timeout(Some(PATIENCE))
}
