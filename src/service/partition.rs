//! The monitors of the portfolios that live on one partition, and how far they have got.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Instant;

use super::clients;
use super::slow::{Job, Lane, Report, Ticket};
use crate::config::Config;
use crate::monitor::{
    Alarms, Alert, Assessment, Event, Fault, Monitor, Outcome, Rejection, SlowFigures, unknown_portfolio,
};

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
    pub slow: Option<Slow>,
}

/// What is known of a portfolio's analyst on the slow lane.
pub struct Slow {
    pub ticket: Ticket,
    has_rules: bool,
    /// For each job that may still give alerts, the offset that must not be committed past until it is done.
    pub waiting: VecDeque<i64>,
    /// The number of events at which figures were last asked for.
    asked: Option<u64>,
    figures: Option<SlowFigures>,
    alarms: Alarms,
}

impl Watch {
    /// The assessment now, and the alarms. Asks the slow lane to catch up with it.
    pub fn assess(&mut self, lane: &Lane) -> (Assessment, Alarms) {
        let (events, mut alarms) = (self.monitor.events(), self.monitor.alarms());
        if let Some(slow) = &mut self.slow {
            if slow.asked.replace(events) != Some(events) {
                lane.jobs
                    .send((slow.ticket, Job::Assess { standing: Box::new(self.monitor.standing()), events }))
                    .ok();
            }
            alarms.extend_from_slice(&slow.alarms);
        }
        (self.monitor.assess_with(self.slow.as_ref().and_then(|slow| slow.figures.as_ref())), alarms)
    }

    pub fn receive(&mut self, report: Report) {
        let Some(slow) = &mut self.slow else { return };
        slow.waiting.drain(..report.done.min(slow.waiting.len()));
        self.changed |=
            report.figures.is_some() || report.alarms.as_ref().is_some_and(|alarms| *alarms != slow.alarms);
        slow.figures = report.figures.or(slow.figures.take());
        slow.alarms = report.alarms.unwrap_or_default();
    }
}

impl Slow {
    fn queue(&mut self, lane: &Lane, offset: i64, job: impl FnOnce() -> Job) {
        if self.has_rules {
            self.waiting.push_back(offset);
            lane.jobs.send((self.ticket, job())).ok();
        }
    }
}

impl Partition {
    /// `tickets` counts the analysts that have been sent to the slow lane.
    pub fn new(
        config: &Config,
        (number, partitions): (i32, i32),
        revoked: Arc<AtomicBool>,
        lane: &Lane,
        tickets: &mut Ticket,
    ) -> Self {
        let here = config
            .portfolios
            .iter()
            .filter(|p| clients::home(config.kafka.partitioner, &p.name, partitions) == number);
        let mut watch = |portfolio| {
            let mut monitor = Monitor::new(portfolio, &config.rules);
            let slow = monitor.detach().map(|analyst| {
                *tickets += 1;
                let has_rules = analyst.has_rules();
                lane.jobs.send((*tickets, Job::Open(Box::new(analyst)))).ok();
                Slow {
                    ticket: *tickets,
                    has_rules,
                    waiting: VecDeque::new(),
                    asked: None,
                    figures: None,
                    alarms: Vec::new(),
                }
            });
            Watch { monitor, changed: true, assessed_at: None, unpublished: None, published_at: None, slow }
        };
        let watches = here.map(|portfolio| (portfolio.name.clone(), watch(portfolio))).collect();
        Self { watches, next: 0, committed: 0, restoring: true, model_changed: false, revoked }
    }

    pub fn is_revoked(&self) -> bool {
        self.revoked.load(Ordering::Relaxed)
    }

    /// What became of the event, and how many solves it took. `None` if its portfolio does not live here.
    pub fn apply(
        &mut self,
        event: &Event,
        record: &super::consume::Record,
        lane: &Lane,
    ) -> Option<(Applied, u64)> {
        let watch = self.watches.get_mut(&event.portfolio)?;
        let solves = watch.monitor.solves();
        let applied = watch.monitor.apply(event, record.received);
        if matches!(applied, Ok((Outcome::Applied | Outcome::Late, _))) {
            watch.changed = true;
            let job = || Job::Evaluate {
                standing: Box::new(watch.monitor.standing()),
                silent: record.offset < self.committed,
            };
            watch.slow.iter_mut().for_each(|slow| slow.queue(lane, record.offset, job));
        }
        Some((applied, watch.monitor.solves() - solves))
    }

    /// Ends the restore. A new rule or model may be firing on old events, and then nobody has been told: gives those alerts.
    pub fn restored(&mut self, lane: &Lane) -> Vec<Alert> {
        self.restoring = false;
        let announce = self.model_changed;
        for slow in self.watches.values_mut().flat_map(|watch| &mut watch.slow) {
            slow.queue(lane, -1, || Job::Restored { announce });
        }
        self.watches
            .values()
            .filter(|_| announce)
            .flat_map(|watch| watch.monitor.alarms())
            .filter_map(|alarm| alarm.1)
            .collect()
    }

    pub fn slow(&self) -> impl Iterator<Item = &Slow> {
        self.watches.values().flat_map(|watch| &watch.slow)
    }

    /// The offset to commit, if there is anything new. It stops short of any event whose slow rules are still to run.
    pub fn committable(&self) -> Option<i64> {
        let safe = self.slow().filter_map(|slow| slow.waiting.front().copied()).fold(self.next, i64::min);
        (!self.restoring
            && safe > 0
            && (safe > self.committed || (self.model_changed && safe == self.committed)))
            .then_some(safe)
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
