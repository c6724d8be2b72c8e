//! The life of one rule on one portfolio: quiet, pending, firing, and quiet again.

use std::sync::Arc;

use jiff::Timestamp;
use serde::Serialize;

use super::explain::{Attribution, attribute, capital_to_cure, summary};
use super::ledger::Standing;
use super::rule::{Direction, Measure, Rule, Value};
use crate::model::{Portfolio, shift_years};
use crate::ruin::Solver;

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Status {
    Firing,
    Resolved,
}

impl Status {
    pub fn as_str(self) -> &'static str {
        if self == Self::Firing { "firing" } else { "resolved" }
    }
}

#[derive(Debug, Clone, PartialEq, Serialize)]
#[serde(tag = "type", rename = "alert")]
pub struct Alert {
    /// The same in a firing record and the record that resolves it, and in every replay of the same events.
    pub id: String,
    pub name: String,
    pub portfolio: String,
    pub status: Status,
    pub time: Timestamp,
    /// When the limit was crossed.
    pub since: Timestamp,
    pub severity: String,
    #[serde(flatten)]
    pub measure: Measure,
    pub value: Option<f64>,
    pub error: Option<f64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub reason: Option<String>,
    pub direction: Direction,
    pub limit: f64,
    pub clear: f64,
    pub capital_to_cure: Option<f64>,
    pub attribution: Option<Attribution>,
    pub summary: String,
}

#[derive(Debug)]
enum Phase {
    Quiet,
    Pending { since: Timestamp },
    Firing(Box<Alert>),
}

#[derive(Debug)]
pub struct Alarm {
    pub rule: Arc<Rule>,
    /// Whether the last evaluation failed. The phase is then held as it was.
    pub blind: bool,
    phase: Phase,
    firings: u64,
    /// Where the next alert's move is measured from: the safest standing since the rule last resolved or, while it is
    /// firing, the worst.
    turning_point: Standing,
    turning_value: Option<f64>,
}

impl Alarm {
    pub fn new(rule: Arc<Rule>, opening: Standing) -> Self {
        Self {
            rule,
            blind: false,
            phase: Phase::Quiet,
            firings: 0,
            turning_point: opening,
            turning_value: None,
        }
    }

    pub fn firing(&self) -> Option<&Alert> {
        if let Phase::Firing(alert) = &self.phase { Some(alert) } else { None }
    }

    pub fn evaluate(
        &mut self,
        portfolio: &Portfolio,
        solver: &mut Solver,
        standing: &Standing,
    ) -> Option<Alert> {
        let now = standing.time?;
        let measured = self.rule.measure.value(portfolio, solver, standing);
        self.blind = measured.is_err();
        let measured = measured.ok()?;
        let alert = match &self.phase {
            Phase::Firing(fired) if self.rule.is_clear(measured.value) => {
                let (id, since) = (fired.id.clone(), fired.since);
                self.phase = Phase::Quiet;
                Some(self.alert(portfolio, solver, standing, measured, (id, Status::Resolved, since)))
            }
            Phase::Firing(_) => None,
            _ if !self.rule.is_breached(measured.value) => {
                self.phase = Phase::Quiet;
                None
            }
            waiting => {
                let since = if let Phase::Pending { since } = waiting { *since } else { now };
                self.phase = Phase::Pending { since };
                (now >= shift_years(since, self.rule.for_years)).then(|| {
                    self.firings += 1;
                    let identity =
                        format!("{:?} {:?} {since} {}", portfolio.name, self.rule.name, self.firings);
                    let id = format!("{:032x}", xxhash_rust::xxh3::xxh3_128(identity.as_bytes()));
                    let alert =
                        self.alert(portfolio, solver, standing, measured, (id, Status::Firing, since));
                    self.phase = Phase::Firing(Box::new(alert.clone()));
                    alert
                })
            }
        };
        if alert.is_some() || self.is_turning_point(portfolio, solver, measured.value) {
            (self.turning_point, self.turning_value) = (standing.clone(), Some(measured.value));
        }
        alert
    }

    /// Ties go to the later standing, and probabilities too small to compute all tie.
    fn is_turning_point(&mut self, portfolio: &Portfolio, solver: &mut Solver, value: f64) -> bool {
        let Rule { measure, direction, .. } = &*self.rule;
        let opening =
            || measure.value(portfolio, solver, &self.turning_point).map(|opening| opening.value).ok();
        self.turning_value = self.turning_value.or_else(opening);
        let Some(extreme) = self.turning_value else { return true };
        let floor =
            if matches!(measure, Measure::RuinProbability { .. } | Measure::BankruptcyProbability { .. }) {
                1e-9
            } else {
                f64::NEG_INFINITY
            };
        let (value, extreme) = (value.max(floor), extreme.max(floor));
        !if self.firing().is_some() {
            direction.beyond(extreme, value)
        } else {
            direction.beyond(value, extreme)
        }
    }

    fn alert(
        &self,
        portfolio: &Portfolio,
        solver: &mut Solver,
        standing: &Standing,
        measured: Value,
        (id, status, since): (String, Status, Timestamp),
    ) -> Alert {
        let rule = &*self.rule;
        let finite = measured.value.is_finite();
        let reason = measured.hopeless.map(|failure| failure.to_string());
        let mut alert = Alert {
            id,
            name: rule.name.clone(),
            portfolio: portfolio.name.clone(),
            status,
            time: standing.time.unwrap_or(since),
            since,
            severity: rule.severity.clone(),
            measure: rule.measure.clone(),
            value: finite.then_some(measured.value),
            error: (finite && measured.error.is_finite()).then_some(measured.error),
            reason: reason.or_else(|| (!finite).then(|| "no capital is required".to_owned())),
            direction: rule.direction,
            limit: rule.limit,
            clear: rule.clear,
            capital_to_cure: (status == Status::Firing)
                .then(|| capital_to_cure(rule, solver, standing))
                .flatten(),
            attribution: attribute(&rule.measure, portfolio, solver, &self.turning_point, standing),
            summary: String::new(),
        };
        alert.summary = summary(&alert);
        alert
    }
}
