//! The state machine: events in, alerts and assessments out. It has no I/O, clock or randomness.

mod alerting;
mod assessment;
mod change;
mod decode;
mod event;
mod evidence;
mod exact_sum;
mod explain;
mod filter;
mod ledger;
mod memory;
mod rejection;
mod rule;
#[cfg(test)]
mod tests;
mod window;

use std::collections::HashMap;
use std::sync::Arc;

use jiff::Timestamp;

pub use alerting::{Alert, Status};
pub use assessment::{Assessment, Capital, Probability, Quality};
pub use decode::decode;
pub use event::{Action, Event};
pub use rejection::{DeadLetter, Fault, Origin, Rejection};
pub use rule::{Direction, Measure, Rule};

use crate::model::{Portfolio, shift_years};
use crate::ruin::Solver;
use crate::text::{quoted, suggest};
use {alerting::Alarm, change::Change, memory::Memory, window::Window};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Outcome {
    Applied,
    /// Applied, but later than `lateness` allows, so at the window's edge and not at its own time.
    Late,
    /// Seen before with the same content, and ignored.
    Duplicate,
}

/// The monitor of one portfolio.
#[derive(Debug)]
pub struct Monitor {
    portfolio: Arc<Portfolio>,
    segments: HashMap<String, usize>,
    memory: Memory,
    window: Window,
    solver: Solver,
    alarms: Vec<Alarm>,
    events: u64,
}

impl Monitor {
    pub fn new(portfolio: &Arc<Portfolio>, rules: &[Arc<Rule>]) -> Self {
        let window = Window::new(portfolio);
        let watching = rules.iter().filter(|rule| rule.covers(&portfolio.name));
        Self {
            segments: portfolio
                .segments
                .iter()
                .enumerate()
                .map(|(index, s)| (s.name.clone(), index))
                .collect(),
            memory: Memory::default(),
            solver: Solver::new(portfolio.clone()),
            alarms: watching.map(|rule| Alarm::new(rule.clone(), window.ledger().standing())).collect(),
            portfolio: portfolio.clone(),
            window,
            events: 0,
        }
    }

    /// The whole life of an event. A rejected one changes nothing.
    ///
    /// `received` is when the event reached the system. It serves only to refuse times far in the future.
    pub fn apply(&mut self, event: &Event, received: Timestamp) -> Result<(Outcome, Vec<Alert>), Rejection> {
        let Some(novelty) = self.memory.recall(event)? else {
            return Ok((Outcome::Duplicate, Vec::new()));
        };
        self.check_time(event.time, received)?;
        let change = Change::new(event, &self.portfolio, &self.segments)?;
        let outcome = self.window.insert(&self.portfolio, event.time, change)?;
        self.memory.keep(novelty);
        self.events += 1;

        let Self { portfolio, window, solver, alarms, .. } = self;
        let standing = window.ledger().standing();
        let alerts = alarms.iter_mut().filter_map(|alarm| alarm.evaluate(portfolio, solver, &standing));
        Ok((outcome, alerts.collect()))
    }

    /// Moves the clock forward without an event, and so without evaluating rules.
    pub fn advance(&mut self, time: Timestamp) -> Result<(), Rejection> {
        if self.window.ledger().time.is_none_or(|clock| clock < time) {
            self.window.insert(&self.portfolio, time, Change::default())?;
        }
        Ok(())
    }

    pub fn assess(&mut self) -> Assessment {
        Assessment::new(&self.portfolio, &mut self.solver, &self.window.ledger().standing(), self.events)
    }

    /// Each rule that covers this portfolio, and its alert if it is firing.
    pub fn alarms(&self) -> impl Iterator<Item = (&Arc<Rule>, Option<&Alert>)> {
        self.alarms.iter().map(|alarm| (&alarm.rule, alarm.firing()))
    }

    /// How many rules could not be evaluated at the last event, because a solve failed.
    pub fn blind_rules(&self) -> usize {
        self.alarms.iter().filter(|alarm| alarm.blind).count()
    }

    pub fn solves(&self) -> u64 {
        self.solver.solves()
    }

    fn check_time(&self, time: Timestamp, received: Timestamp) -> Result<(), Rejection> {
        if let Some(start) = self.portfolio.start.filter(|start| time < *start) {
            return Err(Fault::BeforeStart.because(format!(
                "time {time} is before the portfolio's start, {start}, whose opening figures already include it"
            )));
        }
        let present = self.window.ledger().time.map_or(received, |clock| clock.max(received));
        let latest = shift_years(present, self.portfolio.max_future_years);
        if time > latest {
            let reason = format!("time {time} is far in the future: max_future allows up to {latest:.0}");
            return Err(Fault::FarFuture.because(reason));
        }
        Ok(())
    }
}

pub fn unknown_portfolio(name: &str, portfolios: &[Arc<Portfolio>]) -> Rejection {
    let hint = suggest(name, portfolios.iter().map(|portfolio| portfolio.name.as_str()));
    Fault::UnknownPortfolio.because(format!("unknown portfolio {}: {hint}", quoted(name)))
}
