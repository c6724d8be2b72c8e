//! Keeps the membership of the consumer group, and a thread for each partition that the group assigns.
//!
//! This consumer reads nothing and does nothing slow, so no solve or restore can cost the membership.

use std::collections::BTreeSet;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use anyhow::{anyhow, bail, ensure};
use rdkafka::config::RDKafkaLogLevel;
use rdkafka::consumer::{BaseConsumer, Consumer, ConsumerContext};
use rdkafka::error::{KafkaError, RDKafkaErrorCode as Code};
use rdkafka::types::RDKafkaRespErr;
use rdkafka::{ClientContext, Offset, Statistics, TopicPartitionList};
use tracing::{debug, info, warn};

use super::clients::{self, REFUSALS, Settings};
use super::tenure::{HANDOVER, Tenure};
use super::topics::Unprepared;
use crate::config::Kafka;
use crate::service::board::{Board, Seat, lock};
use crate::service::partition::Place;

pub type Member = BaseConsumer<Membership>;
/// Makes the topics ready, and gives the number of partitions of the events topic.
pub type Prepare = fn(&Kafka) -> Result<i32, Unprepared>;

pub struct Membership {
    board: Arc<Board>,
    /// Seats that have no thread yet.
    vacant: Mutex<Vec<(i32, Arc<Seat>)>>,
    failure: Mutex<Option<KafkaError>>,
}

impl ClientContext for Membership {
    fn log(&self, level: RDKafkaLogLevel, facility: &str, message: &str) {
        clients::log(level, facility, message);
    }

    fn stats(&self, statistics: Statistics) {
        self.board
            .counters
            .kafka_up
            .set(statistics.brokers.values().any(|broker| broker.state == "UP").into());
    }

    /// librdkafka has logged the cause already, and the error also comes out of `poll`.
    fn error(&self, error: KafkaError, reason: &str) {
        debug!(%error, reason, "group event");
    }
}

impl ConsumerContext for Membership {
    fn rebalance(&self, member: &Member, kind: RDKafkaRespErr, list: &mut TopicPartitionList) {
        let partitions: BTreeSet<i32> = list.elements().iter().map(|element| element.partition()).collect();
        let outcome = if kind == RDKafkaRespErr::RD_KAFKA_RESP_ERR__ASSIGN_PARTITIONS {
            self.take(&partitions);
            (list.set_all_offsets(Offset::End))
                .and_then(|()| member.incremental_assign(list))
                .and_then(|()| member.pause(list))
        } else {
            self.release(&partitions, member.assignment_lost());
            member.incremental_unassign(list)
        };
        *lock(&self.failure) = outcome.err();
    }
}

impl Membership {
    fn take(&self, partitions: &BTreeSet<i32>) {
        info!(?partitions, "assigned");
        let mut seats = self.board.seats();
        seats.retain(|_, seat| seat.leaving.get().is_none());
        for number in partitions {
            seats.entry(*number).or_insert_with(|| {
                let seat = Arc::<Seat>::default();
                lock(&self.vacant).push((*number, seat.clone()));
                seat
            });
        }
        self.board.joined.store(true, Relaxed);
    }

    /// An orderly handover waits for the last commits. If the partitions were `lost`, Kafka may be down, with no new
    /// owner to repeat their alerts: so their seats stay until the next assignment.
    fn release(&self, partitions: &BTreeSet<i32>, lost: bool) {
        info!(?partitions, lost, "revoked");
        let (started, mut leaving) = (Instant::now(), self.board.held());
        leaving.retain(|(number, _)| partitions.contains(number));
        self.board.joined.fetch_and(!lost, Relaxed);
        leaving.iter().for_each(|(_, seat)| _ = seat.leaving.set(started));
        if !lost {
            while started.elapsed() < HANDOVER && leaving.iter().any(|(_, seat)| !seat.finished.load(Relaxed))
            {
                std::thread::sleep(Duration::from_millis(5));
            }
            self.board.seats().retain(|number, _| !partitions.contains(number));
        }
    }
}

