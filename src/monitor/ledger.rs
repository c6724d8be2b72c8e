//! A portfolio at one instant: its reserve, its obligors and the belief about the economy.

use jiff::Timestamp;

use super::{Fault, Rejection, change::Net, evidence::Evidence, filter::Belief};
use crate::model::{Counts, Horizon, MAX_OBLIGORS, Observe, PerState, Portfolio, years_between};
use crate::ruin::Outlook;

#[derive(Debug, Clone)]
pub struct Ledger {
    /// Absent until the first event, if the portfolio has no `start`.
    pub time: Option<Timestamp>,
    reserve: f64,
    counts: Counts,
    belief: Belief,
    /// What the current calendar period has shown so far, to be weighed at its end.
    pending: Evidence,
}

/// What the figures depend on.
#[derive(Debug, Clone, PartialEq)]
pub struct Standing {
    pub time: Option<Timestamp>,
    pub reserve: f64,
    pub counts: Counts,
    pub posterior: PerState<f64>,
}

impl Standing {
    pub fn outlook(&self, horizon: Horizon) -> Outlook<'_> {
        Outlook { counts: &self.counts, posterior: &self.posterior, horizon }
    }
}

impl Ledger {
    pub fn opening(portfolio: &Portfolio) -> Self {
        Self {
            time: portfolio.start,
            reserve: portfolio.reserve,
            counts: portfolio.opening_counts(),
            belief: Belief::new(portfolio.environment.prior()),
            pending: Evidence::default(),
        }
    }

    pub fn standing(&self) -> Standing {
        Standing {
            time: self.time,
            reserve: self.reserve,
            counts: self.counts.clone(),
            posterior: self.belief.probabilities(),
        }
    }

    /// The ledger after quiet time until `time`, and then the events of that instant.
    pub fn after(&self, portfolio: &Portfolio, time: Timestamp, net: &Net) -> Result<Self, Rejection> {
        let mut ledger = self.clone();
        ledger.wait(portfolio, time);
        ledger.count(portfolio, time, net)?;
        match portfolio.environment.observe() {
            Observe::Continuous => ledger.belief.weigh(&net.evidence),
            _ => ledger.pending.merge(&net.evidence),
        }
        ledger.reserve =
            net.reserve.as_ref().map_or(ledger.reserve, |snapshot| snapshot.1) + net.money.total();
        for &(segment, count) in &net.unpriced {
            let laws = portfolio.segments[segment].defaults.iter().flat_map(|losses| &losses.laws);
            let expected: f64 =
                laws.zip(ledger.belief.probabilities()).map(|(law, chance)| chance * law.mean()).sum();
            ledger.reserve -= count as f64 * expected;
        }
        Ok(ledger)
    }

    fn count(&mut self, portfolio: &Portfolio, time: Timestamp, net: &Net) -> Result<(), Rejection> {
        for (segment, _, obligors) in &net.censuses {
            self.counts[*segment] = *obligors;
        }
        for &(segment, moved) in &net.moves {
            let total = i128::from(self.counts[segment]) + i128::from(moved);
            self.counts[segment] =
                u64::try_from(total).ok().filter(|total| *total <= MAX_OBLIGORS).ok_or_else(|| {
                    let name = &portfolio.segments[segment].name;
                    let fault = if total < 0 {
                        "removes more obligors than there are"
                    } else {
                        "adds too many obligors"
                    };
                    Fault::ObligorCount
                        .because(format!("{fault}: segment {name:?} would have {total} at {time}"))
                })?;
        }
        Ok(())
    }

    /// Earns income and lets the belief drift, closing each calendar period on the way.
    fn wait(&mut self, portfolio: &Portfolio, until: Timestamp) {
        let environment = &portfolio.environment;
        let states = 0..environment.len();
        let rates: PerState<f64> =
            states.clone().map(|j| portfolio.total(&self.counts, |s| s.event_rate(j))).collect();
        let income: PerState<f64> = states.map(|j| portfolio.total(&self.counts, |s| s.income[j])).collect();
        let continuous = environment.observe() == Observe::Continuous;
        let felt: PerState<f64> = rates.iter().map(|rate| if continuous { *rate } else { 0.0 }).collect();
        let mut now = self.time.replace(until).unwrap_or(until);
        while now < until {
            let period_end = environment.observe().period_end(now).filter(|end| *end <= until);
            let next = period_end.unwrap_or(until);
            let years = years_between(now, next);
            let drifted = |years: f64| self.belief.after_quiet(environment.generator(), &felt, years);
            self.reserve += earned(&income, years, |years| drifted(years).probabilities());
            self.belief = drifted(years);
            if !continuous {
                self.pending.observe(rates.iter().map(|rate| -rate * years));
            }
            if period_end.is_some() {
                self.belief.weigh(&std::mem::take(&mut self.pending));
            }
            now = next;
        }
    }
}

/// ∫ Σ π_j(t) r_j dt. The posterior is followed through the interval, so that a heartbeat does not change the reserve.
fn earned(income: &[f64], years: f64, posterior: impl Fn(f64) -> PerState<f64>) -> f64 {
    let spread = income.iter().map(|each| (each - income[0]).abs()).fold(0.0, f64::max);
    if spread == 0.0 {
        return income[0] * years;
    }
    let rate = |t: f64| posterior(t).iter().zip(income).map(|(chance, each)| chance * each).sum::<f64>();
    let tolerance = 1e-11 * years * (spread + income[0].abs());
    // Adaptive Simpson's rule. It samples both ends, so it cannot step over a belief that settles at once.
    let (mut total, mut budget) = (0.0, 10_000);
    let mut open = vec![(0.0, years, [rate(0.0), rate(years / 2.0), rate(years)])];
    while let Some((from, to, [first, middle, last])) = open.pop() {
        let width = to - from;
        let (left, right) = (rate(from + width / 4.0), rate(to - width / 4.0));
        let coarse = width * (first + 4.0 * middle + last) / 6.0;
        let fine = width * (first + 4.0 * left + 2.0 * middle + 4.0 * right + last) / 12.0;
        budget -= 1;
        if (fine - coarse).abs() <= tolerance || budget <= 0 {
            total += fine + (fine - coarse) / 15.0;
        } else {
            let centre = from + width / 2.0;
            open.extend([(centre, to, [middle, right, last]), (from, centre, [first, left, middle])]);
        }
    }
    total
}
