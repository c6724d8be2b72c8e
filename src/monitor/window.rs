//! Keeps recent events in time order, so that within `lateness` their order of arrival does not matter.

use std::collections::{HashMap, VecDeque};

use jiff::Timestamp;

use super::change::{Change, Net};
use super::{Fault, Outcome, Rejection, ledger::Ledger};
use crate::model::{Portfolio, shift_years};

/// The most events that stay open to reordering. Beyond this, the window is shorter than `lateness`.
const CAPACITY: usize = 200_000;

#[derive(Debug)]
pub struct Window {
    /// The ledger after every event that has left the window.
    settled: Ledger,
    /// When the reserve (`None`) and each segment were last set by a snapshot that has left the window.
    snapshots: HashMap<Option<usize>, Timestamp>,
    moments: VecDeque<Moment>,
    events: usize,
}

/// All the events with one time.
#[derive(Debug)]
struct Moment {
    time: Timestamp,
    changes: Vec<Change>,
    net: Net,
    after: Ledger,
}

impl Window {
    pub fn new(portfolio: &Portfolio) -> Self {
        Self {
            settled: Ledger::opening(portfolio),
            snapshots: HashMap::new(),
            moments: VecDeque::new(),
            events: 0,
        }
    }

    pub fn ledger(&self) -> &Ledger {
        self.moments.back().map_or(&self.settled, |moment| &moment.after)
    }

    /// Puts the change in its place and works forward from there. If that fails, nothing has changed.
    pub fn insert(
        &mut self,
        portfolio: &Portfolio,
        time: Timestamp,
        change: Change,
    ) -> Result<Outcome, Rejection> {
        let (outcome, time, change) = match self.edge(portfolio).filter(|edge| time < *edge) {
            Some(edge) => (Outcome::Late, edge, self.belated(time, edge, change)?),
            None => (Outcome::Applied, time, change),
        };
        let at = self.moments.partition_point(|moment| moment.time < time);
        let shared = self.moments.get(at).filter(|moment| moment.time == time);
        let net = shared.map_or_else(
            || Net::default().with(&[], &change),
            |moment| moment.net.with(&moment.changes, &change),
        );
        let before = at.checked_sub(1).map_or(&self.settled, |previous| &self.moments[previous].after);
        let after = before.after(portfolio, time, &net)?;
        let mut later: Vec<Ledger> = Vec::new();
        for moment in self.moments.range(at + usize::from(shared.is_some())..) {
            later.push(later.last().unwrap_or(&after).after(portfolio, moment.time, &moment.net)?);
        }

        if shared.is_some() {
            let moment = &mut self.moments[at];
            moment.changes.push(change);
            (moment.net, moment.after) = (net, after);
        } else {
            self.moments.insert(at, Moment { time, changes: vec![change], net, after });
        }
        self.moments.range_mut(at + 1..).zip(later).for_each(|(moment, after)| moment.after = after);
        self.events += 1;
        self.settle(portfolio);
        Ok(outcome)
    }

    /// The earliest time at which an event can still be placed.
    fn edge(&self, portfolio: &Portfolio) -> Option<Timestamp> {
        self.ledger().time.map(|clock| shift_years(clock, -portfolio.lateness_years)).max(self.settled.time)
    }

    /// What is left to do for an event from before the edge. A later snapshot has already counted it.
    fn belated(&self, time: Timestamp, edge: Timestamp, mut change: Change) -> Result<Change, Rejection> {
        if change.is_snapshot() {
            return Err(Fault::LateSnapshot.because(format!(
                "the snapshot of {time} is later than lateness allows, and would erase the events from then to {edge}"
            )));
        }
        let counted = |target: Option<usize>| self.snapshots.get(&target).is_some_and(|taken| *taken > time);
        if counted(None) {
            (change.money, change.unpriced) = (0.0, None);
        }
        change.moves.retain(|(segment, _)| !counted(Some(*segment)));
        // With no id it comes before any snapshot that is exactly at the edge.
        change.id.clear();
        Ok(change)
    }

    fn settle(&mut self, portfolio: &Portfolio) {
        let edge = self.edge(portfolio);
        while let Some(moment) =
            self.moments.pop_front_if(|moment| Some(moment.time) < edge || self.events > CAPACITY)
        {
            let targets = moment.net.censuses.iter().map(|census| Some(census.0));
            let targets = targets.chain(moment.net.reserve.is_some().then_some(None));
            self.snapshots.extend(targets.map(|target| (target, moment.time)));
            self.events -= moment.changes.len();
            self.settled = moment.after;
        }
    }
}
