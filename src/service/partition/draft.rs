//! What has happened on a partition since its last commit. Nobody sees any of it until that commit succeeds.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use tracing::{info, warn};

use super::link::{Record, Topic};
use crate::monitor::{DeadLetter, Origin, Outcome, Rejection, Wrapping};
use crate::service::board::{Seat, View, lock};
use crate::service::{deliver::Notice, metrics::Counters};

const REJECTIONS_LOGGED: usize = 5;

#[derive(Default)]
pub struct Draft {
    pub outputs: Vec<(Topic, String, Vec<u8>)>,
    /// The size of the outputs.
    pub bytes: usize,
    pub notices: Vec<Arc<Notice>>,
    pub views: Vec<View>,
    /// For each step that solved: how many sets of curves, and in how long.
    solves: Vec<(u64, Duration)>,
    /// By type and outcome.
    events: BTreeMap<(&'static str, &'static str), u64>,
    rejections: BTreeMap<&'static str, u64>,
    first_rejections: Vec<(i64, Rejection)>,
}

impl Draft {
    pub fn output(&mut self, topic: Topic, key: String, value: Vec<u8>) {
        self.bytes += value.len();
        self.outputs.push((topic, key, value));
    }

    pub fn announce(&mut self, notice: Arc<Notice>) -> Result<()> {
        let alert = &notice.alert;
        let key = alert.portfolio.as_ref().unwrap_or(&alert.name).clone();
        self.output(Topic::Alerts, key, serde_json::to_vec(alert)?);
        self.notices.push(notice);
        Ok(())
    }

    pub fn solved(&mut self, count: u64, took: impl FnOnce() -> Duration) {
        self.solves.extend((count > 0).then(|| (count, took())));
    }

    /// No outcome means that the event was rejected.
    pub fn count(&mut self, kind: &'static str, outcome: Option<Outcome>) {
        let outcome = match outcome {
            Some(Outcome::Applied) => "applied",
            Some(Outcome::Late) => "late",
            Some(Outcome::Duplicate) => "duplicate",
            None => "rejected",
        };
        *self.events.entry((kind, outcome)).or_default() += 1;
    }

    pub fn reject(
        &mut self,
        (topic, partition): (&str, i32),
        record: &Record,
        rejection: Rejection,
    ) -> Result<()> {
        let (offset, wrapping) = (record.offset, Wrapping::new(record.key.as_deref(), &record.headers));
        let origin = Origin::Kafka { topic, partition, offset };
        for letter in DeadLetter::all(&rejection, origin, Some(&wrapping), record.payload.as_deref()) {
            self.output(
                Topic::DeadLetters,
                format!("{topic}/{partition}/{offset}"),
                serde_json::to_vec(&letter)?,
            );
        }
        *self.rejections.entry(rejection.code.into()).or_default() += 1;
        if self.first_rejections.len() < REJECTIONS_LOGGED {
            self.first_rejections.push((offset, rejection));
        }
        Ok(())
    }

    /// How many records there have been, and how many of them were rejected.
    pub fn totals(&self) -> (u64, u64) {
        (self.events.values().sum(), self.rejections.values().sum())
    }

    pub fn commonest_rejection(&self) -> Option<&'static str> {
        self.rejections.iter().max_by_key(|(_, count)| **count).map(|(code, _)| *code)
    }

    /// Puts it in the log, the metrics and the API.
    pub fn reveal(self, partition: i32, seat: &Seat, counters: &Counters) {
        for ((kind, outcome), count) in self.events {
            counters.events.with_label_values(&[kind, outcome]).inc_by(count);
        }
        self.rejections
            .into_iter()
            .for_each(|(code, count)| counters.rejections.with_label_values(&[code]).inc_by(count));
        for (offset, rejection) in self.first_rejections {
            warn!(partition, offset, "rejected an event: {rejection}");
        }
        for Notice { alert, .. } in self.notices.iter().map(Arc::as_ref) {
            let (portfolio, status) = (alert.portfolio.as_deref(), alert.status.as_str());
            info!(portfolio, alert = alert.name, status, event_time = %alert.time, "{}", alert.summary);
            counters.alerts.with_label_values(&[status]).inc();
        }
        for (count, took) in self.solves {
            counters.solves.inc_by(count);
            counters.solve_seconds.observe(took.as_secs_f64());
        }
        for View { assessment, .. } in &self.views {
            lock(&seat.trails).entry(assessment.portfolio.clone()).or_default().add(assessment);
        }
        seat.views()
            .extend(self.views.into_iter().map(|view| (view.assessment.portfolio.clone(), Arc::new(view))));
    }
}
