//! Runs the monitors, publishes what they say, and commits offsets once Kafka has confirmed it.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::mpsc::{Receiver, TryRecvError};
use std::time::{Duration, Instant};

use anyhow::{bail, ensure};
use tracing::{info, warn};

use super::checkpoint::{self, Basis};
use super::consume::{Input, Record, Task};
use super::partition::{Partition, stray};
use super::slow::{Job, Lane, Ticket};
use super::{Publisher, board::Board};
use crate::config::Config;
use crate::monitor::{Alert, DeadLetter, Origin, Outcome, Rejection, decode};

const TICK: Duration = Duration::from_millis(50);
/// How soon the figures on `/metrics` and the API follow an event.
const REFRESH: Duration = Duration::from_millis(250);
const COMMIT_INTERVAL: Duration = Duration::from_secs(1);
/// How long queued events are still processed after a signal to stop. The rest wait for the next start.
const BACKLOG_GRACE: Duration = Duration::from_secs(8);
const FLUSH_PATIENCE: Duration = Duration::from_secs(5);
/// With this many standings waiting for slow rules, events wait too, so that memory stays bounded.
const MAX_SLOW_BACKLOG: i64 = 200_000;
const REJECTIONS_LOGGED_PER_COMMIT: u32 = 10;

pub struct Worker {
    config: Config,
    basis: Basis,
    partition_count: i32,
    board: Arc<Board>,
    input: Arc<Input>,
    publisher: Publisher,
    lane: Lane,
    tickets: Ticket,
    partitions: BTreeMap<i32, Partition>,
    joined: bool,
    committed_at: Instant,
    rejections_logged: u32,
}

impl Worker {
    pub fn new(
        config: Config,
        partition_count: i32,
        board: Arc<Board>,
        input: Arc<Input>,
    ) -> anyhow::Result<Self> {
        Ok(Self {
            basis: Basis::new(&config, partition_count),
            publisher: Publisher::new(&config.kafka, None)?,
            lane: Lane::start()?,
            tickets: 0,
            partitions: BTreeMap::new(),
            joined: false,
            committed_at: Instant::now(),
            rejections_logged: 0,
            config,
            partition_count,
            board,
            input,
        })
    }

    pub fn run(mut self, queue: &Receiver<Task>) -> anyhow::Result<()> {
        let mut next_tick = Instant::now();
        while self.board.stopping_for().is_none_or(|time| time < BACKLOG_GRACE) {
            self.board.work_pulse.beat();
            let pause = next_tick.saturating_duration_since(Instant::now());
            let task = if self.board.counters.slow_backlog.get() < MAX_SLOW_BACKLOG {
                queue.recv_timeout(pause).ok()
            } else {
                std::thread::sleep(pause);
                None
            };
            match task {
                Some(Task::Record(record)) => self.process(&record)?,
                Some(Task::Assign { partition, revoked }) => self.take(partition, revoked)?,
                Some(Task::Revoke(partition)) => self.release(partition)?,
                Some(Task::End(partition)) => self.check_complete(partition)?,
                Some(Task::Joined) => self.joined = true,
                Some(Task::Drain) => break,
                None => {}
            }
            let started = Instant::now();
            if started >= next_tick {
                self.collect()?;
                self.assess(false)?;
                self.board
                    .set_ready(self.joined && self.partitions.values().all(|partition| !partition.restoring));
                // Events get at least as much time as assessments, however many portfolios have changed.
                next_tick = Instant::now() + started.elapsed().clamp(TICK, 20 * TICK);
                if self.committed_at.elapsed() >= COMMIT_INTERVAL {
                    self.commit(TICK * 4)?;
                }
            }
        }
        while self.board.counters.slow_backlog.get() > 0
            && self.board.stopping_for().is_some_and(|time| time < BACKLOG_GRACE)
        {
            std::thread::sleep(TICK);
            self.collect()?;
        }
        self.collect()?;
        self.assess(true)?;
        let committed = self.commit(FLUSH_PATIENCE)?;
        ensure!(committed, "could not drain: what Kafka did not confirm will be processed at the next start");
        Ok(())
    }

