//! The transform method: `spectrum` inverted in the reserve by a damped, tapered FFT.
//!
//! The error in each direction is the envelope of what the finer half of the frequencies added. An envelope does not
//! pass through zero as a plain difference does, so two grids cannot agree by accident.

use std::f64::consts::{PI, TAU};

use rustfft::FftPlanner;
use smallvec::SmallVec;

use super::chebyshev::Chebyshev;
use super::curves::{Axis, Reading};
use super::spectrum::{self, Phases, Sample, TIME_DAMPING, taper};
use super::{Complex, Failure, long_run::LongRun, process::Process, ripple::Ripple};
use crate::model::Horizon;

/// ψ falls with the reserve, so wrap-around adds less than exp(−this) of its value.
const RESERVE_DAMPING: f64 = 14.0;
/// The FFT's period, in window tops.
const PERIOD: f64 = 4.0;
/// Covers wrap-around and the polynomial approximation of the loss laws.
const RELATIVE_FLOOR: f64 = 1e-5;
/// At a jump, which is the worst case, the true error is 2.3 times the envelope.
const SAFETY: f64 = 2.5;
const MAX_RESERVE_LEVEL: u8 = 9;

/// How many times each `Axis` has been doubled. At phase 0, a lattice law's ripple is bounded but not computed.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Hash)]
pub struct Resolution([u8; 3]);

impl Resolution {
    fn frequencies(self) -> usize {
        512 << self.0[Axis::Reserve as usize]
    }

    fn nodes(self) -> usize {
        96 << self.0[Axis::Time as usize]
    }

    fn phase_level(self) -> Option<u8> {
        self.0[Axis::Phase as usize].checked_sub(1)
    }

    fn doubled(mut self, axis: Axis) -> Option<Self> {
        self.0[axis as usize] += 1;
        (self.0[axis as usize] <= [MAX_RESERVE_LEVEL, 9, 4][axis as usize]).then_some(self)
    }
}

/// One window of one process, ready to be solved at any resolution.
#[derive(Debug, Clone, Copy)]
pub struct Transform<'a> {
    pub process: &'a Process,
    pub horizon: Horizon,
    pub top: f64,
    pub span: Option<f64>,
    pub ripples: &'a [Ripple],
}

#[derive(Debug)]
pub struct TransformCurves {
    step: f64,
    /// The grid index of the first point that is kept.
    first: usize,
    phases: Option<(f64, Chebyshev)>,
    /// `values[state · phases + phase][point]`.
    values: Vec<Vec<f64>>,
    /// `errors[state][point][axis]`.
    errors: Vec<Vec<[f32; 3]>>,
    absolute_floor: f64,
    pub drawn_period: f64,
}

