//! The courses of every state, for one cell of counts and one window of reserves.

use super::super::curves::Axis;
use super::super::inversion::TransformCurves;
use super::super::long_run::LongRun;
use super::super::process::{Process, islands};
use super::super::quantile::excess;
use super::super::ripple;
use super::super::scratch::Scratch;
use super::super::transform::{Resolution, Transform};
use super::cell::Terms;
use super::course::{Course, Fit, Piece};
use crate::model::{Horizon, PerState, by_state};

/// The reserves that a sheet serves, as shares of its top. The solves reach further, since the curves slide.
pub const BOTTOM: f64 = 0.255;
pub const TOP: f64 = 0.8;
/// The solves are refined until they are accurate from this share upwards.
pub const SOUND: f64 = 0.2;
/// The most that one solve may cost, by `Transform::work`.
const MAX_WORK: f64 = 1e9;
/// With fewer losses than this within the horizon, a lumpy law leaves kinks in ψ.
const SMOOTHING: f64 = 100.0;

#[derive(Debug)]
pub struct Sheet {
    top: f64,
    courses: Vec<Course>,
    /// Whether lumpy losses put a ripple in ψ that is left in its error. That is still small beside the capital.
    pub rippled: bool,
}

pub enum Capital {
    /// A reserve that is surely too little, and one that is surely enough.
    Between(f64, f64),
    Above,
    Below,
    Unknown,
}

fn only(state: usize, states: usize) -> PerState<f64> {
    (0..states).map(|j| f64::from(j == state)).collect()
}

impl Sheet {
    /// From the process at each point, the centre first. `None` if its curves are not smooth.
    pub fn new(points: &[(Terms, Process)], horizon: Horizon, top: f64) -> Option<Self> {
        let fit = Fit::new(points.iter().map(|point| &point.0[..]).collect())
            .filter(|_| !points[0].1.never_falls())?;
        let mut courses: Vec<Course> = (0..points[0].1.len()).map(|_| Course::default()).collect();
        let mut rippled = false;
        for states in islands(&points[0].1.generator) {
            let processes: Vec<Process> = points.iter().map(|point| point.1.restrict(&states)).collect();
            if processes.iter().all(Process::never_falls) {
                continue;
            }
            let solves = solve(&processes, horizon, top)?;
            rippled |= roughness(&solves[0], states.len(), top)[Axis::Phase as usize] > 3.0;
            for (j, &state) in states.iter().enumerate() {
                let weights = only(j, states.len());
                courses[state] = Course::new(&fit, &|point, x| {
                    let reading = solves[point].read(&weights, x * top, 0.0);
                    (reading.value, reading.error())
                })?;
            }
        }
        Some(Self { top, courses, rippled })
    }

    /// ψ and its error. `marks` keeps where each course was last read.
    pub fn ruin(&self, terms: &[[f32; 4]], posterior: &[f64], reserve: f64, marks: &mut [u8]) -> (f64, f64) {
        let (x, mut sum) = ((reserve / self.top).min(4.0), (0.0, 0.0));
        for ((course, chance), mark) in
            self.courses.iter().zip(posterior).zip(marks).filter(|((_, chance), _)| **chance > 0.0)
        {
            let [value, _, error] = course.piece(x, terms, mark).read(x);
            sum = (sum.0 + chance * value, sum.1 + chance * error);
        }
        (sum.0.min(1.0), sum.1)
    }

