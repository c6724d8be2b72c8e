//! The monitors of the portfolios that live on one partition, and how far they have got.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Instant;

use super::clients;
use crate::config::Config;
use crate::monitor::{Alert, Assessment, Event, Fault, Monitor, Outcome, Rejection, unknown_portfolio};

type Applied = Result<(Outcome, Vec<Alert>), Rejection>;

pub struct Partition {
    pub watches: BTreeMap<String, Watch>,
    /// The offset after the last record that was processed.
    pub next: i64,
    /// The offset before which all outputs have been published.
    pub committed: i64,
    /// True until the records before `committed` have been read again.
    pub restoring: bool,
    /// Whether the outputs before `committed` came from other portfolios or rules than today's.
    pub model_changed: bool,
    pub revoked: Arc<AtomicBool>,
}

pub struct Watch {
    pub monitor: Monitor,
    /// Whether an event has been applied since the last assessment.
    pub changed: bool,
    pub assessed_at: Option<Instant>,
    /// An assessment that is waiting for the rate limit.
    pub unpublished: Option<Assessment>,
    pub published_at: Option<Instant>,
}

impl Partition {
    pub fn new(config: &Config, number: i32, partitions: i32, revoked: Arc<AtomicBool>) -> Self {
        let here = config
            .portfolios
            .iter()
            .filter(|p| clients::home(config.kafka.partitioner, &p.name, partitions) == number);
        let watch = |portfolio| Watch {
            monitor: Monitor::new(portfolio, &config.rules),
            changed: true,
            assessed_at: None,
            unpublished: None,
            published_at: None,
        };
        let watches = here.map(|portfolio| (portfolio.name.clone(), watch(portfolio))).collect();
        Self { watches, next: 0, committed: 0, restoring: true, model_changed: false, revoked }
    }

    pub fn is_revoked(&self) -> bool {
        self.revoked.load(Ordering::Relaxed)
    }

    /// What became of the event, and how many solves it took. `None` if its portfolio does not live here.
    pub fn apply(&mut self, event: &Event, received: jiff::Timestamp) -> Option<(Applied, u64)> {
        let watch = self.watches.get_mut(&event.portfolio)?;
        let solves = watch.monitor.solves();
        let applied = watch.monitor.apply(event, received);
        watch.changed |= matches!(applied, Ok((Outcome::Applied | Outcome::Late, _)));
        Some((applied, watch.monitor.solves() - solves))
    }
}

/// Why an event has no monitor on the partition that it came on. Following it there would split its portfolio in two.
pub fn stray(config: &Config, portfolio: &str, number: i32, partitions: i32) -> Rejection {
    if !config.portfolios.iter().any(|known| known.name == portfolio) {
        return unknown_portfolio(portfolio, &config.portfolios);
    }
    Fault::WrongPartition.because(format!(
        "portfolio {portfolio:?} lives on partition {}, but this event came on {number}: key events by portfolio, and make \
         kafka.partitioner match the producer's (Java uses murmur2; librdkafka uses crc32 unless it is given \
         partitioner=murmur2_random)",
        clients::home(config.kafka.partitioner, portfolio, partitions)
    ))
}
