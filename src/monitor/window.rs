//! Keeps recent events in time order, so that within `lateness` their order of arrival does not matter.

use std::collections::{BTreeMap, VecDeque};

use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use super::change::{Change, Net};
use super::{Fault, Outcome, Rejection, keeping::Carry, ledger::Ledger};
use crate::model::{Portfolio, shift_years};

/// The most events that stay open to reordering. Beyond this, the window is shorter than `lateness`.
pub const CAPACITY: usize = 200_000;
/// The most memory for the ledgers of those events.
const MAX_BYTES: usize = 256 << 20;
/// A late event goes back past at most this many instants, since the ledger is worked out again for each.
const LATE_REACH: usize = 1000;

#[derive(Debug)]
pub struct Window {
    pub edge: Edge,
    moments: VecDeque<Moment>,
    events: usize,
    /// How many changes have ever been placed, and so the number of the next.
    placed: u64,
    /// The changes placed since they were last stored, if they are being stored.
    pub unsaved: Option<Vec<(Timestamp, Change)>>,
}

/// All that is kept of the events that have left the window.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Edge {
    /// The ledger after them.
    pub settled: Ledger,
    /// When the reserve (`None`) and each segment were last set by a snapshot among them.
    snapshots: BTreeMap<Option<usize>, Timestamp>,
    /// How many changes had been placed when the last of them left.
    placed: u64,
}

/// All the events with one time.
#[derive(Debug)]
struct Moment {
    time: Timestamp,
    changes: Vec<Change>,
    net: Net,
    after: Ledger,
}

impl Edge {
    /// The least time, in nanoseconds, and number of a change that is still in the window.
    pub fn floor(&self) -> (i128, u64) {
        (self.settled.time.map_or(i128::MIN, Timestamp::as_nanosecond), self.placed)
    }

    pub fn is_open(&self, number: u64, time: Timestamp) -> bool {
        (time.as_nanosecond(), number) >= self.floor()
    }

    fn note_snapshots(&mut self, time: Timestamp, changes: &[Change]) {
        for change in changes {
            let targets = [change.census.map(|census| Some(census.0)), change.reserve.map(|_| None)];
            self.snapshots.extend(targets.into_iter().flatten().map(|target| (target, time)));
        }
    }
}

impl Window {
    pub fn new(portfolio: &Portfolio) -> Self {
        Self::empty(Edge { settled: Ledger::opening(portfolio), snapshots: BTreeMap::new(), placed: 0 }, 0)
    }

    fn empty(edge: Edge, placed: u64) -> Self {
        Self { edge, moments: VecDeque::new(), events: 0, placed, unsaved: None }
    }

    /// Opens a stored window, given the ledger that it ended in and its changes with their numbers.
    ///
    /// If the model no longer leads from the edge to that ledger, the ledger stands and the window starts empty.
    pub fn restored(
        carry: &Carry<'_>,
        mut edge: Edge,
        ledger: Ledger,
        mut changes: Vec<(u64, (Timestamp, Change))>,
        placed: u64,
    ) -> Self {
        changes.retain(|(number, (time, _))| edge.is_open(*number, *time));
        changes.sort_by_key(|(_, (time, _))| *time);
        let mut groups: Vec<(Timestamp, Vec<Change>)> = Vec::new();
        for (_, (time, change)) in changes {
            match groups.last_mut().filter(|group| group.0 == time) {
                Some(group) => group.1.push(change),
                None => groups.push((time, vec![change])),
            }
        }
        let ledger = ledger.carried(carry);
        let start = Edge { settled: edge.settled.clone().carried(carry), ..edge.clone() };
        groups.iter().for_each(|(time, changes)| edge.note_snapshots(*time, changes));
        let rebuilt =
            (*carry.old == carry.new).then(|| Self::empty(start, placed).refilled(carry.portfolio, groups));
        rebuilt.flatten().filter(|window| *window.ledger() == ledger).unwrap_or_else(|| {
            let segments =
                carry.segments.iter().enumerate().filter_map(|(new, old)| Some((Some(new), Some((*old)?))));
            let taken = |(new, old)| Some((new, *edge.snapshots.get(&old)?));
            let snapshots = segments.chain([(None, None)]).filter_map(taken).collect();
            Self::empty(Edge { settled: ledger, snapshots, placed }, placed)
        })
    }