/// Works until the daemon stops or must. `report` gets the outcome before the group is left, which can block.
pub fn run(board: &Arc<Board>, prepare: Prepare, report: impl FnOnce(anyhow::Result<()>)) {
    let kafka = Arc::new(board.config.load().kafka.clone());
    match join(board, &kafka, prepare) {
        Ok(Some((member, partitions))) => report(attend(board, &kafka, &member, partitions)),
        other => report(other.map(drop)),
    }
}

/// `None` if the daemon was stopped first.
fn join(board: &Arc<Board>, kafka: &Kafka, prepare: Prepare) -> anyhow::Result<Option<(Arc<Member>, i32)>> {
    while !board.is_stopping() {
        board.pulse.beat();
        match prepare(kafka) {
            Ok(partitions) => {
                let membership =
                    Membership { board: board.clone(), vacant: Mutex::default(), failure: Mutex::default() };
                let member: Member = Settings::member(kafka).create(membership)?;
                member.subscribe(&[&kafka.topics.events])?;
                return Ok(Some((Arc::new(member), partitions)));
            }
            Err(Unprepared::Refused(error)) => return Err(error),
            Err(unreachable) => warn!("{unreachable}; trying again"),
        }
        std::thread::sleep(Duration::from_millis(500));
    }
    Ok(None)
}

fn attend(
    board: &Arc<Board>,
    kafka: &Arc<Kafka>,
    member: &Arc<Member>,
    partitions: i32,
) -> anyhow::Result<()> {
    let (mut threads, mut outcome) = (Vec::<JoinHandle<anyhow::Result<()>>>::new(), Ok(()));
    // The last commits need the membership, so polling goes on until every thread has ended.
    while board.stopping_for().is_none_or(|time| !threads.is_empty() && (outcome.is_ok() || time < HANDOVER))
    {
        board.pulse.beat();
        outcome = outcome.and(poll(member, kafka));
        for (number, seat) in std::mem::take(&mut *lock(&member.context().vacant)) {
            let place = Place { number, partitions };
            let started = start(Tenure {
                kafka: kafka.clone(),
                place,
                board: board.clone(),
                seat,
                member: member.clone(),
            });
            outcome = outcome.and(started.map(|thread| threads.push(thread)));
        }
        for thread in threads.extract_if(.., |thread| thread.is_finished()) {
            outcome =
                outcome.and(thread.join().unwrap_or_else(|_| Err(anyhow!("a partition's thread died"))));
        }
        if outcome.is_err() {
            board.stop();
        }
    }
    outcome
}

fn poll(member: &Member, kafka: &Kafka) -> anyhow::Result<()> {
    let polled = member.poll(Duration::from_millis(50));
    if let Some(error) = lock(&member.context().failure).take() {
        bail!("cannot follow a rebalance: {error}");
    }
    let hopeless = [Code::InvalidSessionTimeout, Code::InconsistentGroupProtocol, Code::InvalidGroupId];
    match polled {
        Some(Err(KafkaError::MessageConsumption(code)))
            if !(REFUSALS.contains(&code) || hopeless.contains(&code)) =>
        {
            debug!(error = %code, "trouble with Kafka; still trying")
        }
        Some(Err(error @ (KafkaError::MessageConsumption(_) | KafkaError::MessageConsumptionFatal(_)))) => {
            bail!("cannot read {} in group {}: {error}", kafka.topics.events, kafka.group)
        }
        _ => {}
    }
    Ok(())
}

fn start(tenure: Tenure) -> anyhow::Result<JoinHandle<anyhow::Result<()>>> {
    let (topic, Place { number, partitions }) = (&tenure.kafka.topics.events, tenure.place);
    ensure!(
        number < partitions,
        "{topic} has gained partitions, which moves portfolios away from their events"
    );
    Ok(std::thread::Builder::new().name(format!("partition-{number}")).spawn(move || {
        let outcome = tenure.run();
        tenure.seat.finished.store(true, Relaxed);
        outcome
    })?)
}
