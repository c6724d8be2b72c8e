//! The portfolios of one partition, in memory. Records go in, and come out as batches to commit.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::{Arc, mpsc::TryRecvError};
use std::time::{Duration, Instant};

use anyhow::{Result, anyhow, bail};
use foldhash::HashMap;
use jiff::Timestamp;
use tracing::warn;

use super::draft::Draft;
use super::link::{Batch, Record, Topic, Trouble};
use super::restore::{HEAD, Head, Restored, digest};
use super::{Place, notices::Notices, slow::Lane, watch::Watch};
use crate::config::Config;
use crate::monitor::keeping::{self, Shape, Unopened};
use crate::monitor::{Alert, Fault, Health, Rejection, Status, Subject, decode_record, unknown_portfolio};
use crate::service::board::Seat;
use crate::service::health::{Reading, RejectRate, elapsed};
use crate::service::{kafka::home, metrics::Counters};
use crate::store::{Damage, Records, Shelf};

/// How soon the figures on `/metrics` and the API follow an event, and how long one round of assessments may take.
const REFRESH: Duration = Duration::from_millis(250);
const LEAST_TICK: Duration = Duration::from_secs(1);

pub struct Shard {
    pub config: Arc<Config>,
    place: Place,
    pub head: Head,
    stored: Option<Head>,
    shelf: Shelf,
    watches: Vec<Watch>,
    positions: HashMap<String, usize>,
    lane: Lane,
    notices: Notices,
    reject_rate: RejectRate,
    ticked_at: Option<Timestamp>,
    /// How many standings are waiting for slow rules.
    pub backlog: usize,
    /// The size of the largest of them.
    pub standing_bytes: usize,
    /// By folder, the portfolios that are stored but not configured.
    pub dormant: BTreeMap<String, Shape>,
    pub draft: Draft,
}

impl Shard {
    pub fn open(
        config: Arc<Config>,
        place: Place,
        restored: Restored,
        lane: Lane,
        now: Timestamp,
    ) -> Result<Self, Trouble> {
        let Restored { stored, head, records, shelf } = restored;
        let damaged = |damage: Damage| {
            let (number, topic) = (place.number, &config.kafka.topics.state);
            Trouble::Fatal(anyhow!(
                "cannot use partition {number} of {topic}, and have left it as it is: {damage}"
            ))
        };
        let notices = Notices::open(&records, &config.receivers).map_err(damaged)?;
        let here = config
            .portfolios
            .iter()
            .filter(|p| home(config.kafka.partitioner, &p.name, place.partitions) == place.number);
        let (mut watches, mut stale) = (Vec::new(), Vec::new());
        for (at, portfolio) in here.enumerate() {
            let opened = Watch::open((portfolio, &config.rules), (&records, &notices), (&lane, at), now);
            let (watch, revised) = opened.map_err(|error| match error {
                Unopened::Damaged(damage) => damaged(damage),
                Unopened::Unfit(problem) => Trouble::Unfit(problem),
            })?;
            watches.push(watch);
            stale.extend(revised.then_some(at));
        }
        let mut shard = Self {
            positions: watches.iter().map(|watch| watch.portfolio().name.clone()).zip(0..).collect(),
            backlog: watches.iter().map(Watch::backlog).sum(),
            standing_bytes: watches.iter().map(|watch| watch.portfolio().ledger_bytes()).max().unwrap_or(0),
            dormant: BTreeMap::new(),
            reject_rate: RejectRate::new(now),
            ticked_at: None,
            draft: Draft::default(),
            config,
            place,
            head,
            stored,
            shelf,
            watches,
            lane,
            notices,
        };
        shard.report_unwatched(&records);
        shard.withdraw_orphans(now)?;
        for at in stale {
            let alerts = shard.timed(at, Watch::evaluate);
            shard.announce(alerts, now)?;
        }
        Ok(shard)
    }

    fn report_unwatched(&mut self, records: &Records) {
        let watched: BTreeSet<String> = self.positions.keys().map(|name| keeping::folder(name)).collect();
        for (folder, shape) in keeping::shapes(records).filter(|(folder, _)| !watched.contains(*folder)) {
            self.dormant.insert(folder.to_owned(), shape);
            warn!(
                "{folder} is stored but not configured: its state is kept, and its events go to the dead letters"
            );
        }
    }