    /// By Newton's method on ln(ψ + error), from the reserve that the worst state alone would need.
    pub fn capital(&self, terms: &[[f32; 4]], posterior: &[f64], level: f64, marks: &mut [u8]) -> Capital {
        let states = || self.courses.iter().zip(posterior);
        let alone = states()
            .filter(|(_, chance)| **chance > level)
            .map(|(course, chance)| course.reach(level / chance, terms));
        let mut x = alone.fold(BOTTOM, f64::max).min(TOP);
        let mut pieces = by_state(posterior.len(), |_| Piece::default());
        let (mut low, mut high) = (0.0, 1.0);
        for _ in 0..30 {
            let mut sums = [0.0; 3];
            for ((course, chance), (piece, mark)) in
                states().zip(pieces.iter_mut().zip(&mut *marks)).filter(|((_, chance), _)| **chance > 0.0)
            {
                if !piece.holds(x) {
                    *piece = course.piece(x, terms, mark);
                }
                sums.iter_mut().zip(piece.read(x)).for_each(|(sum, part)| *sum += chance * part);
            }
            let [value, slope, error] = sums;
            let (over, run) = (excess(value + error, level), value / -slope);
            if over.abs() < 5e-3 && run > 0.0 && error < 0.1 * value {
                // A part of the last step covers what it leaves out: the bend, and the error's own slope.
                let (root, slack) = (x + over * run, 0.15 * (over * run).abs());
                let lower = root - slack - 2.0 * run * error / (value - 2.0 * error);
                return Capital::Between(lower * self.top, (root + slack) * self.top);
            }
            match over > 0.0 {
                true if x == TOP => {
                    return if value - error > level || error < 0.2 * value {
                        Capital::Above
                    } else {
                        Capital::Unknown
                    };
                }
                false if x == BOTTOM => return Capital::Below,
                true => low = x,
                false => high = x,
            }
            let next = (x + over * run).clamp(BOTTOM, TOP);
            x = if low < next && next < high { next } else { (low.max(BOTTOM) + high.min(TOP)) / 2.0 };
        }
        Capital::Unknown
    }
}

/// One connected group of states at each point, all at the resolution that the first needs.
fn solve(processes: &[Process], horizon: Horizon, top: f64) -> Option<Vec<TransformCurves>> {
    let centre = &processes[0];
    let lumpy = centre.streams.iter().any(|stream| stream.tail.law.is_lumpy());
    let smoothed = |j: usize| centre.yearly(j, |_| 1.0) * horizon.years() >= SMOOTHING;
    let suited = match horizon {
        Horizon::Years(_) => !lumpy || (0..centre.len()).all(smoothed),
        Horizon::Infinite => {
            !lumpy
                && processes.iter().all(|each| {
                    LongRun::new(each).is_ok_and(|run| {
                        run.open.len() == each.len() && run.doom.iter().all(|doom| *doom == 0.0)
                    })
                })
        }
    };
    if !suited || (centre.streams.is_empty() && centre.variance.contains(&0.0)) {
        return None;
    }
    let ripples = ripple::ripples(centre, horizon, ripple::span(centre));
    let transform = |process| Transform { process, horizon, top, span: None, ripples: &ripples };
    let (mut scratch, mut resolution) = (Scratch::default(), Resolution::LEAST);
    let first = loop {
        let curves = transform(centre).solve(resolution, &mut scratch).ok()?;
        let [reserve, time, _] = roughness(&curves, centre.len(), top);
        let axis = if reserve > time { Axis::Reserve } else { Axis::Time };
        let finer = resolution.half_step(axis).filter(|finer| transform(centre).work(*finer) <= MAX_WORK);
        match finer {
            _ if curves.drawn > 0.0 => return None,
            _ if reserve.max(time) <= 1.0 => break curves,
            // Far from the goal, a larger stride saves a solve.
            Some(finer) if reserve.max(time) > 300.0 => resolution = finer.half_step(axis)?,
            finer => resolution = finer?,
        }
    };
    let others = processes[1..].iter().map(|process| {
        scratch.forget_process();
        transform(process).solve(resolution, &mut scratch).ok()
    });
    [Some(first)].into_iter().chain(others).collect()
}

/// The largest error along each `Axis`, as a multiple of what a solve may have.
fn roughness(curves: &TransformCurves, states: usize, top: f64) -> [f64; 3] {
    let mut most = [0.0f64; 3];
    for weights in (0..states).map(|state| only(state, states)) {
        for x in (0..=100).map(|step| SOUND + (1.0 - SOUND) * f64::from(step) / 100.0) {
            let reading = curves.read(&weights, x * top, 0.0);
            let allowed = (3e-4 * reading.value).max(1e-10);
            most.iter_mut().zip(reading.errors).for_each(|(most, error)| *most = most.max(error / allowed));
        }
    }
    most
}
