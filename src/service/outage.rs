//! Raises `KafkaUnreachable`. It cannot go through Kafka, so it goes only to the receivers, the API and the log.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

use jiff::Timestamp;
use tracing::warn;

use super::{board::Board, deliver::Notice, health::Reading};
use crate::monitor::{Health, Status};

/// How many records are kept for a receiver that is down.
const KEPT: u64 = 100;

#[derive(Default)]
pub struct Outage {
    since: Option<Instant>,
    records: u64,
}

impl Outage {
    pub fn check(&mut self, board: &Board) {
        let (config, now) = (board.config.load(), Timestamp::now());
        let troubled = board.held().iter().any(|(_, seat)| seat.troubled.load(Relaxed));
        let down = troubled || board.counters.kafka_up.get() == 0 || !board.joined.load(Relaxed);
        self.since = down.then(|| self.since.unwrap_or_else(Instant::now));
        let limit = config.health.disconnected;
        let seconds = limit.and(self.since).map_or(0.0, |since| since.elapsed().as_secs_f64());
        let reading =
            Reading::new(Health::DisconnectedSeconds, seconds, limit.unwrap_or_default().as_secs_f64());

        let mut mailbox = board.own.mailbox();
        for receiver in &config.receivers {
            mailbox.cursors.entry(receiver.name.clone()).or_insert(self.records);
        }
        let Some(alert) =
            reading.judge(mailbox.firing.first().map(|fired| &fired.alert), &config.health.severity, now)
        else {
            return;
        };
        warn!(alert = alert.name, status = alert.status.as_str(), "{}", alert.summary);
        let notice = Arc::new(Notice {
            raised: alert.since,
            ended: (alert.status == Status::Resolved).then_some(now),
            alert,
        });
        mailbox.firing = notice.ended.is_none().then(|| notice.clone()).into_iter().collect();
        mailbox.outbox.insert(self.records, notice);
        self.records += 1;
        mailbox.outbox.retain(|number, _| number + KEPT >= self.records);
    }
}