    /// Resolves the alerts that nothing would ever resolve, because their rule or portfolio is gone.
    fn withdraw_orphans(&mut self, now: Timestamp) -> Result<()> {
        let withdrawal = |alert: &Alert| {
            let reason = match (self.positions.get(alert.portfolio.as_ref()?), &alert.measure) {
                (None, _) => "the portfolio is no longer configured",
                (Some(at), Subject::Rule(_))
                    if self.watches[*at].alarms().iter().all(|a| a.1.as_ref() != Some(&alert.id)) =>
                {
                    "the rule was removed, or now watches something else"
                }
                _ => return None,
            };
            Some(Alert {
                status: Status::Resolved,
                time: now,
                value: None,
                error: None,
                capital_to_cure: None,
                attribution: None,
                reason: Some(reason.to_owned()),
                summary: format!("Withdrawn, not cured: {reason}."),
                ..alert.clone()
            })
        };
        self.announce(self.notices.firing().filter_map(withdrawal).collect::<Vec<_>>(), now)
    }

    pub fn process(&mut self, record: &Record, now: Timestamp) -> Result<()> {
        if record.offset < self.head.next {
            return Ok(());
        }
        self.head.next = record.offset + 1;
        let event = decode_record(&record.headers, record.payload.as_deref().unwrap_or_default());
        let kind = event.as_ref().map_or("unknown", |event| event.action.kind());
        let applied = event.and_then(|event| {
            let at = *self.positions.get(&event.portfolio).ok_or_else(|| self.stray(&event.portfolio))?;
            let waiting = self.watches[at].backlog();
            let applied = self.timed(at, |watch, lane| watch.apply(&event, lane, now));
            self.backlog += self.watches[at].backlog() - waiting;
            applied
        });
        self.draft.count(kind, applied.as_ref().ok().map(|(outcome, _)| *outcome));
        match applied {
            Ok((_, alerts)) => self.announce(alerts, now),
            Err(rejection) => {
                self.draft.reject((&self.config.kafka.topics.events, self.place.number), record, rejection)
            }
        }
    }

    /// Why an event has no monitor on this partition. Following it here would split its portfolio in two.
    fn stray(&self, portfolio: &str) -> Rejection {
        if !self.config.portfolios.iter().any(|known| known.name == portfolio) {
            return unknown_portfolio(portfolio, &self.config.portfolios);
        }
        Fault::WrongPartition.because(format!(
            "portfolio {portfolio:?} lives on partition {}, but this event came on {}: key events by portfolio, and make \
             kafka.partitioner match the producer's (Java uses murmur2; librdkafka uses crc32 unless it is given \
             partitioner=murmur2_random)",
            home(self.config.kafka.partitioner, portfolio, self.place.partitions),
            self.place.number
        ))
    }

    /// Does something that may need solves, and counts them.
    fn timed<T>(&mut self, at: usize, work: impl FnOnce(&mut Watch, &Lane) -> T) -> T {
        let started = Instant::now();
        let result = work(&mut self.watches[at], &self.lane);
        self.draft.solved(self.watches[at].take_solves(), || started.elapsed());
        result
    }

    fn announce(&mut self, alerts: impl IntoIterator<Item = Alert>, now: Timestamp) -> Result<()> {
        alerts.into_iter().try_for_each(|alert| self.draft.announce(self.notices.add(alert, now)))
    }

    fn judge(&self, reading: &Reading<'_>, now: Timestamp) -> Option<Alert> {
        let firing = self.notices.find(reading.portfolio, reading.health.alert_name());
        reading.judge(firing, &self.config.health.severity, now)
    }

    /// Takes in what the slow lane has finished.
    pub fn collect(&mut self, now: Timestamp) -> Result<()> {
        loop {
            let (at, report) = match self.lane.reports.try_recv() {
                Ok(finished) => finished,
                Err(TryRecvError::Empty) => break,
                Err(TryRecvError::Disconnected) => bail!("the thread for slow figures died"),
            };
            self.draft.solved(report.solves, || report.took);
            let alerts = self.watches[at].receive(report);
            self.announce(alerts, now)?;
        }
        self.backlog = self.watches.iter().map(Watch::backlog).sum();
        Ok(())
    }

