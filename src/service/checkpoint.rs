//! The consumer group's offsets. They mark how far outputs have been published, not where reading starts: state is
//! always rebuilt from the first event, in silence up to the mark.

use std::time::Duration;

use rdkafka::consumer::{CommitMode, Consumer};
use rdkafka::error::KafkaResult;
use rdkafka::{Offset, TopicPartitionList};
use serde::{Deserialize, Serialize};

use super::consume::Input;
use crate::config::{Config, Partitioner};

/// Stored as the offset's metadata: what the published outputs depended on, besides the events.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Basis {
    /// Which partition each portfolio lives on.
    pub layout: String,
    /// A hash of the portfolios and rules.
    pub model: String,
}

#[derive(Debug, Default)]
pub struct Checkpoint {
    pub offset: i64,
    pub basis: Option<Basis>,
}

impl Basis {
    pub fn new(config: &Config, partitions: i32) -> Self {
        let layout = match (partitions, config.kafka.partitioner) {
            (1, _) => "1 partition".to_owned(),
            (_, Partitioner::Murmur2) => format!("{partitions} partitions by murmur2"),
            (_, Partitioner::Crc32) => format!("{partitions} partitions by crc32"),
        };
        let model =
            xxhash_rust::xxh3::xxh3_64(format!("{:?}{:?}", config.portfolios, config.rules).as_bytes());
        Self { layout, model: format!("{model:016x}") }
    }
}

pub fn fetch(input: &Input, topic: &str, partition: i32) -> KafkaResult<Checkpoint> {
    let mut list = TopicPartitionList::new();
    list.add_partition(topic, partition);
    let mut checkpoint = Checkpoint::default();
    for element in input.committed_offsets(list, Duration::from_secs(5))?.elements() {
        element.error()?;
        if let Offset::Offset(offset) = element.offset() {
            checkpoint = Checkpoint { offset, basis: serde_json::from_str(element.metadata()).ok() };
        }
    }
    Ok(checkpoint)
}

pub fn commit(input: &Input, topic: &str, offsets: &[(i32, i64)], basis: &Basis) -> anyhow::Result<()> {
    let (mut list, metadata) = (TopicPartitionList::new(), serde_json::to_string(basis)?);
    for &(partition, offset) in offsets {
        let mut element = list.add_partition(topic, partition);
        element.set_offset(Offset::Offset(offset))?;
        element.set_metadata(&metadata);
    }
    Ok(input.commit(&list, CommitMode::Sync)?)
}