    fn process(&mut self, record: &Record) -> anyhow::Result<()> {
        self.board.counters.queued_bytes.sub(record.weight());
        if self.restoring(record.partition).is_some_and(|partition| record.offset >= partition.committed) {
            self.finish_restore(record.partition)?;
        }
        let counters = &self.board.counters;
        let Some(partition) =
            self.partitions.get_mut(&record.partition).filter(|partition| !partition.is_revoked())
        else {
            return Ok(());
        };
        let event = decode(record.payload.as_deref().unwrap_or_default());
        let kind = event.as_ref().map_or("unknown", |event| event.action.kind());
        let applied = event.and_then(|event| {
            let (applied, solves) = (partition.apply(&event, record, &self.lane)).ok_or_else(|| {
                stray(&self.config, &event.portfolio, record.partition, self.partition_count)
            })?;
            counters.solves.inc_by(solves);
            applied
        });
        partition.next = record.offset + 1;
        let (restoring, restored) = (partition.restoring, partition.next >= partition.committed);
        if record.offset < partition.committed {
            counters.restored_events.inc();
        } else {
            counters.count_event(kind, applied.as_ref().ok().map(|(outcome, _)| *outcome));
            match applied {
                Ok((Outcome::Duplicate, _)) => {}
                Ok((_, alerts)) => alerts.iter().try_for_each(|alert| self.announce(alert))?,
                Err(rejection) => self.reject(record, &rejection)?,
            }
        }
        if restoring && restored { self.finish_restore(record.partition) } else { Ok(()) }
    }

    /// Takes in what the slow lane has finished.
    fn collect(&mut self) -> anyhow::Result<()> {
        loop {
            let (ticket, mut report) = match self.lane.reports.try_recv() {
                Ok(finished) => finished,
                Err(TryRecvError::Empty) => break,
                Err(TryRecvError::Disconnected) => bail!("the thread for slow figures died"),
            };
            self.board.counters.solves.inc_by(report.solves);
            let mut watches =
                self.partitions.values_mut().flat_map(|partition| partition.watches.values_mut());
            if let Some(watch) =
                watches.find(|watch| watch.slow.as_ref().is_some_and(|slow| slow.ticket == ticket))
            {
                let alerts = std::mem::take(&mut report.alerts);
                watch.receive(report);
                alerts.iter().try_for_each(|alert| self.announce(alert))?;
            }
        }
        let waiting: usize =
            self.partitions.values().flat_map(Partition::slow).map(|slow| slow.waiting.len()).sum();
        self.board.counters.slow_backlog.set(waiting as i64);
        Ok(())
    }

    fn announce(&mut self, alert: &Alert) -> anyhow::Result<()> {
        let status = alert.status.as_str();
        info!(portfolio = alert.portfolio, alert = alert.name, status, event_time = %alert.time, "{}", alert.summary);
        self.board.counters.alerts.with_label_values(&[status]).inc();
        self.publisher.record(&self.config.kafka.topics.alerts, &alert.portfolio, alert)
    }

    fn reject(&mut self, record: &Record, rejection: &Rejection) -> anyhow::Result<()> {
        let (topics, partition, offset) = (&self.config.kafka.topics, record.partition, record.offset);
        self.rejections_logged = self.rejections_logged.saturating_add(1);
        if self.rejections_logged <= REJECTIONS_LOGGED_PER_COMMIT {
            warn!(partition, offset, "rejected an event: {rejection}");
        }
        self.board.counters.rejections.with_label_values::<&str>(&[rejection.code.into()]).inc();
        let origin = Origin::Kafka { topic: &topics.events, partition, offset };
        let key = format!("{}/{partition}/{offset}", topics.events);
        let letters = DeadLetter::all(rejection, origin, record.payload.as_deref());
        letters.iter().try_for_each(|letter| self.publisher.record(&topics.dead_letters, &key, letter))
    }

    fn take(&mut self, number: i32, revoked: Arc<AtomicBool>) -> anyhow::Result<()> {
        self.board.set_ready(false);
        let (topic, group) = (&self.config.kafka.topics.events, &self.config.kafka.group);
        ensure!(
            number < self.partition_count,
            "{topic} has gained partitions, which moves portfolios away from their events"
        );
        let checkpoint = loop {
            self.board.work_pulse.beat();
            match checkpoint::fetch(&self.input, topic, number) {
                Ok(checkpoint) => break checkpoint,
                Err(_) if self.board.is_stopping() => return Ok(()),
                Err(error) => {
                    warn!(%error, partition = number, "cannot read the committed offset; trying again")
                }
            }
            std::thread::sleep(10 * TICK);
        };
        if let Some(Basis { layout, .. }) =
            checkpoint.basis.as_ref().filter(|basis| basis.layout != self.basis.layout)
        {
            bail!(
                "group {group} read {topic} as {layout}, and now it is {}, which moves portfolios away from their events. \
                 Copy the events to a new topic; or, if only kafka.partitioner was wrong, choose a new kafka.group",
                self.basis.layout
            );
        }
        let mut partition = Partition::new(
            &self.config,
            (number, self.partition_count),
            revoked,
            &self.lane,
            &mut self.tickets,
        );
        partition.committed = checkpoint.offset;
        partition.model_changed = checkpoint.basis.as_ref() != Some(&self.basis);
        // Even with nothing committed it stays unrestored until the first fetch, which shows that no event has expired.
        self.partitions.insert(number, partition);
        Ok(())
    }

