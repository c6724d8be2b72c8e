//! The posterior of the hidden state. Over a quiet time Δ it is multiplied by exp((Q − Λ)Δ), where Λ holds the total
//! event rate in each state, and at an event by the event's likelihood. With Q = 0 this is (2.7) of Delsing (2022).
//!
//! Weights are logarithms, so that a state which a burst made 1e-900 likely can still come back. For the same reason
//! the exponential is summed from non-negative terms: a Padé approximant is accurate only in its largest entries.

use nalgebra::DMatrix;
use serde::{Deserialize, Serialize};

use super::evidence::Evidence;
use crate::model::PerState;
use crate::numeric::ln_sum;

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Belief(pub PerState<f64>);

impl Belief {
    pub fn new(prior: &[f64]) -> Self {
        Self(prior.iter().map(|probability| probability.ln()).collect())
    }

    pub fn probabilities(&self) -> PerState<f64> {
        self.0.iter().map(|ln| ln.exp().min(1.0)).collect()
    }

    /// A belief over other states, given where each stood here. One that did not takes its prior probability, and the
    /// others share the rest.
    pub fn blended(&self, positions: &[Option<usize>], prior: &[f64]) -> Self {
        let kept = ln_sum(positions.iter().flatten().map(|at| self.0[*at]));
        let share: f64 = positions.iter().zip(prior).filter(|(at, _)| at.is_some()).map(|(_, p)| p).sum();
        let ln = |(at, prior): (&Option<usize>, &f64)| match at {
            Some(at) if kept.is_finite() => self.0[*at] - kept + share.ln(),
            _ => prior.ln(),
        };
        let mut belief = Self(positions.iter().zip(prior).map(ln).collect());
        belief.normalise();
        belief
    }

    pub fn weigh(&mut self, evidence: &Evidence) {
        evidence.weigh(&mut self.0);
        self.normalise();
    }

    /// Raises the probabilities to a power. Below 1, that lets old evidence fade (Delsing, 2022, example 4).
    pub fn temper(&mut self, power: f64) {
        if power == 1.0 {
            return;
        }
        self.0.iter_mut().for_each(|ln| *ln *= power);
        self.normalise();
    }

    /// The belief after `years` in which no event came, though events were due at `rates`. Also gives minus the
    /// logarithm of the chance of that, which is how many events the filter expected.
    pub fn after_quiet(&self, generator: &DMatrix<f64>, rates: &[f64], years: f64) -> (Self, f64) {
        let least = rates.iter().copied().fold(f64::INFINITY, f64::min);
        let fading: PerState<f64> =
            rates.iter().enumerate().map(|(j, rate)| rate - least - generator[(j, j)]).collect();
        let pace = fading.iter().copied().fold(0.0, f64::max);
        // Q − Λ plus a multiple of the identity, which normalising removes, has no negative entry.
        let entry = |i: usize, j: usize| if i == j { pace - fading[i] } else { generator[(i, j)] };
        let mut taken_out = -(least + pace) * years;
        let mut belief = Self(if generator.iter().all(|rate| *rate == 0.0) {
            taken_out = -least * years;
            self.0.iter().zip(&fading).map(|(ln, fading)| ln - fading * years).collect()
        } else if pace * years <= 20.0 && self.0.iter().all(|ln| *ln > -500.0) {
            series(self.0.iter().map(|ln| ln.exp()).collect(), entry, years)
        } else {
            let squarings = (pace * years).log2().ceil().max(0.0) as i32;
            let unit = |i: usize| (0..rates.len()).map(|j| f64::from(i == j)).collect();
            let mut power: Vec<_> =
                (0..rates.len()).map(|i| series(unit(i), entry, years / 2f64.powi(squarings))).collect();
            for left in (0..squarings).rev() {
                power = power.iter().map(|row| ln_product(row, &power)).collect();
                let largest = power.iter().flatten().copied().fold(f64::MIN, f64::max);
                power.iter_mut().flatten().for_each(|ln| *ln -= largest);
                taken_out += largest * 2f64.powi(left);
            }
            ln_product(&self.0, &power)
        });
        let expected = -(belief.normalise() + taken_out);
        (belief, expected.max(0.0))
    }

    /// Gives the logarithm of the total before.
    fn normalise(&mut self) -> f64 {
        let largest = self.0.iter().copied().fold(f64::MIN, f64::max);
        let total = ln_sum(self.0.iter().map(|ln| ln - largest));
        self.0.iter_mut().for_each(|ln| *ln = *ln - largest - total);
        largest + total
    }
}

/// The logarithm of `row`·exp(`years`·matrix), for a non-negative row and matrix.
fn series(row: PerState<f64>, entry: impl Fn(usize, usize) -> f64, years: f64) -> PerState<f64> {
    let (mut term, mut sum) = (row.clone(), row);
    for order in 1..200 {
        let column = |j: usize| term.iter().enumerate().map(|(i, weight)| weight * entry(i, j)).sum::<f64>();
        term = (0..sum.len()).map(|j| column(j) * years / f64::from(order)).collect();
        sum.iter_mut().zip(&term).for_each(|(sum, term)| *sum += term);
        if term.iter().zip(&sum).all(|(term, sum)| *term <= 1e-18 * sum) {
            break;
        }
    }
    sum.iter().map(|weight| weight.ln()).collect()
}

fn ln_product(row: &[f64], matrix: &[PerState<f64>]) -> PerState<f64> {
    (0..row.len()).map(|j| ln_sum(row.iter().zip(matrix).map(|(ln, from)| ln + from[j]))).collect()
}
