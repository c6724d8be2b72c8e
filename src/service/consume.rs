//! Polls Kafka and hands everything to the worker, in order. It does nothing slow, so it keeps its group membership.

use std::collections::HashMap;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::mpsc::{self, Sender};
use std::sync::{Arc, Mutex, PoisonError};
use std::time::{Duration, Instant};

use anyhow::{Context, anyhow, bail};
use jiff::Timestamp;
use rdkafka::consumer::{BaseConsumer, Consumer, ConsumerContext};
use rdkafka::error::{KafkaError, RDKafkaErrorCode as Code};
use rdkafka::types::RDKafkaRespErr;
use rdkafka::{ClientContext, Message, Offset, Statistics, TopicPartitionList};
use tokio::sync::mpsc::UnboundedSender;
use tracing::{debug, info, warn};

use super::{board::Board, clients, topics::Unprepared, work::Worker};
use crate::config::{Config, Kafka};

/// How much may wait for the worker, counting `RECORD_OVERHEAD` for each record besides its payload.
const MAX_QUEUED_BYTES: i64 = 8 << 20;
const RECORD_OVERHEAD: i64 = 400;
/// Pausing throws away what has been prefetched, so a full queue is first given this long to shrink.
const PAUSE_AFTER: Duration = Duration::from_secs(1);

pub type Input = BaseConsumer<Membership>;

#[derive(Debug)]
pub enum Task {
    /// `revoked` is set as soon as the partition is taken away, so that the worker can skip what is still queued.
    Assign {
        partition: i32,
        revoked: Arc<AtomicBool>,
    },
    Revoke(i32),
    /// An assignment is complete. It may have been empty.
    Joined,
    Record(Record),
    /// Everything in the partition has been handed over, for now.
    End(i32),
    Drain,
}

#[derive(Debug)]
pub struct Record {
    pub partition: i32,
    pub offset: i64,
    pub payload: Option<Vec<u8>>,
    /// The record's own timestamp where it is credible, so that a rebuild judges the event as the first run did.
    pub received: Timestamp,
}

impl Record {
    pub fn weight(&self) -> i64 {
        RECORD_OVERHEAD + self.payload.as_ref().map_or(0, Vec::len) as i64
    }
}

pub struct Membership {
    board: Arc<Board>,
    tasks: Sender<Task>,
    start: Offset,
    held: Mutex<HashMap<i32, Arc<AtomicBool>>>,
    failure: Mutex<Option<KafkaError>>,
}

impl ClientContext for Membership {
    fn stats(&self, statistics: Statistics) {
        self.board
            .counters
            .kafka_up
            .set(statistics.brokers.values().any(|broker| broker.state == "UP").into());
    }

    /// librdkafka has logged the cause already, and the error also comes out of `poll`.
    fn error(&self, error: KafkaError, reason: &str) {
        debug!(%error, reason, "consumer event");
    }
}

impl ConsumerContext for Membership {
    fn rebalance(&self, input: &Input, kind: RDKafkaRespErr, list: &mut TopicPartitionList) {
        let partitions: Vec<i32> = list.elements().iter().map(|element| element.partition()).collect();
        let mut held = self.held.lock().unwrap_or_else(PoisonError::into_inner);
        let outcome = if kind == RDKafkaRespErr::RD_KAFKA_RESP_ERR__ASSIGN_PARTITIONS {
            info!(?partitions, "assigned");
            for partition in partitions {
                let revoked = held.entry(partition).or_default().clone();
                self.tasks.send(Task::Assign { partition, revoked }).ok();
            }
            self.tasks.send(Task::Joined).ok();
            // A partition stays paused across a revocation, unless it is resumed.
            (list.set_all_offsets(self.start))
                .and_then(|()| input.incremental_assign(list))
                .and_then(|()| input.resume(list))
        } else {
            info!(?partitions, "revoked");
            for partition in partitions {
                held.remove(&partition).inspect(|revoked| revoked.store(true, Ordering::Relaxed));
                self.tasks.send(Task::Revoke(partition)).ok();
            }
            input.incremental_unassign(list)
        };
        *self.failure.lock().unwrap_or_else(PoisonError::into_inner) = outcome.err();
    }
}

