//! The least that any program could do with Kafka, and the instruments that watch it and the daemon alike.

use std::hint::black_box;
use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use rdkafka::consumer::{BaseConsumer, Consumer};
use rdkafka::error::KafkaError;
use rdkafka::producer::{BaseRecord, DefaultProducerContext, Producer, ThreadedProducer};
use rdkafka::{ClientConfig, Message, Offset, TopicPartitionList};
use serde_json::{Value, json};

use super::events::Parsed;

const PATIENCE: Duration = Duration::from_secs(120);
const NAP: Duration = Duration::from_micros(500);
const CANARY: &str = "canary";

fn settings(brokers: &str, more: &[(&str, &str)]) -> ClientConfig {
    let each = [("bootstrap.servers", brokers)].into_iter().chain(more.iter().copied());
    each.map(|(key, value)| (key.to_owned(), value.to_owned())).collect()
}

/// A consumer that commits nothing, and the partitions of a topic from their start.
fn consumer(
    brokers: &str,
    group: &str,
    topic: &str,
    more: &[(&str, &str)],
) -> Result<(BaseConsumer, TopicPartitionList)> {
    // By default librdkafka waits a second whenever its queue is full, which would make this peer slow.
    let own = [("group.id", group), ("enable.auto.commit", "false"), ("fetch.queue.backoff.ms", "10")];
    let consumer: BaseConsumer = settings(brokers, &[&own, more].concat()).create()?;
    let mut partitions = TopicPartitionList::new();
    for partition in
        consumer.fetch_metadata(Some(topic), PATIENCE)?.topics().iter().flat_map(|topic| topic.partitions())
    {
        partitions.add_partition_offset(topic, partition.id(), Offset::Beginning)?;
    }
    ensure!(partitions.count() > 0, "there is no topic {topic}");
    Ok((consumer, partitions))
}

pub fn consume(brokers: &str, topic: &str, count: u64) -> Result<Value> {
    let (consumer, partitions) = consumer(brokers, "bare", topic, &[])?;
    consumer.assign(&partitions)?;
    let mut started = None;
    for _ in 0..count {
        let message = consumer.poll(PATIENCE).context("the topic has too few events")??;
        started.get_or_insert_with(Instant::now);
        black_box(serde_json::from_slice::<Parsed>(message.payload().unwrap_or_default())?);
    }
    Ok(
        json!({ "events": count, "seconds": started.context("no events were asked for")?.elapsed().as_secs_f64() }),
    )
}

/// Commits as soon as it has caught up, with the producer's settings that the daemon has.
pub fn echo(brokers: &str, from: &str, to: &str) -> Result<Value> {
    let (consumer, partitions) = consumer(brokers, "echo", from, &[("fetch.wait.max.ms", "100")])?;
    let own = [
        ("transactional.id", "echo"),
        ("linger.ms", "2"),
        ("retry.backoff.ms", "20"),
        ("compression.type", "lz4"),
    ];
    let producer: ThreadedProducer<DefaultProducerContext> = settings(brokers, &own).create()?;
    producer.init_transactions(PATIENCE)?;
    consumer.assign(&partitions)?;
    let group = consumer.group_metadata().context("the consumer has no group")?;
    loop {
        let mut next = consumer.poll(PATIENCE);
        producer.begin_transaction()?;
        while let Some(message) = next.transpose()? {
            let record = BaseRecord::to(to).key(message.key().unwrap_or_default());
            producer
                .send(record.payload(message.payload().unwrap_or_default()))
                .map_err(|failed| failed.0)?;
            next = consumer.poll(Duration::ZERO);
        }
        producer.send_offsets_to_transaction(&consumer.position()?, &group, PATIENCE)?;
        // The commit would wait for these too, but in steps of 100 ms.
        while producer.in_flight_count() > 0 {
            std::thread::sleep(NAP);
        }
        producer.commit_transaction(PATIENCE)?;
    }
}

/// Counts from the group's first commit, so that the time to start and join is left out.
pub fn follow(brokers: &str, group: &str, topic: &str) -> Result<Value> {
    let (consumer, partitions) = consumer(brokers, group, topic, &[("isolation.level", "read_uncommitted")])?;
    let end =
        |partition: usize| consumer.fetch_watermarks(topic, partition as i32, PATIENCE).map(|ends| ends.1);
    let end: i64 = (0..partitions.count()).map(end).sum::<Result<_, KafkaError>>()?;
    let (mut first, mut moved) = (None, (0, Instant::now()));
    while moved.0 < end {
        ensure!(moved.1.elapsed() < PATIENCE, "group {group} has stopped at {} of {end}", moved.0);
        std::thread::sleep(Duration::from_millis(50));
        let committed = consumer.committed_offsets(partitions.clone(), PATIENCE)?;
        let offsets = committed
            .elements()
            .into_iter()
            .filter_map(|each| each.offset().to_raw().filter(|offset| *offset >= 0));
        if let Some(total) =
            offsets.reduce(|sum, offset| sum + offset).filter(|total| first.is_none() || *total > moved.0)
        {
            moved = (total, Instant::now());
            first.get_or_insert(moved);
        }
    }
    let first = first.context("the topic is empty")?;
    Ok(json!({ "events": end - first.0, "seconds": (moved.1 - first.1).as_secs_f64() }))
}

pub fn latency(brokers: &str, (to, from): (&str, &str), events: &Path, rate: f64) -> Result<Value> {
    let text = std::fs::read_to_string(events)?;
    let keyed =
        text.lines().map(|line| serde_json::from_str::<Parsed>(line).map(|event| (event.portfolio, line)));
    let events: Vec<(String, &str)> = keyed.collect::<Result<_, _>>()?;
    let canaries = events.iter().filter(|event| event.0 == CANARY).count();
    let (consumer, partitions) = consumer(brokers, "latency", from, &[("fetch.wait.max.ms", "100")])?;
    consumer.assign(&partitions)?;
    let producer: ThreadedProducer<DefaultProducerContext> =
        settings(brokers, &[("partitioner", "murmur2_random"), ("enable.idempotence", "true")]).create()?;
    producer.client().fetch_metadata(Some(to), PATIENCE)?;
    let read = || {
        let mut times = Vec::new();
        while times.len() < canaries {
            let message = consumer.poll(PATIENCE).context("an answer never came")??;
            times.extend((message.key() == Some(CANARY.as_bytes())).then(Instant::now));
        }
        anyhow::Ok(times)
    };
    let (sent, answered) = std::thread::scope(|scope| {
        let (reader, started, mut sent) = (scope.spawn(read), Instant::now(), Vec::new());
        for (at, (key, line)) in events.iter().enumerate() {
            while started.elapsed().as_secs_f64() * rate < at as f64 {
                std::thread::sleep(2 * NAP);
            }
            sent.extend((key == CANARY).then(Instant::now));
            producer.send(BaseRecord::to(to).key(key).payload(*line)).map_err(|failed| failed.0)?;
        }
        anyhow::Ok((sent, reader.join().ok().context("the reader died")??))
    })?;
    Ok(
        json!({ "seconds": sent.iter().zip(answered).map(|(sent, answered)| (answered - *sent).as_secs_f64()).collect::<Vec<_>>() }),
    )
}
