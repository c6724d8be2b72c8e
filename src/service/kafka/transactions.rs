//! Writes a batch as one Kafka transaction, and says what a failure means.

use std::time::Duration;

use anyhow::anyhow;
use rdkafka::consumer::Consumer;
use rdkafka::error::{KafkaError, KafkaResult, RDKafkaErrorCode as Code};
use rdkafka::producer::{BaseRecord, Producer, ThreadedProducer};
use rdkafka::{Offset, TopicPartitionList};

use super::clients::{REFUSALS, Settings, Witness};
use super::tenure::{Patience, Tenure};
use crate::service::board::lock;
use crate::service::partition::link::{Batch, Topic, Trouble};

/// How long one call may block, before the thread looks up to see whether it should go on.
const SLICE: Duration = Duration::from_secs(1);
const NAP: Duration = Duration::from_micros(500);

pub struct Writer {
    producer: ThreadedProducer<Witness>,
    tenure: Tenure,
}

/// Trouble that is not a refusal leaves the partition to be restored.
pub fn trouble(doing: &str, error: &KafkaError) -> Trouble {
    let code = if let KafkaError::Transaction(error) = error {
        Some(error.code())
    } else {
        error.rdkafka_error_code()
    };
    match code.filter(|code| REFUSALS.contains(code)) {
        Some(_) => Trouble::Fatal(anyhow!("cannot {doing}: {error}")),
        None => Trouble::Lost(format!("cannot {doing}: {error}")),
    }
}

impl Writer {
    pub fn new(tenure: &Tenure) -> anyhow::Result<Self> {
        let producer = Settings::writer(&tenure.kafka, tenure.place.number).create(Witness::default())?;
        Ok(Self { producer, tenure: tenure.clone() })
    }

    pub fn fence(&self) -> Result<(), Trouble> {
        self.insist("take over the partition", &self.tenure.patience(), || {
            self.producer.init_transactions(SLICE)
        })
    }

    pub fn commit(&self, batch: &Batch) -> Result<(), Trouble> {
        let Err(failure) = self.transact(batch) else { return Ok(()) };
        // librdkafka refuses to abort once it has been fenced, or while the fate of a commit is unknown.
        let aborted =
            self.insist("abort", &self.tenure.patience(), || self.producer.abort_transaction(SLICE));
        let refused = lock(&self.producer.context().delivery).take();
        match (refused.map(|(error, topic)| trouble(&format!("write to {topic}"), &error)), failure, aborted)
        {
            (Some(fatal @ Trouble::Fatal(_)), ..) => Err(fatal),
            (_, Trouble::Lost(why), Ok(())) => Err(Trouble::Aborted(why)),
            (_, failure, _) => Err(failure),
        }
    }

    fn transact(&self, batch: &Batch) -> Result<(), Trouble> {
        let (topics, number, patience) =
            (&self.tenure.kafka.topics, self.tenure.place.number, self.tenure.patience());
        self.producer.begin_transaction().map_err(|error| trouble("begin a transaction", &error))?;
        for (topic, key, value) in &batch.outputs {
            let topic = match topic {
                Topic::Alerts => &topics.alerts,
                Topic::Assessments => &topics.assessments,
                Topic::DeadLetters => &topics.dead_letters,
            };
            self.send(BaseRecord::to(topic).key(key.as_str()).payload(&value[..]), &patience)?;
        }
        for (key, value) in &batch.state {
            let record = BaseRecord::to(&topics.state).partition(number).key(key.as_str());
            self.send(BaseRecord { payload: value.as_deref(), ..record }, &patience)?;
        }
        if let Some(offset) = batch.offset {
            let group =
                self.tenure.member.group_metadata().ok_or_else(|| anyhow!("the consumer has no group"))?;
            self.insist("commit the offset", &patience, || {
                let mut offsets = TopicPartitionList::new();
                offsets.add_partition_offset(&topics.events, number, Offset::Offset(offset))?;
                self.producer.send_offsets_to_transaction(&offsets, &group, 10 * SLICE)
            })?;
        }
        // The commit would wait for these too, but in steps of 100 ms.
        while self.producer.in_flight_count() > 0 {
            patience.check("write")?;
            std::thread::sleep(NAP);
        }
        if let Some((error, topic)) = &*lock(&self.producer.context().delivery) {
            return Err(trouble(&format!("write to {topic}"), error));
        }
        self.insist("commit", &patience, || self.producer.commit_transaction(SLICE))
    }

    fn send(&self, mut record: BaseRecord<'_, str, [u8]>, patience: &Patience<'_>) -> Result<(), Trouble> {
        loop {
            record = match self.producer.send(record) {
                Ok(()) => return Ok(()),
                Err((KafkaError::MessageProduction(Code::QueueFull), record)) => record,
                Err((error, record)) => return Err(trouble(&format!("write to {}", record.topic), &error)),
            };
            patience.check("write")?;
            std::thread::sleep(NAP);
        }
    }

    /// Repeats a call for as long as librdkafka says that it may be repeated.
    fn insist(
        &self,
        doing: &str,
        patience: &Patience<'_>,
        call: impl Fn() -> KafkaResult<()>,
    ) -> Result<(), Trouble> {
        loop {
            match call() {
                Ok(()) => return Ok(()),
                Err(KafkaError::Transaction(error)) if error.is_retriable() => {}
                Err(KafkaError::Flush(Code::OperationTimedOut)) => {}
                Err(error) => return Err(trouble(doing, &error)),
            }
            patience.check(doing)?;
            std::thread::sleep(20 * NAP);
        }
    }
}
