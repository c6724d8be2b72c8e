//! A partition's link to real Kafka: a consumer and a transactional producer of its own.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use anyhow::anyhow;
use jiff::Timestamp;
use rdkafka::config::RDKafkaLogLevel;
use rdkafka::consumer::{BaseConsumer, Consumer, ConsumerContext};
use rdkafka::error::{KafkaError, RDKafkaErrorCode as Code};

use rdkafka::{ClientContext, Message, Offset, Statistics, TopicPartitionList};
use tracing::debug;

use super::clients::{self, REFUSALS, Settings};
use super::transactions::{Writer, trouble};
use super::{headers::headers, tenure::Tenure};
use crate::service::board::Seat;
use crate::service::partition::link::{Batch, Link, Polled, Record, Trouble};
use crate::store::Write;

const ASK: Duration = Duration::from_secs(5);
/// librdkafka moves on past a batch that it cannot decode, which would lose its records.
const UNREADABLE: [Code; 4] =
    [Code::BadCompression, Code::BadMessage, Code::NotImplemented, Code::InvalidMessage];

pub struct Wire {
    /// Absent only while it is being dropped.
    reader: Option<BaseConsumer<Progress>>,
    writer: Writer,
    tenure: Tenure,
    /// The topic that is being read.
    topic: String,
    /// The offset after the last record, until a lull has been reported there.
    reached: Option<i64>,
}

/// Notes where the events end, for the lag.
struct Progress {
    seat: Arc<Seat>,
    events: (String, i32),
}

impl ClientContext for Progress {
    fn log(&self, level: RDKafkaLogLevel, facility: &str, message: &str) {
        clients::log(level, facility, message);
    }

    fn stats(&self, statistics: Statistics) {
        let partition =
            statistics.topics.get(&self.events.0).and_then(|topic| topic.partitions.get(&self.events.1));
        partition.inspect(|partition| _ = self.seat.end.fetch_max(partition.ls_offset, Relaxed));
    }

    /// librdkafka has logged the cause already, and the error also comes out of `poll`.
    fn error(&self, error: KafkaError, reason: &str) {
        debug!(%error, reason, "consumer event");
    }
}

impl ConsumerContext for Progress {}

impl Wire {
    pub fn new(tenure: &Tenure) -> Result<Self, Trouble> {
        let topics = &tenure.kafka.topics;
        let progress =
            Progress { seat: tenure.seat.clone(), events: (topics.events.clone(), tenure.place.number) };
        let (reader, writer) =
            (Some(Settings::reader(&tenure.kafka).create(progress)?), Writer::new(tenure)?);
        let mut wire = Self { reader, writer, tenure: tenure.clone(), topic: String::new(), reached: None };
        wire.read(&topics.state, Offset::Beginning)?;
        Ok(wire)
    }

    fn reader(&self) -> Result<&BaseConsumer<Progress>, Trouble> {
        Ok(self.reader.as_ref().ok_or_else(|| anyhow!("the consumer is closed"))?)
    }

    fn read(&mut self, topic: &str, from: Offset) -> Result<(), Trouble> {
        (self.topic, self.reached) = (topic.to_owned(), None);
        let (mut list, reader) = (TopicPartitionList::new(), self.reader()?);
        let assigned = list
            .add_partition_offset(topic, self.tenure.place.number, from)
            .and_then(|()| reader.assign(&list));
        assigned.map_err(|error| trouble(&format!("read {topic}"), &error))
    }