    fn refilled(mut self, portfolio: &Portfolio, groups: Vec<(Timestamp, Vec<Change>)>) -> Option<Self> {
        for (time, changes) in groups {
            let net =
                (0..changes.len()).fold(Net::default(), |net, at| net.with(&changes[..at], &changes[at]));
            let after = self.ledger().after(portfolio, time, &net).ok()?;
            self.events += changes.len();
            self.moments.push_back(Moment { time, changes, net, after });
        }
        Some(self)
    }

    pub fn ledger(&self) -> &Ledger {
        self.moments.back().map_or(&self.edge.settled, |moment| &moment.after)
    }

    /// Puts the change in its place and works forward from there. If that fails, nothing has changed.
    pub fn insert(
        &mut self,
        portfolio: &Portfolio,
        time: Timestamp,
        change: Change,
    ) -> Result<Outcome, Rejection> {
        let (outcome, time, change) = match self.earliest(portfolio).filter(|edge| time < *edge) {
            Some(edge) => {
                let edge =
                    self.moments.iter().nth_back(LATE_REACH).map_or(edge, |moment| moment.time.max(edge));
                (Outcome::Late, edge, self.belated(time, edge, change)?)
            }
            None => (Outcome::Applied, time, change),
        };
        let at = self.moments.partition_point(|moment| moment.time < time);
        let shared = self.moments.get(at).filter(|moment| moment.time == time);
        let net = shared.map_or_else(
            || Net::default().with(&[], &change),
            |moment| moment.net.with(&moment.changes, &change),
        );
        let before = at.checked_sub(1).map_or(&self.edge.settled, |previous| &self.moments[previous].after);
        let after = before.after(portfolio, time, &net)?;
        let mut later: Vec<Ledger> = Vec::new();
        for moment in self.moments.range(at + usize::from(shared.is_some())..) {
            later.push(later.last().unwrap_or(&after).after(portfolio, moment.time, &moment.net)?);
        }

        if let Some(unsaved) = &mut self.unsaved {
            unsaved.push((time, change.clone()));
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
        self.placed += 1;
        self.settle(portfolio);
        Ok(outcome)
    }

    /// The earliest time at which an event can still be placed.
    pub fn earliest(&self, portfolio: &Portfolio) -> Option<Timestamp> {
        self.ledger()
            .time
            .map(|clock| shift_years(clock, -portfolio.lateness_years))
            .max(self.edge.settled.time)
    }

    /// What is left to do for an event from before the edge. A later snapshot has already counted it.
    fn belated(&self, time: Timestamp, edge: Timestamp, mut change: Change) -> Result<Change, Rejection> {
        if change.is_snapshot() {
            return Err(Fault::LateSnapshot.because(format!(
                "the snapshot of {time} is later than lateness allows, and would erase the events from then to {edge}"
            )));
        }
        let passed = self.moments.iter().take_while(|moment| moment.time < edge).map(|moment| &moment.net);
        let passed: Vec<&Net> =
            passed.filter(|net| net.reserve.is_some() || !net.censuses.is_empty()).collect();
        let counted = |target: Option<usize>| {
            let sets = |net: &&Net| {
                target.map_or(net.reserve.is_some(), |g| net.censuses.iter().any(|census| census.0 == g))
            };
            self.edge.snapshots.get(&target).is_some_and(|taken| *taken > time) || passed.iter().any(sets)
        };
        if counted(None) {
            (change.money, change.unpriced) = (0.0, None);
        }
        change.moves.retain(|(segment, _)| !counted(Some(*segment)));
        // With no id it comes before any snapshot that is exactly at the edge.
        change.id.clear();
        Ok(change)
    }

    fn settle(&mut self, portfolio: &Portfolio) {
        let (edge, room) = (self.earliest(portfolio), MAX_BYTES / portfolio.ledger_bytes());
        let mut open = self.moments.len();
        while let Some(moment) = self
            .moments
            .pop_front_if(|moment| Some(moment.time) < edge || self.events > CAPACITY || open > room)
        {
            open -= 1;
            self.edge.note_snapshots(moment.time, &moment.changes);
            self.events -= moment.changes.len();
            (self.edge.settled, self.edge.placed) = (moment.after, self.placed);
        }
    }
}