/// Returns once the consumer has closed. The worker's outcome goes to `report` before that.
pub fn run(
    config: Config,
    prepare: fn(&Kafka) -> Result<i32, Unprepared>,
    board: &Arc<Board>,
    report: UnboundedSender<anyhow::Result<()>>,
) -> anyhow::Result<()> {
    let kafka = config.kafka.clone();
    let partitions = loop {
        board.pulse.beat();
        match prepare(&kafka) {
            Ok(partitions) => break partitions,
            Err(Unprepared::Refused(error)) => return Err(error),
            Err(unreachable) => warn!("{unreachable}; trying again"),
        }
        if board.is_stopping() {
            report.send(Ok(())).ok();
            return Ok(());
        }
        std::thread::sleep(Duration::from_millis(500));
    };
    let (tasks, queue) = mpsc::channel();
    let start = if kafka.allow_truncated_log { Offset::Beginning } else { Offset::Offset(0) };
    let membership =
        Membership { board: board.clone(), tasks, start, held: Mutex::default(), failure: Mutex::default() };
    let input: Input = clients::consumer(&kafka)
        .create_with_context(membership)
        .context("cannot create the Kafka consumer")?;
    input.subscribe(&[&kafka.topics.events])?;
    let input = Arc::new(input);
    let worker = Worker::new(config, partitions, board.clone(), input.clone())?;
    let reporter = report.clone();
    let worker = std::thread::Builder::new()
        .name("work".to_owned())
        .spawn(move || reporter.send(worker.run(&queue)).ok())?;

    let polled = poll(&input, &kafka, board, || board.is_stopping() || worker.is_finished());
    input.context().tasks.send(Task::Drain).ok();
    if let Err(error) = polled {
        report.send(Err(error)).ok();
    }
    // The last commit needs the group membership, which needs polling. What comes now waits for the next start.
    input.assignment().and_then(|assigned| input.pause(&assigned)).ok();
    while !worker.is_finished() {
        board.pulse.beat();
        input.poll(Duration::from_millis(20));
    }
    worker.join().map(drop).map_err(|_| anyhow!("the worker thread died"))
}

fn poll(input: &Input, kafka: &Kafka, board: &Board, finished: impl Fn() -> bool) -> anyhow::Result<()> {
    let (membership, queued) = (input.context(), &board.counters.queued_bytes);
    let (mut paused, mut polled) = (false, Instant::now());
    while !finished() {
        board.pulse.beat();
        if queued.get() > MAX_QUEUED_BYTES {
            if !paused && polled.elapsed() < PAUSE_AFTER {
                std::thread::sleep(Duration::from_millis(2));
                continue;
            }
            input.pause(&input.assignment()?)?;
            paused = true;
        } else if paused && queued.get() < MAX_QUEUED_BYTES / 2 {
            input.resume(&input.assignment()?)?;
            paused = false;
        }
        let outcome = input.poll(Duration::from_millis(100));
        polled = Instant::now();
        if let Some(error) = membership.failure.lock().unwrap_or_else(PoisonError::into_inner).take() {
            bail!("cannot follow a rebalance: {error}");
        }
        let task = match outcome {
            None => continue,
            Some(Ok(message)) => {
                let now = Timestamp::now();
                let stamped = message
                    .timestamp()
                    .to_millis()
                    .and_then(|millis| Timestamp::from_millisecond(millis).ok());
                let record = Record {
                    partition: message.partition(),
                    offset: message.offset(),
                    payload: message.payload().map(<[u8]>::to_vec),
                    received: stamped.map_or(now, |stamped| stamped.min(now)),
                };
                queued.add(record.weight());
                Task::Record(record)
            }
            Some(Err(KafkaError::PartitionEOF(partition))) => Task::End(partition),
            Some(Err(KafkaError::MessageConsumption(Code::AutoOffsetReset))) => bail!(gap(input, kafka)),
            // librdkafka moves on past a batch that it cannot decode, which would lose its events.
            Some(Err(
                error @ (KafkaError::MessageConsumptionFatal(_)
                | KafkaError::MessageConsumption(
                    Code::BadCompression
                    | Code::BadMessage
                    | Code::NotImplemented
                    | Code::LogTruncation
                    | Code::TopicAuthorizationFailed
                    | Code::GroupAuthorizationFailed,
                )),
            )) => bail!("cannot read {}: {error}", kafka.topics.events),
            Some(Err(error)) => {
                warn!(%error, "cannot read from Kafka; still trying");
                continue;
            }
        };
        membership.tasks.send(task).ok();
    }
    Ok(())
}

/// Names the offsets that were wanted and are gone.
fn gap(input: &Input, kafka: &Kafka) -> String {
    let topic = &kafka.topics.events;
    let positions = input.position().unwrap_or_default();
    let gaps = positions.elements().into_iter().filter_map(|element| {
        let (partition, wanted) = (element.partition(), element.offset().to_raw().unwrap_or(0).max(0));
        let (low, high) = input.fetch_watermarks(topic, partition, Duration::from_secs(5)).ok()?;
        (wanted < low)
            .then(|| format!(" Partition {partition} has lost offsets {wanted} to {}.", low - 1))
            .or_else(|| {
                (wanted > high)
                    .then(|| format!(" Partition {partition} has lost offsets {high} to {}.", wanted - 1))
            })
    });
    format!(
        "events are missing from {topic}, so no figure could be trusted.{} Restore them; or set each portfolio's start, \
         reserve and obligors to their values at the first event that remains, and set kafka.allow_truncated_log = true",
        gaps.collect::<String>()
    )
}
