//! Creates the topics that are missing, and checks that the events topic keeps its events.

use std::time::Duration;

use anyhow::anyhow;
use rdkafka::admin::{AdminClient, AdminOptions, NewTopic, ResourceSpecifier, TopicReplication};

use rdkafka::error::{KafkaError, RDKafkaErrorCode as Code};
use tracing::{info, warn};

use super::clients;
use crate::config::Kafka;

const PATIENCE: Duration = Duration::from_secs(5);

#[derive(Debug, thiserror::Error)]
pub enum Unprepared {
    /// Trying again may help.
    #[error("cannot reach Kafka at {0}: {1}")]
    Unreachable(String, KafkaError),
    #[error(transparent)]
    Refused(#[from] anyhow::Error),
}

struct Admin<'a> {
    kafka: &'a Kafka,
    client: AdminClient<clients::Tolerant>,
    runtime: tokio::runtime::Runtime,
}

/// Makes every topic ready, and gives the number of partitions of the events topic.
pub fn prepare(kafka: &Kafka) -> Result<i32, Unprepared> {
    let admin = Admin::new(kafka)?;
    let partitions = admin.events_topic()?;
    admin.ensure(&kafka.topics.alerts, &[])?;
    admin.ensure(&kafka.topics.assessments, &[])?;
    admin.ensure(&kafka.topics.dead_letters, &[("retention.ms", "-1")])?;
    admin.check_retention()?;
    Ok(partitions)
}

pub fn prepare_events_topic(kafka: &Kafka) -> Result<i32, Unprepared> {
    Admin::new(kafka)?.events_topic()
}

impl<'a> Admin<'a> {
    fn new(kafka: &'a Kafka) -> anyhow::Result<Self> {
        let runtime = tokio::runtime::Builder::new_current_thread().build()?;
        Ok(Self { kafka, client: clients::admin(kafka).create_with_context(clients::Tolerant)?, runtime })
    }

    fn events_topic(&self) -> Result<i32, Unprepared> {
        self.ensure(
            &self.kafka.topics.events,
            &[("cleanup.policy", "delete"), ("retention.ms", "-1"), ("retention.bytes", "-1")],
        )
    }

    fn ensure(&self, topic: &str, settings: &[(&str, &str)]) -> Result<i32, Unprepared> {
        if let Some(partitions) = self.partitions(topic)? {
            return Ok(partitions);
        }
        if !self.kafka.create_topics {
            return Err(anyhow!(
                "topic {topic} does not exist: create it, or set kafka.create_topics = true"
            )
            .into());
        }
        let mut new = NewTopic::new(
            topic,
            self.kafka.partitions,
            TopicReplication::Fixed(self.kafka.replication_factor),
        );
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
            .client
            .inner()
            .fetch_metadata(Some(topic), PATIENCE)
            .map_err(|error| self.unreachable(error))?;
        let Some(found) = metadata.topics().first() else { return Ok(None) };
        match found.error().map(Code::from) {
            None => Ok(Some(found.partitions().len() as i32).filter(|count| *count > 0)),
            Some(Code::UnknownTopicOrPartition | Code::LeaderNotAvailable) => Ok(None),
            Some(code) => Err(anyhow!("cannot use topic {topic}: {code}").into()),
        }
    }

    /// State is rebuilt from the events topic at every start, so that topic must keep every event.
    fn check_retention(&self) -> Result<(), Unprepared> {
        let topic = self.kafka.topics.events.as_str();
        let described = self
            .runtime
            .block_on(self.client.describe_configs([&ResourceSpecifier::Topic(topic)], &options()));
        let resource = described.ok().and_then(|mut results| results.pop()?.ok());
        let setting = |name: &str| resource.as_ref()?.get(name)?.value.clone();
        match setting("cleanup.policy") {
            None => {
                warn!(topic, "cannot read the topic's settings, so cannot check that it keeps every event")
            }
            Some(policy) if policy.contains("compact") => {
                let effect = "which keeps only each portfolio's last event";
                return Err(
                    anyhow!("topic {topic} has cleanup.policy={policy}, {effect}: set it to delete").into()
                );
            }
            Some(_) => {}
        }
        for name in ["retention.ms", "retention.bytes"] {
            if let Some(value) = setting(name).filter(|value| value != "-1") {
                warn!(
                    topic,
                    "{name} is {value}: set it to -1, or a restart will fail once the oldest events expire"
                );
            }
        }
        Ok(())
    }

    fn unreachable(&self, error: KafkaError) -> Unprepared {
        Unprepared::Unreachable(self.kafka.brokers.clone(), error)
    }
}

fn options() -> AdminOptions {
    AdminOptions::new().request_timeout(Some(PATIENCE))
}