impl Transform<'_> {
    /// The rough cost of a solve, in nanoseconds on an ordinary core.
    pub fn work(&self, resolution: Resolution) -> f64 {
        let (size, laws) = (self.process.len() as f64, self.process.streams.len() as f64);
        let nodes = if self.horizon == Horizon::Infinite { 4.0 } else { resolution.nodes() as f64 };
        let phases = resolution.phase_level().map_or(1, Chebyshev::size) as f64;
        let each = 10.0 + size.powi(3) + phases * (6.0 * size + 2.0 * size * size);
        resolution.frequencies() as f64 * (2.0 * nodes * each + 500.0 * laws) + nodes * size * laws * 3000.0
    }

    /// The next resolution that reduces the error along `axis`, if there is one.
    pub fn refine(&self, resolution: Resolution, axis: Axis) -> Option<Resolution> {
        let summed = |r: &Resolution| self.summable(*r).is_some();
        if axis != Axis::Phase {
            let finer = resolution.doubled(axis)?;
            // Once the grid reaches the ripple's frequencies, the closed-form sum would count them twice.
            return Some(if summed(&finer) { finer } else { Resolution([finer.0[0], finer.0[1], 0]) });
        }
        let widest = self
            .missed(resolution)
            .max_by(|a, b| (a.period * a.coherence).total_cmp(&(b.period * b.coherence)));
        let Some(ripple) = widest.filter(|ripple| !summed(&resolution) || !self.is_span(ripple)) else {
            return resolution.doubled(Axis::Phase).filter(summed);
        };
        let mut finer = Resolution([resolution.0[0], resolution.0[1], 0]);
        while let Some(axis) = self.too_coarse(finer, ripple) {
            finer = finer.doubled(axis)?;
        }
        Some(finer)
    }

    pub fn solve(&self, resolution: Resolution) -> Result<TransformCurves, Failure> {
        let (period, frequencies) = (PERIOD * self.top, resolution.frequencies());
        let alphas: Vec<Complex> =
            (0..frequencies).map(|m| Complex::new(RESERVE_DAMPING, TAU * m as f64) / period).collect();
        let phases = self.summable(resolution).zip(resolution.phase_level().map(Chebyshev::new));
        let (spectrum, absolute_floor) = match self.horizon {
            Horizon::Years(years) => {
                let phases = phases.as_ref().map(|(span, rule)| Phases { span: *span, points: &rule.points });
                let spectrum = spectrum::finite(self.process, years, resolution.nodes(), &alphas, phases)?;
                (spectrum, (-TIME_DAMPING).exp() + 1e-10)
            }
            Horizon::Infinite => {
                let long_run = LongRun::new(self.process)?;
                (spectrum::infinite(self.process, &long_run, &alphas)?, 1e-11 + 2e-14 * long_run.thinness)
            }
        };
        let inverter = Inverter::new(period, frequencies);
        let missed: Vec<&Ripple> = self.missed(resolution).collect();
        let (mut values, mut errors) = (Vec::new(), Vec::new());
        for curves in spectrum.chunks(spectrum.len() / self.process.len()) {
            let mut worst = vec![[0.0f32; 3]; inverter.kept.len()];
            for curve in curves {
                let (value, mut error) = inverter.curve(curve);
                if !missed.is_empty() {
                    let growth = inverter.real(curve, |sample| sample.growth);
                    for i in 1..value.len() - 1 {
                        let slope = (value[i - 1] - value[i]).abs().max((value[i] - value[i + 1]).abs())
                            / inverter.step;
                        let size =
                            |ripple: &&Ripple| self.ripple_size(ripple, value[i], slope, growth[i].abs());
                        error[i][Axis::Phase as usize] = missed.iter().map(size).fold(0.0, f64::max);
                    }
                }
                if !value.iter().chain(error.iter().flatten()).all(|number| number.is_finite()) {
                    return Err(Failure::Singular);
                }
                for (most, error) in worst.iter_mut().flatten().zip(error.iter().flatten()) {
                    *most = most.max(*error as f32);
                }
                values.push(value);
            }
            errors.push(worst);
        }
        let drawn = self.ripples.iter().filter(|ripple| self.too_coarse(resolution, ripple).is_none());
        Ok(TransformCurves {
            step: inverter.step,
            first: inverter.kept.start,
            phases,
            values,
            errors,
            absolute_floor,
            drawn_period: drawn.map(|ripple| ripple.period).fold(f64::INFINITY, f64::min),
        })
    }

    /// The span, if its ripple can be summed in closed form: the grid must stop short of the ripple's frequencies.
    fn summable(&self, resolution: Resolution) -> Option<f64> {
        let (span, income) = (self.span?, self.process.common_income().filter(|income| *income > 0.0)?);
        let Horizon::Years(years) = self.horizon else { return None };
        let apart = 2.0 * resolution.frequencies() as f64 * span <= PERIOD * self.top
            || resolution.nodes() as f64 * span <= income * years;
        apart.then_some(span)
    }

    fn is_span(&self, ripple: &Ripple) -> bool {
        self.span.is_some_and(|span| (ripple.period / span - 1.0).abs() < 1e-9)
    }

    /// The ripples that are neither drawn by the grid nor summed in closed form.
    fn missed(&self, resolution: Resolution) -> impl Iterator<Item = &Ripple> {
        let summed = resolution.phase_level().and(self.summable(resolution)).is_some();
        (self.ripples.iter()).filter(move |ripple| {
            !(summed && self.is_span(ripple)) && self.too_coarse(resolution, ripple).is_some()
        })
    }

    /// An axis on which the ripple's frequency lies beyond the band that the error envelope watches.
    fn too_coarse(&self, resolution: Resolution, ripple: &Ripple) -> Option<Axis> {
        let frequency = TAU / ripple.period;
        let fastest = self.process.income.iter().fold(0.0, |most: f64, income| most.max(income.abs()));
        if frequency > 0.45 * TAU * resolution.frequencies() as f64 / (PERIOD * self.top) {
            return Some(Axis::Reserve);
        }
        let Horizon::Years(years) = self.horizon else { return None };
        (frequency * fastest > 0.45 * PI * resolution.nodes() as f64 / years).then_some(Axis::Time)
    }

    /// ψ is monotone, so it strays from its smooth part by at most half its change over one period, whether in the
    /// reserve or in time. Where few losses fall within a period it is nearly straight there, and strays less.
    fn ripple_size(&self, ripple: &Ripple, value: f64, slope: f64, growth: f64) -> f64 {
        let (mut change, mut bend) = (slope * ripple.period, f64::INFINITY);
        let slowest = self.process.income.iter().copied().fold(f64::INFINITY, f64::min);
        if slowest > 0.0 {
            let busiest =
                (0..self.process.len()).map(|j| self.process.yearly(j, |_| 1.0)).fold(0.0, f64::max);
            if self.horizon != Horizon::Infinite {
                change = change.min(growth * ripple.period / slowest);
            }
            bend = busiest * ripple.period / slowest + change / value.max(1e-12);
        }
        ripple.coherence * change * (bend / 4.0).min(0.6)
    }
}

