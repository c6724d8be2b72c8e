//! Draws events from a portfolio's own model.

use std::sync::Arc;

use jiff::Timestamp;
use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;
use rand_distr::Exp1;

use crate::model::{Cause, Counts, Portfolio, shift_years};
use crate::monitor::{Action, Event};

#[derive(Debug)]
pub struct Simulator {
    portfolio: Arc<Portfolio>,
    rng: ChaCha8Rng,
    /// Begins every id, so that histories from different seeds can share a topic.
    label: String,
    start: Timestamp,
    years: f64,
    counts: Counts,
    state: usize,
    /// Whether the state is held by `force` and does not follow the generator.
    forced: bool,
    issued: u64,
}

#[derive(Clone, Copy)]
enum Happening {
    Switch(usize),
    Loss(usize, Cause),
}

impl Simulator {
    /// Each portfolio has its own stream of random numbers, so adding one does not change the others.
    pub fn new(portfolio: Arc<Portfolio>, start: Timestamp, seed: u64) -> Self {
        let mut rng = ChaCha8Rng::seed_from_u64(seed);
        rng.set_stream(xxhash_rust::xxh3::xxh3_64(portfolio.name.as_bytes()));
        let state =
            choose(portfolio.environment.prior().iter().copied().enumerate(), rng.random()).unwrap_or(0);
        let (counts, label) = (portfolio.opening_counts(), format!("s{seed}"));
        Self { portfolio, rng, label, start, years: 0.0, counts, state, forced: false, issued: 0 }
    }

    /// Holds the economy in `state` from now on.
    pub fn force(&mut self, state: usize) {
        (self.state, self.forced) = (state, true);
    }

    /// The next loss, or `None` once the clock has reached `until` years from the start.
    ///
    /// The book is replenished: a default comes with an origination at the same instant.
    pub fn next_before(&mut self, until: f64) -> Option<Vec<Event>> {
        loop {
            let happenings = self.happenings();
            let total: f64 = happenings.iter().map(|(_, rate)| rate).sum();
            let wait = self.rng.sample::<f64, _>(Exp1) / total;
            if total == 0.0 || self.years + wait >= until {
                self.years = until;
                return None;
            }
            self.years += wait;
            match choose(happenings.into_iter(), total * self.rng.random::<f64>())? {
                Happening::Switch(state) => self.state = state,
                Happening::Loss(segment, cause) => return self.lose(segment, cause),
            }
        }
    }

    /// An event at the present time.
    pub fn event(&mut self, action: Action) -> Event {
        self.issued += 1;
        let time = shift_years(self.start, self.years);
        Event {
            id: format!("{}-{}", self.label, self.issued),
            time,
            portfolio: self.portfolio.name.clone(),
            action,
        }
    }

    fn happenings(&self) -> Vec<(Happening, f64)> {
        let moves = self.portfolio.environment.generator().row(self.state);
        let mut all: Vec<_> = moves
            .iter()
            .enumerate()
            .filter(|_| !self.forced)
            .map(|(to, rate)| (Happening::Switch(to), *rate))
            .collect();
        for (index, (segment, &count)) in self.portfolio.segments.iter().zip(&self.counts).enumerate() {
            for cause in [Cause::Default, Cause::Other] {
                all.extend(
                    segment
                        .losses(cause)
                        .map(|l| (Happening::Loss(index, cause), l.rates[self.state] * count as f64)),
                );
            }
        }
        all.retain(|(_, rate)| *rate > 0.0);
        all
    }

    fn lose(&mut self, index: usize, cause: Cause) -> Option<Vec<Event>> {
        let spec = &self.portfolio.segments[index];
        let amount = spec.losses(cause)?.laws[self.state].sample(&mut self.rng).min(crate::model::MAX_MONEY);
        let segment = spec.name.clone();
        let actions = match cause {
            Cause::Other => vec![Action::Loss { segment, amount }],
            Cause::Default => vec![
                Action::Default { segment: segment.clone(), amount: Some(amount), count: 1, obligor: None },
                Action::Origination { segment, count: 1, obligor: None },
            ],
        };
        Some(actions.into_iter().map(|action| self.event(action)).collect())
    }
}

/// The item at which the running total of the weights passes `point`, or the last if rounding leaves it short.
fn choose<T>(items: impl Iterator<Item = (T, f64)>, mut point: f64) -> Option<T> {
    let mut chosen = None;
    for (item, weight) in items.filter(|(_, weight)| *weight > 0.0) {
        chosen = Some(item);
        point -= weight;
        if point < 0.0 {
            break;
        }
    }
    chosen
}
