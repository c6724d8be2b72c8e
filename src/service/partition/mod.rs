//! The owner of one partition. It restores the state, applies events, and commits state, outputs and the input offset
//! in one transaction. Whenever a commit's fate is in doubt, it is dropped and a new one restores.

mod draft;
pub mod link;
mod notices;
mod restore;
mod shard;
mod slow;
#[cfg(test)]
mod tests;
mod watch;

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use jiff::Timestamp;
use tracing::{debug, info};

use super::board::{Seat, lock};
use super::{health::elapsed, metrics::Counters};
use crate::config::Config;
use link::{Batch, Link, Polled, Trouble};
use shard::Shard;
pub use slow::{Lane, Office};

/// With this much memory in standings that wait for slow rules, events wait too.
const MAX_SLOW_BYTES: usize = 256 << 20;
/// How often the broker is asked where the events end, since a partition that cannot be read looks like a quiet one.
const CONFIRM: Duration = Duration::from_secs(15);
/// After a restore that trouble caused, how long commits must succeed before it counts as over.
const PROBATION: Duration = Duration::from_secs(10);
const MAX_OUTPUT_BYTES: usize = 4 << 20;
const MAX_WAIT: Duration = Duration::from_millis(50);
/// On a backlog, commits are spaced out up to this far, so that they take about a twentieth of the time.
const MAX_SPACING: Duration = Duration::from_secs(5);
/// The same while an alert is waiting, and the longest gap between commits that is not taken for a pause.
const BRIEF: Duration = Duration::from_secs(1);

/// A partition's number, and how many there are.
#[derive(Debug, Clone, Copy)]
pub struct Place {
    pub number: i32,
    pub partitions: i32,
}

pub struct Owner<'a, L> {
    link: L,
    shard: Shard,
    seat: &'a Seat,
    counters: &'a Counters,
    /// A batch that was aborted. Memory is ahead of Kafka by just this, so nothing else happens until it is committed.
    unsent: Option<Batch>,
    committed_at: Option<Timestamp>,
    commit_took: Duration,
    /// Whether every event has been read: now, and at some time since the last commit. A lull counts only as the second.
    caught_up: (bool, bool),
    /// When the broker last said where the events end, if it did when it was last asked.
    confirmed_at: Option<Timestamp>,
    on_probation_since: Option<Timestamp>,
}

impl<'a, L: Link> Owner<'a, L> {
    pub fn restore(
        mut link: L,
        (config, place): (Arc<Config>, Place),
        lane: Lane,
        (seat, counters): (&'a Seat, &'a Counters),
    ) -> Result<Self, Trouble> {
        let started = link.now();
        let restored = restore::restore(&mut link, &config.kafka, place)?;
        let records = restored.records.0.len();
        let mut shard = Shard::open(config, place, restored, lane, link.now())?;
        let seconds = elapsed(started, link.now()).as_secs_f64();
        counters.restore_seconds.observe(seconds);
        info!(partition = place.number, offset = shard.head.next, records, seconds, "restored");
        seat.views().retain(|name, _| shard.watches(name));
        lock(&seat.trails).retain(|name, _| shard.watches(name));
        let (unsent, committed_at, commit_took, caught_up) = (None, None, Duration::ZERO, (false, false));
        *lock(&seat.dormant) = std::mem::take(&mut shard.dormant);
        let confirmed_at = Some(link.now());
        let on_probation_since = confirmed_at.filter(|_| seat.troubled.load(Relaxed));
        Ok(Self {
            confirmed_at,
            on_probation_since,
            link,
            shard,
            seat,
            counters,
            unsent,
            committed_at,
            commit_took,
            caught_up,
        })
    }

    pub fn config(&self) -> &Arc<Config> {
        &self.shard.config
    }

    /// Whether there is nothing left to read or to evaluate.
    pub fn is_idle(&self) -> bool {
        self.caught_up.0 && self.shard.backlog == 0
    }

