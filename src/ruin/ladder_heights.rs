//! Ruin with no horizon in one state, with phase-type losses and no Brownian term, which has a closed form.
//!
//! Each new low of the reserve is a phase-type amount below the last, so ψ(u) = a·exp((T + t·a)u)·1. Here T is the
//! losses' generator, t its exit rates, and a the losses' initial law times λ/r · (−T)⁻¹.

use nalgebra::{DMatrix, DVector};
use smallvec::SmallVec;

use super::cache::Usage;
use super::curves::{Axis, Reading};
use super::position::{Attempt, Part, Place};
use super::{Failure, Method, process::Process};

const MAX_PHASES: usize = 32;
/// With the step below, this many terms of the exponential series reach rounding error.
const TERMS: usize = 13;
/// Rounding grows with the steps in the reserve. This many of them to an e-fold of ψ leave it under 1e-6 of ψ.
const MAX_STEPS: f64 = 1e6;

#[derive(Debug)]
pub struct LadderHeights {
    state: [usize; 1],
    initial: DVector<f64>,
    step: f64,
    /// The terms of the series for exp(S·step)·1, and exp(S·step) squared again and again, until it vanishes.
    series: Vec<DVector<f64>>,
    squares: Vec<DMatrix<f64>>,
}

impl LadderHeights {
    /// For a state that is never entered or left, if the closed form holds there and ruin is not certain.
    pub fn new(whole: &Process, state: usize) -> Option<Self> {
        let process = whole.restrict(&[state]);
        let laws = process
            .streams
            .iter()
            .map(|stream| stream.tail.law.phases(MAX_PHASES))
            .collect::<Option<Vec<_>>>()?;
        let size: usize = laws.iter().map(|law| law.0.len()).sum();
        if !(1..=MAX_PHASES).contains(&size) || process.variance[0] > 0.0 || process.income[0] <= 0.0 {
            return None;
        }
        let (mut entering, mut generator, mut at) = (DVector::zeros(size), DMatrix::zeros(size, size), 0);
        for ((initial, rates), stream) in laws.iter().zip(&process.streams) {
            entering
                .rows_mut(at, initial.len())
                .copy_from(&(initial * (stream.rates[0] / process.income[0])));
            generator.view_mut((at, at), rates.shape()).copy_from(rates);
            at += initial.len();
        }
        let times = (-&generator).lu().try_inverse()?;
        let (initial, step) = (times.tr_mul(&entering), 0.125 / generator.amax());
        if times.column_sum().max() > MAX_STEPS * step * (1.0 - initial.sum()) {
            return None;
        }
        let moved = (&generator - generator.column_sum() * initial.transpose()) * step;
        let terms = (1..TERMS).fold(vec![DMatrix::identity(size, size)], |mut terms, k| {
            terms.push(&terms[k - 1] * &moved / k as f64);
            terms
        });
        let squared = |power: &DMatrix<f64>| (power.amax() > 1e-150).then(|| power * power);
        let squares = std::iter::successors(Some(terms.iter().rev().sum()), squared).take(60).collect();
        Some(Self {
            state: [state],
            initial,
            step,
            series: terms.iter().map(DMatrix::column_sum).collect(),
            squares,
        })
    }

    fn ruin(&self, steps: f64) -> f64 {
        let whole = steps as u64;
        if whole >> self.squares.len() > 0 {
            return 0.0;
        }
        let (size, rest) = (self.initial.len(), steps - whole as f64);
        let mut room: SmallVec<[f64; 16]> = smallvec::smallvec![0.0; 2 * size];
        let (mut from, mut next) = room.split_at_mut(size);
        for term in self.series.iter().rev() {
            from.iter_mut().zip(term.as_slice()).for_each(|(sum, term)| *sum = *sum * rest + term);
        }
        for bit in (0..u64::BITS - whole.leading_zeros()).filter(|bit| whole >> bit & 1 == 1) {
            next.fill(0.0);
            for (column, value) in self.squares[bit as usize].as_slice().chunks_exact(size).zip(&*from) {
                next.iter_mut().zip(column).for_each(|(sum, entry)| *sum += entry * value);
            }
            (from, next) = (next, from);
        }
        self.initial.as_slice().iter().zip(&*from).map(|(chance, value)| chance * value).sum()
    }
}

impl Part for LadderHeights {
    fn states(&self) -> &[usize] {
        &self.state
    }

    fn first_attempt(&mut self, _: Place<'_>) -> Attempt {
        Attempt::Lattice(0)
    }

    fn next_attempt(&mut self, _: Place<'_>, _: Attempt, _: Axis) -> Option<Attempt> {
        None
    }

    fn read(
        &mut self,
        _: Place<'_>,
        _: Attempt,
        weights: &[f64],
        reserve: f64,
        usage: &mut Usage,
    ) -> Result<Reading, Failure> {
        usage.solves = usage.solves.max(1);
        let steps = reserve / self.step;
        let value = weights[0] * self.ruin(steps);
        let floor = 1e-15 * self.initial.len() as f64 * (steps + 100.0) * value;
        Ok(Reading { value, floor, method: Method::Transform, ..Reading::default() })
    }
}
