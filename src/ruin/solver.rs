//! Answers questions about one portfolio, and holds a bounded cache of solved positions.

use std::collections::HashMap;
use std::sync::Arc;

use super::position::{Position, Solved};
use super::{Estimate, Failure, Goal, incremental::Grid, process::Catalogue};
use crate::model::{Counts, Horizon, PerState, Portfolio};

const MAX_POSITIONS: usize = 1024;
const MAX_CACHE_BYTES: usize = 64 << 20;

/// Everything but the reserve that the future depends on.
#[derive(Debug, Clone, Copy)]
pub struct Outlook<'a> {
    pub counts: &'a [u64],
    pub posterior: &'a [f64],
    pub horizon: Horizon,
}

#[derive(Debug)]
pub struct Solver {
    grid: Grid,
    cache: Cache,
}

#[derive(Debug)]
struct Cache {
    portfolio: Arc<Portfolio>,
    catalogue: Catalogue,
    /// By counts and the bits of the horizon, with the query at which each was last used.
    positions: HashMap<(Counts, u64), (Result<Position, Failure>, u64)>,
    queries: u64,
    solves: u64,
    bytes: usize,
}

impl Solver {
    pub fn new(portfolio: Arc<Portfolio>) -> Self {
        let (grid, catalogue) = (Grid::new(&portfolio), Catalogue::new(&portfolio));
        Self {
            grid,
            cache: Cache { portfolio, catalogue, positions: HashMap::new(), queries: 0, solves: 0, bytes: 0 },
        }
    }

    /// The probability that the reserve falls below zero before the horizon.
    pub fn ruin(&mut self, outlook: Outlook<'_>, reserve: f64) -> Result<Estimate, Failure> {
        if reserve < 0.0 { Ok(Estimate::exact(1.0)) } else { self.figure(outlook, Goal::Ruin { reserve }) }
    }

    /// The least reserve at which the probability of ruin is at most `level`.
    pub fn capital(&mut self, outlook: Outlook<'_>, level: f64) -> Result<Estimate, Failure> {
        self.figure(outlook, Goal::Capital { level })
    }

    /// How many sets of curves have been computed.
    pub fn solves(&self) -> u64 {
        self.cache.solves
    }

    fn figure(&mut self, outlook: Outlook<'_>, goal: Goal) -> Result<Estimate, Failure> {
        let Self { grid, cache } = self;
        let portfolio = &cache.portfolio;
        let income: PerState<f64> = (0..outlook.posterior.len())
            .map(|j| portfolio.total(outlook.counts, |segment| segment.income[j]))
            .collect();
        // The opening counts get a solve of their own, so that a book that has not changed reads as `assess` does.
        let changed =
            portfolio.segments.iter().zip(outlook.counts).any(|(segment, count)| segment.obligors != *count);
        cache.queries += 1;
        let mut solve = |goal: Goal, counts: &Counts| cache.figure(counts, outlook, goal, &income);
        let interpolated =
            changed.then(|| grid.interpolate(goal, outlook.horizon, outlook.counts, &mut solve)).flatten();
        let figure = interpolated
            .map_or_else(|| solve(goal, &outlook.counts.into()).map(|solved| solved.estimate), Ok);
        cache.trim();
        figure
    }
}

impl Cache {
    fn figure(
        &mut self,
        counts: &Counts,
        outlook: Outlook<'_>,
        goal: Goal,
        income: &[f64],
    ) -> Result<Solved, Failure> {
        let (position, last_used) =
            self.positions.entry((counts.clone(), outlook.horizon.years().to_bits())).or_insert_with(|| {
                let process = self.catalogue.process(&self.portfolio, counts);
                (Position::new(&process, outlook.horizon, self.catalogue.unit), 0)
            });
        *last_used = self.queries;
        let position = position.as_mut().map_err(|failure| *failure)?;
        let before = position.usage;
        let figure = position.figure(goal, outlook.posterior, income);
        self.solves += position.usage.solves - before.solves;
        self.bytes += position.usage.bytes - before.bytes;
        figure
    }

    /// Forgets the positions that were used longest ago, but none that the last query needed.
    fn trim(&mut self) {
        while self.positions.len() > MAX_POSITIONS || self.bytes > MAX_CACHE_BYTES {
            let Some(oldest) =
                self.positions.values().map(|entry| entry.1).min().filter(|used| *used < self.queries)
            else {
                return;
            };
            for (_, (position, _)) in self.positions.extract_if(|_, entry| entry.1 == oldest) {
                self.bytes -= position.map_or(0, |position| position.usage.bytes);
            }
        }
    }
}