    /// Reads one record, and commits if it is time to. After `Trouble::Aborted`, and no other, it may be called again.
    pub fn step(&mut self) -> Result<(), Trouble> {
        let Some(committed_at) = self.committed_at.filter(|_| self.unsent.is_none()) else {
            return self.commit(false);
        };
        let interval = self.shard.config.kafka.commit_interval;
        if self.shard.backlog * self.shard.standing_bytes >= MAX_SLOW_BYTES {
            self.caught_up = (false, false);
            std::thread::sleep(MAX_WAIT);
            return self.commit(false);
        }
        let polled = self.link.poll(interval.min(MAX_WAIT))?;
        let (now, lull) = (self.link.now(), matches!(polled, Polled::Lull));
        match polled {
            Polled::Record(record) => {
                self.shard.process(&record, now)?;
                self.caught_up.0 = false;
            }
            Polled::End(next) => {
                // This passes over transaction markers, so that their expiry is never taken for a gap.
                self.shard.head.next = self.shard.head.next.max(next.unwrap_or(0));
                self.caught_up = (true, true);
            }
            Polled::Lull => self.caught_up.1 = true,
            Polled::Nothing => {}
        }
        let longest = if self.shard.draft.notices.is_empty() { MAX_SPACING } else { BRIEF };
        let spacing =
            if self.caught_up.1 { interval } else { interval.max((19 * self.commit_took).min(longest)) };
        let urgent = (lull || self.caught_up.0) && !self.shard.draft.notices.is_empty();
        if urgent || self.shard.draft.bytes > MAX_OUTPUT_BYTES || elapsed(committed_at, now) >= spacing {
            self.commit(false)?;
        }
        Ok(())
    }

    /// Commits everything, with the assessments that the rate limit has held back.
    pub fn finish(&mut self) -> Result<(), Trouble> {
        if self.unsent.is_some() {
            self.commit(true)?;
        }
        self.commit(true)
    }

    fn commit(&mut self, last: bool) -> Result<(), Trouble> {
        let started = self.link.now();
        let batch = self.unsent.take().map_or_else(|| self.prepare(last), Ok)?;
        if !(batch.state.is_empty() && batch.outputs.is_empty()) {
            let sent = self.link.now();
            if let Err(trouble) = self.link.commit(&batch) {
                debug!(%trouble, "a commit failed");
                self.counters.commits.with_label_values(&["failed"]).inc();
                self.seat.troubled.store(true, Relaxed);
                self.seat.failed_at.fetch_max(self.shard.head.next, Relaxed);
                self.unsent = Some(batch);
                return Err(trouble);
            }
            self.counters.commits.with_label_values(&["committed"]).inc();
            self.counters.commit_seconds.observe(elapsed(sent, self.link.now()).as_secs_f64());
            let bytes = batch.state.iter().map(|(key, value)| key.len() + value.as_ref().map_or(0, Vec::len));
            self.counters.state_bytes.inc_by(bytes.sum::<usize>() as u64);
        }
        self.seat.slow_backlog.store(self.shard.backlog as i64, Relaxed);
        self.seat.committed.store(self.shard.head.next, Relaxed);
        self.shard.reveal(self.seat, self.counters);
        let (now, past_failure) =
            (self.link.now(), self.shard.head.next >= self.seat.failed_at.load(Relaxed));
        self.seat.ready.fetch_or(past_failure && self.shard.has_assessed_all(), Relaxed);
        self.on_probation_since.take_if(|since| elapsed(*since, now) > PROBATION);
        let sound = past_failure && self.on_probation_since.is_none() && self.confirmed_at.is_some();
        self.seat.troubled.store(!sound, Relaxed);
        (self.committed_at, self.commit_took, self.caught_up.1) =
            (Some(now), elapsed(started, now), self.caught_up.0);
        Ok(())
    }

    /// Whether it is true that every event has been read. After a pause, more may have come and not been fetched yet.
    fn is_quiet(&mut self, now: Timestamp) -> bool {
        let pause = self.shard.config.kafka.commit_interval + BRIEF;
        let paused = self.committed_at.is_some_and(|time| elapsed(time, now) > pause);
        if self.caught_up.1 && (paused || self.confirmed_at.is_none_or(|time| elapsed(time, now) > CONFIRM)) {
            let end = self.link.extent().ok().map(|extent| extent.1);
            self.confirmed_at = end.map(|_| now);
            if end > Some(self.shard.head.next) {
                self.caught_up = (false, false);
            }
        }
        self.caught_up.1 && self.confirmed_at.is_some()
    }

    fn prepare(&mut self, last: bool) -> anyhow::Result<Batch> {
        let now = self.link.now();
        self.shard.collect(now)?;
        if !last && self.is_quiet(now) {
            self.shard.idle(now)?;
        }
        self.shard.assess(last, || self.link.now())?;
        let delivered = self.seat.mailbox().cursors.clone();
        self.shard.batch(&delivered, self.counters, now)
    }
}