/// Inverse FFTs on a grid twice as fine as the frequencies need, keeping only the window.
struct Inverter {
    fft: std::sync::Arc<dyn rustfft::Fft<f64>>,
    step: f64,
    kept: std::ops::Range<usize>,
    /// Undoes the damping at each kept point.
    gain: Vec<f64>,
    /// The taper at each frequency, and the part of it that half as many frequencies would leave out.
    tapers: Vec<(f64, f64)>,
}

impl Inverter {
    fn new(period: f64, frequencies: usize) -> Self {
        let size = 4 * frequencies;
        let top = (size as f64 / PERIOD) as usize;
        let kept = top / 4 - 4..top + 5;
        let both =
            |position: f64| (taper(position, 10.0), taper(position, 10.0) - taper(2.0 * position, 10.0));
        Self {
            fft: FftPlanner::new().plan_fft_inverse(size),
            step: period / size as f64,
            gain: kept.clone().map(|i| (RESERVE_DAMPING * i as f64 / size as f64).exp() / period).collect(),
            kept,
            tapers: (0..frequencies).map(|m| both(m as f64 / frequencies as f64)).collect(),
        }
    }

    /// The signal whose coefficients at frequencies m and −m are `pair(m)`.
    fn signal(&self, pair: impl Fn(usize) -> [Complex; 2]) -> impl Iterator<Item = Complex> {
        let size = self.fft.len();
        let mut buffer = vec![Complex::ZERO; size];
        for m in 0..self.tapers.len() {
            [buffer[m], buffer[(size - m) % size]] = pair(m);
        }
        self.fft.process(&mut buffer);
        buffer.into_iter().skip(self.kept.start).zip(&self.gain).map(|(value, gain)| value * gain)
    }

    fn real(&self, curve: &[Sample], part: impl Fn(&Sample) -> Complex) -> Vec<f64> {
        let pair = |m: usize| [part(&curve[m]), part(&curve[m]).conj()].map(|value| value * self.tapers[m].0);
        self.signal(pair).map(|value| value.re).collect()
    }

    /// The values of a curve, and their errors by `Axis`.
    fn curve(&self, curve: &[Sample]) -> (Vec<f64>, Vec<[f64; 3]>) {
        let values = self.real(curve, |sample| sample.value);
        let in_reserve = self.signal(|m| [2.0 * curve[m].value * self.tapers[m].1, Complex::ZERO]);
        let in_time = self
            .signal(|m| [curve[m].change[0], curve[m].change[1].conj()].map(|c| 2.0 * c * self.tapers[m].0));
        let mut errors: Vec<[f64; 3]> =
            in_reserve.zip(in_time).map(|(u, t)| [SAFETY * u.norm(), SAFETY * t.norm(), 0.0]).collect();
        for (error, v) in errors[2..].iter_mut().zip(values.windows(5)) {
            // Cubic interpolation misses by 3/128 of the fourth difference.
            let interpolation = 0.05 * (v[0] - 4.0 * v[1] + 6.0 * v[2] - 4.0 * v[3] + v[4]).abs();
            error[Axis::Reserve as usize] +=
                interpolation + (-v[2]).max(v[2] - 1.0 - RELATIVE_FLOOR).max(0.0);
        }
        (values, errors)
    }
}

impl TransformCurves {
    pub fn read(&self, weights: &[f64], reserve: f64, earned: f64) -> Reading {
        let position =
            (reserve / self.step - self.first as f64).clamp(2.0, self.values[0].len() as f64 - 4.0);
        let (i, t) = (position as usize, position.fract());
        let cubic = [
            -t * (t - 1.0) * (t - 2.0) / 6.0,
            (t + 1.0) * (t - 1.0) * (t - 2.0) / 2.0,
            -(t + 1.0) * t * (t - 2.0) / 2.0,
            (t + 1.0) * t * (t - 1.0) / 6.0,
        ];
        let phases = self.values.len() / weights.len();
        let mut by_phase: SmallVec<[f64; 9]> = smallvec::smallvec![0.0; phases];
        let mut reading = Reading::default();
        for ((weight, curves), errors) in weights.iter().zip(self.values.chunks(phases)).zip(&self.errors) {
            for (sum, curve) in by_phase.iter_mut().zip(curves) {
                *sum += weight * cubic.iter().zip(&curve[i - 1..]).map(|(c, value)| c * value).sum::<f64>();
            }
            for (axis, sum) in reading.errors.iter_mut().enumerate() {
                *sum += weight * f64::from(errors[i][axis].max(errors[i + 1][axis]));
            }
            reading.floor += weight * self.absolute_floor;
        }
        reading.value = by_phase[0];
        if let Some((span, rule)) = &self.phases {
            let (value, error) = rule.interpolate(&by_phase, ((reserve + earned) / span).fract());
            reading.value = value;
            reading.errors[Axis::Phase as usize] += error;
        }
        reading.floor += RELATIVE_FLOOR * reading.value.abs();
        reading
    }

    pub fn bytes(&self) -> usize {
        self.values[0].len() * (8 * self.values.len() + 12 * self.errors.len())
    }
}