    /// What the passing of real time does. It is only known to have been quiet once every event has been read.
    pub fn idle(&mut self, now: Timestamp) -> Result<()> {
        if self.ticked_at.is_some_and(|time| elapsed(time, now) < LEAST_TICK) {
            return Ok(());
        }
        self.ticked_at = Some(now);
        let interval = self.config.kafka.assessment_interval;
        for at in 0..self.watches.len() {
            let mut alerts = self.timed(at, |watch, lane| watch.tick(lane, interval, now));
            alerts.extend(self.judge(&self.watches[at].silence(now), now));
            self.announce(alerts, now)?;
        }
        Ok(())
    }

    /// Assesses what has changed, longest waiting first, and publishes as the rate limit allows or if this is the `last`.
    pub fn assess(&mut self, last: bool, clock: impl Fn() -> Timestamp) -> Result<()> {
        let (started, interval) =
            (clock(), if last { Duration::ZERO } else { self.config.kafka.assessment_interval });
        let due = |watch: &Watch| {
            watch.changed
                && watch.assessed_at.is_none_or(|time| elapsed(time, started) >= REFRESH.min(interval))
        };
        let mut waiting: Vec<usize> = (0..self.watches.len()).filter(|at| due(&self.watches[*at])).collect();
        waiting.sort_by_key(|at| self.watches[*at].assessed_at);
        for at in waiting {
            let now = clock();
            let (view, failed) = self.timed(at, |watch, lane| watch.assess(lane, now));
            let assessment = &view.assessment;
            let alert = failed.and_then(|failed| {
                let cause =
                    assessment.qualities().find(|quality| quality.failed()).and_then(|q| q.reason.as_deref());
                let reading = Reading::new(Health::FailedFigures, failed as f64, 0.0);
                self.judge(&Reading { portfolio: Some(&assessment.portfolio), cause, ..reading }, now)
            });
            self.announce(alert, now)?;
            self.draft.views.push(view);
            if !last && elapsed(started, clock()) > REFRESH {
                break;
            }
        }
        for watch in &mut self.watches {
            if let Some(json) = watch.publish(interval, started)? {
                self.draft.output(Topic::Assessments, watch.portfolio().name.clone(), json);
            }
        }
        Ok(())
    }

    /// Everything since the last batch, as one transaction. `delivered` is how far the receivers have got.
    pub fn batch(
        &mut self,
        delivered: &BTreeMap<String, u64>,
        counters: &Counters,
        now: Timestamp,
    ) -> Result<Batch> {
        self.check_reject_rate(now)?;
        for watch in &mut self.watches {
            watch.save(&mut self.shelf)?;
        }
        for (receiver, missed) in self.notices.save(&mut self.shelf, delivered)? {
            warn!(
                receiver,
                missed,
                "the outbox is full: this receiver misses old alert records, but will get what is firing"
            );
            counters.undelivered.with_label_values(&[receiver]).inc_by(missed);
        }
        let mut state = self.shelf.take_writes();
        self.head.digest = digest(&self.shelf);
        let stored = self.stored.replace(self.head.clone());
        if stored != self.stored {
            state.push((HEAD.to_owned(), Some(serde_json::to_vec(&self.head)?)));
        }
        let moved = stored.is_none_or(|stored| stored.next != self.head.next);
        Ok(Batch {
            outputs: std::mem::take(&mut self.draft.outputs),
            state,
            offset: moved.then_some(self.head.next),
        })
    }

    fn check_reject_rate(&mut self, now: Timestamp) -> Result<()> {
        let limits = &self.config.health;
        let ratio = self.reject_rate.update(self.draft.totals(), limits, now);
        let (partition, cause) = (Some(self.place.number), self.draft.commonest_rejection());
        let alert = self.judge(
            &Reading { partition, cause, ..Reading::new(Health::RejectRatio, ratio, limits.reject_ratio) },
            now,
        );
        let known =
            |alert: &Alert| alert.status == Status::Firing || self.reject_rate.is_complete(limits, now);
        self.announce(alert.filter(known), now)
    }

    /// The last batch has been committed.
    pub fn reveal(&mut self, seat: &Seat, counters: &Counters) {
        self.notices.post(&mut seat.mailbox());
        std::mem::take(&mut self.draft).reveal(self.place.number, seat, counters);
    }

    pub fn watches(&self, portfolio: &str) -> bool {
        self.positions.contains_key(portfolio)
    }

    pub fn has_assessed_all(&self) -> bool {
        self.watches.iter().all(|watch| watch.assessed_at.is_some())
    }
}