    fn fetch(&self, wait: Duration) -> Result<Polled, Trouble> {
        let (reader, topic) = (self.reader()?, &self.topic);
        match reader.poll(wait) {
            Some(Ok(message)) if message.topic() == topic => Ok(Polled::Record(Record {
                offset: message.offset(),
                key: message.key().map(<[u8]>::to_vec),
                headers: message.headers().map(headers).unwrap_or_default(),
                payload: message.payload().map(<[u8]>::to_vec),
            })),
            None | Some(Ok(_)) => Ok(Polled::Nothing),
            Some(Err(KafkaError::PartitionEOF(number))) => {
                let position = reader
                    .position()
                    .ok()
                    .and_then(|list| list.find_partition(topic, number)?.offset().to_raw());
                Ok(Polled::End(position))
            }
            Some(Err(error @ KafkaError::MessageConsumption(code)))
                if UNREADABLE.contains(&code) || REFUSALS.contains(&code) =>
            {
                Err(anyhow!("cannot read {topic}: {error}").into())
            }
            // Restoring finds the gap, and names it.
            Some(Err(
                error @ (KafkaError::MessageConsumptionFatal(_)
                | KafkaError::MessageConsumption(
                    Code::AutoOffsetReset
                    | Code::LogTruncation
                    | Code::UnknownTopicOrPartition
                    | Code::UnknownPartition,
                )),
            )) => Err(Trouble::Lost(format!("cannot read {topic}: {error}"))),
            Some(Err(_)) => Ok(Polled::Nothing),
        }
    }
}

impl Link for Wire {
    fn now(&self) -> Timestamp {
        Timestamp::now()
    }

    fn group_offset(&mut self) -> Result<Option<i64>, Trouble> {
        let mut list = TopicPartitionList::new();
        list.add_partition(&self.tenure.kafka.topics.events, self.tenure.place.number);
        let offset = self.tenure.member.committed_offsets(list, ASK).and_then(|list| {
            list.elements().first().map(|element| element.error().map(|()| element.offset())).transpose()
        });
        match offset.map_err(|error| trouble("read the group's offset", &error))? {
            Some(Offset::Offset(offset)) => Ok(Some(offset)),
            _ => Ok(None),
        }
    }

    fn next_state(&mut self) -> Result<Option<Write>, Trouble> {
        let tenure = self.tenure.clone();
        let patience = tenure.patience();
        loop {
            patience.check("read the state")?;
            match self.poll(Duration::from_millis(100))? {
                Polled::Record(Record { key, payload, .. }) => {
                    return Ok(Some((
                        String::from_utf8_lossy(&key.unwrap_or_default()).into_owned(),
                        payload,
                    )));
                }
                Polled::End(_) => return Ok(None),
                Polled::Lull | Polled::Nothing => {}
            }
        }
    }

    fn fence(&mut self) -> Result<String, Trouble> {
        self.writer.fence()?;
        Ok(format!("{} {:016x}", Timestamp::now(), rand::random::<u64>()))
    }

    fn extent(&mut self) -> Result<(i64, i64), Trouble> {
        let topic = &self.tenure.kafka.topics.events;
        let extent = self.reader()?.fetch_watermarks(topic, self.tenure.place.number, ASK);
        let (low, high) = extent.map_err(|error| trouble(&format!("read the offsets of {topic}"), &error))?;
        if low < 0 || high < low {
            return Err(Trouble::Lost(format!("the offsets of {topic} are not known yet")));
        }
        self.tenure.seat.end.store(high, Relaxed);
        Ok((low, high))
    }

    fn follow(&mut self, offset: i64) -> Result<(), Trouble> {
        self.read(&self.tenure.kafka.topics.events.clone(), Offset::Offset(offset))
    }

    fn poll(&mut self, wait: Duration) -> Result<Polled, Trouble> {
        let reached = self.reached.take();
        let is_level = |wire: &Self| reached >= Some(wire.tenure.seat.end.load(Relaxed));
        let polled = self.fetch(if is_level(self) { Duration::ZERO } else { wait })?;
        if let Polled::Record(record) = &polled {
            self.reached = Some(record.offset + 1);
        }
        Ok(if matches!(polled, Polled::Nothing) && is_level(self) { Polled::Lull } else { polled })
    }

    fn commit(&mut self, batch: &Batch) -> Result<(), Trouble> {
        self.writer.commit(batch)
    }
}

impl Drop for Wire {
    /// Closing a consumer blocks for as long as the broker is down.
    fn drop(&mut self) {
        let reader = self.reader.take();
        std::thread::Builder::new().name("close".to_owned()).spawn(move || drop(reader)).ok();
    }
}
