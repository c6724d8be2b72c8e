//! The alerts that the daemon raises about its input and itself. They run on the wall clock.

use std::collections::VecDeque;
use std::time::Duration;

use jiff::Timestamp;

use crate::config::HealthLimits;
use crate::monitor::{Alert, Direction, Health, Status, Subject, alert_id};
use crate::text::figure;

/// The window of the reject rate moves in this many steps.
const BUCKETS: u32 = 10;

/// One measurement of a portfolio, a partition or the replica.
pub struct Reading<'a> {
    pub health: Health,
    pub portfolio: Option<&'a str>,
    pub partition: Option<i32>,
    pub value: f64,
    pub limit: f64,
    pub cause: Option<&'a str>,
}

/// The records and rejections of the recent past.
pub struct RejectRate {
    opened: Timestamp,
    buckets: VecDeque<(Timestamp, u64, u64)>,
}

/// The time between two readings of a clock that may have been set back.
pub fn elapsed(since: Timestamp, now: Timestamp) -> Duration {
    now.duration_since(since).unsigned_abs()
}

impl Reading<'_> {
    pub fn new(health: Health, value: f64, limit: f64) -> Self {
        Self { health, portfolio: None, partition: None, value, limit, cause: None }
    }

    /// The record to publish, if this reading starts or ends an alert. `firing` is the one that has started.
    pub fn judge(&self, firing: Option<&Alert>, severity: &str, now: Timestamp) -> Option<Alert> {
        let Self { health, portfolio, partition, value, limit, cause } = *self;
        let name = health.alert_name();
        let (id, status, since) = match (firing, value > limit) {
            (None, true) => {
                (alert_id(&format!("{portfolio:?} {partition:?} {name} {now}")), Status::Firing, now)
            }
            (Some(fired), false) => (fired.id.clone(), Status::Resolved, fired.since),
            _ => return None,
        };
        Some(Alert {
            id,
            name: name.to_owned(),
            portfolio: portfolio.map(str::to_owned),
            partition,
            status,
            time: now,
            since,
            severity: severity.to_owned(),
            measure: Subject::Health(health),
            value: Some(value),
            error: None,
            reason: cause.map(str::to_owned),
            direction: Direction::Above,
            limit,
            clear: limit,
            capital_to_cure: None,
            attribution: None,
            summary: self.summary(status),
        })
    }

    fn summary(&self, status: Status) -> String {
        let (seconds, cause) =
            (figure(self.value, 2), self.cause.map(|cause| format!(" ({cause})")).unwrap_or_default());
        match (self.health, status) {
            (Health::SilenceSeconds, Status::Firing) => format!(
                "No event has been accepted for {seconds} seconds. A dead feed looks like a calm economy, so check the producer."
            ),
            (Health::SilenceSeconds, _) => "The feed is no longer silent.".to_owned(),
            (Health::FailedFigures, Status::Firing) => {
                format!(
                    "A solve has failed{cause}. Figures are missing, and rules that need them keep their status."
                )
            }
            (Health::FailedFigures, _) => "Every figure is being computed again.".to_owned(),
            (Health::RejectRatio, Status::Firing) => format!(
                "{}% of recent records were rejected, and the figures leave them out. See the dead letters{cause}.",
                figure(100.0 * self.value, 3)
            ),
            (Health::RejectRatio, _) => "Rejections are back within the limit.".to_owned(),
            (Health::DisconnectedSeconds, Status::Firing) => {
                format!(
                    "A replica has been unable to read or commit to Kafka for {seconds} seconds, so no rule is being evaluated."
                )
            }
            (Health::DisconnectedSeconds, _) => "The replica has reached Kafka again.".to_owned(),
        }
    }
}

impl RejectRate {
    pub fn new(opened: Timestamp) -> Self {
        Self { opened, buckets: VecDeque::new() }
    }

    /// Counts more records, and gives the share that was rejected: 0 if those are too few to matter.
    pub fn update(&mut self, (records, rejected): (u64, u64), limits: &HealthLimits, now: Timestamp) -> f64 {
        let window = limits.reject_window;
        match self.buckets.back_mut().filter(|last| elapsed(last.0, now) < window / BUCKETS) {
            Some(last) => *last = (last.0, last.1 + records, last.2 + rejected),
            None => self.buckets.push_back((now, records, rejected)),
        }
        self.buckets.retain(|bucket| elapsed(bucket.0, now) <= window);
        let (records, rejected) =
            self.buckets.iter().fold((0, 0), |sum, bucket| (sum.0 + bucket.1, sum.1 + bucket.2));
        if rejected < limits.reject_count { 0.0 } else { rejected as f64 / records as f64 }
    }

    /// Until a whole window has been seen, a low rate says nothing about an alert from before a restart.
    pub fn is_complete(&self, limits: &HealthLimits, now: Timestamp) -> bool {
        elapsed(self.opened, now) >= limits.reject_window
    }
}