    fn restoring(&self, number: i32) -> Option<&Partition> {
        self.partitions.get(&number).filter(|partition| partition.restoring && !partition.is_revoked())
    }

    fn finish_restore(&mut self, number: i32) -> anyhow::Result<()> {
        let Some(partition) = self.partitions.get_mut(&number) else { return Ok(()) };

        info!(
            partition = number,
            offset = partition.committed,
            portfolios = partition.watches.len(),
            "restored"
        );
        partition.restored(&self.lane).iter().try_for_each(|alert| self.announce(alert))
    }

    fn check_complete(&mut self, number: i32) -> anyhow::Result<()> {
        let kafka = &self.config.kafka;
        match self.restoring(number) {
            Some(partition) if partition.committed == 0 || kafka.allow_truncated_log => {
                self.finish_restore(number)
            }
            Some(Partition { next, committed, .. }) => bail!(
                "events are missing from {}: partition {number} ends at offset {next}, but group {} has read to {committed}. \
                 If the topic was replaced on purpose, choose a new kafka.group",
                kafka.topics.events,
                kafka.group
            ),
            None => Ok(()),
        }
    }

    fn release(&mut self, number: i32) -> anyhow::Result<()> {
        self.commit(FLUSH_PATIENCE)?;
        for (name, watch) in
            self.partitions.remove(&number).into_iter().flat_map(|partition| partition.watches)
        {
            self.board.withdraw(&name);
            watch.slow.and_then(|slow| self.lane.jobs.send((slow.ticket, Job::Close)).ok());
        }
        Ok(())
    }

    /// Brings the board up to date, longest waiting first, and publishes as the rate limit allows or if `last`.
    fn assess(&mut self, last: bool) -> anyhow::Result<()> {
        let (started, kafka) = (Instant::now(), &self.config.kafka);
        let due = |since: Option<Instant>, interval: Duration| {
            last || since.is_none_or(|since| since.elapsed() >= interval)
        };
        let live =
            self.partitions.values_mut().filter(|partition| !partition.restoring && !partition.is_revoked());
        let mut watches: Vec<_> =
            live.flat_map(|p| &mut p.watches).filter(|(_, w)| w.changed || w.unpublished.is_some()).collect();
        watches.sort_by_key(|(_, watch)| watch.assessed_at);
        for (name, watch) in watches {
            let in_time = last || started.elapsed() < REFRESH;
            if watch.changed && in_time && due(watch.assessed_at, REFRESH.min(kafka.assessment_interval)) {
                let solves = watch.monitor.solves();
                let (assessment, alarms) = watch.assess(&self.lane);
                self.board.counters.solves.inc_by(watch.monitor.solves() - solves);
                self.board.show(&assessment, alarms);
                (watch.changed, watch.assessed_at, watch.unpublished) =
                    (false, Some(Instant::now()), Some(assessment));
            }
            if let Some(assessment) =
                watch.unpublished.take_if(|_| due(watch.published_at, kafka.assessment_interval))
            {
                if let Some(reason) =
                    assessment.qualities().find(|quality| quality.failed()).and_then(|q| q.reason.as_ref())
                {
                    warn!(portfolio = name, "a figure is missing: {reason}");
                }
                self.publisher.record(&kafka.topics.assessments, name, &assessment)?;
                watch.published_at = Some(Instant::now());
            }
        }
        Ok(())
    }

    /// Whether everything processed so far is now published and committed.
    fn commit(&mut self, patience: Duration) -> anyhow::Result<bool> {
        (self.committed_at, self.rejections_logged) = (Instant::now(), 0);
        if !self.publisher.flush(patience)? {
            return Ok(false);
        }
        let offsets: Vec<(i32, i64)> =
            self.partitions.iter().filter_map(|(number, p)| Some((*number, p.committable()?))).collect();
        if !offsets.is_empty()
            && let Err(error) =
                checkpoint::commit(&self.input, &self.config.kafka.topics.events, &offsets, &self.basis)
        {
            warn!(%error, "cannot commit offsets; outputs may be repeated after a restart");
            return Ok(false);
        }
        for partition in self.partitions.values_mut() {
            if let Some(offset) = partition.committable() {
                (partition.committed, partition.model_changed) = (offset, false);
            }
        }
        Ok(true)
    }
}
