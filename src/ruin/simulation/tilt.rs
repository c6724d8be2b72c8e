//! The law under which paths are drawn, in which ruin is common.
//!
//! Given ruin, losses of size x come ψ(u − x)/ψ(u) times as often as usual, so that is the weight put on them, with ψ
//! from pilot runs. For a light tail it is the exponential twist. For a heavy tail, which cannot be twisted, it levels
//! off at the one loss that ruins alone, and such big losses are a stream of their own. The rates of both streams, the
//! environment's moves and the factors are then scaled by knobs, which are fitted by cross-entropy.

use super::cells::Table;
use super::scene::{BUCKETS, Scene, Start};
use crate::numeric::ln_sum;

/// A loss whose weight is above this is big.
const BIG: f64 = 6.0;
/// How many losses a path is given, at least, from each e-fold of a law's tail. So no way to ruin goes unseen.
const EXPLORE: f64 = 0.01;
/// A knob is moved as if this much had been seen in favour of its old value.
const CAUTION: f64 = 3.0;

/// ln ψ at some reserves, and the reserves that the tilt aims at.
#[derive(Debug, Clone, Default)]
pub struct Shape {
    pub knots: Vec<(f64, f64)>,
    pub targets: Vec<f64>,
    /// A plain exponential twist, in place of all that.
    pub twist: Option<f64>,
}

#[derive(Debug, Clone, Copy)]
pub enum Knob {
    /// Multiplies the rate of ordinary or big losses, in a bucket of time.
    Losses {
        big: usize,
        bucket: usize,
    },
    /// Multiplies the drift given to the Brownian terms.
    Brownian {
        bucket: usize,
    },
    /// The drift of a factor that moves, in standard deviations of the horizon.
    Factor {
        bucket: usize,
    },
    /// Multiplies the rate of a gamma factor.
    Gamma {
        factor: usize,
    },
    /// Multiplies a state's starting probability, or shifts the start of a factor that moves.
    Start {
        state: usize,
    },
    Switch {
        from: usize,
        to: usize,
        bucket: usize,
    },
}

/// One number for each `Knob`.
#[derive(Debug, Clone)]
pub struct Knobs<T = f64> {
    states: usize,
    factors: usize,
    pub values: Vec<T>,
}

/// What a knob's best value is the ratio of.
pub type Evidence = Knobs<[f64; 2]>;

#[derive(Debug)]
pub struct Tilt {
    pub knobs: Knobs,
    /// `[bucket][big]`: the logarithms of the knobs on losses.
    pub ln_losses: [[f64; 2]; BUCKETS.len()],
    /// `[stream][state]`: an index into `tables`, unless the stream is left as it is.
    pub table_of: Vec<Option<Vec<usize>>>,
    /// Ordinary losses, and big ones.
    pub tables: Vec<[Table; 2]>,
    /// For each segment, the twist of its Brownian term.
    pub slopes: Vec<f64>,
    /// The first node, and from there each one's probability under the tilt and the logarithm of its weight.
    pub start: (usize, Vec<(f64, f64)>),
    /// The longest step over which a Brownian weight stays near its value at the crossing.
    pub max_step: f64,
}

impl Shape {
    pub fn ln_ruin(&self, reserve: f64) -> f64 {
        let next = self.knots.partition_point(|knot| knot.0 < reserve);
        match (next.checked_sub(1).map(|at| self.knots[at]), self.knots.get(next)) {
            (Some(low), Some(high)) => low.1 + (high.1 - low.1) * (reserve - low.0) / (high.0 - low.0),
            (Some(low), None) => low.1 - self.slope() * (reserve - low.0),
            (None, first) => first.filter(|first| first.0 == reserve).map_or(0.0, |first| first.1),
        }
    }

    /// How fast ln ψ falls, over the last few knots.
    pub fn slope(&self) -> f64 {
        let recent = &self.knots[self.knots.len().saturating_sub(5)..];
        let measured = recent.first().zip(recent.last()).filter(|(low, high)| high.0 > low.0);
        self.twist
            .unwrap_or(measured.map_or(0.0, |(low, high)| ((low.1 - high.1) / (high.0 - low.0)).max(0.0)))
    }

    /// `rarity` is how many such losses, or larger, a path has without a tilt.
    fn ln_weight(&self, loss: f64, rarity: f64) -> f64 {
        if let Some(twist) = self.twist {
            return (twist * loss).min(600.0);
        }
        let ratios = self.targets.iter().map(|target| self.ln_ruin(target - loss) - self.ln_ruin(*target));
        let palm =
            if self.targets.is_empty() { 0.0 } else { ln_sum(ratios) - (self.targets.len() as f64).ln() };
        let most = self.targets.last().map_or(20.0, |target| -self.ln_ruin(*target));
        palm.max((EXPLORE / rarity).ln().min(most)).max(-5.0)
    }
}

impl<T: Clone> Knobs<T> {
    pub fn filled(scene: &Scene, value: T) -> Self {
        let (states, factors) = (
            scene.portfolio.environment.len(),
            scene.portfolio.factors.as_ref().map_or(0, |f| f.names.len()),
        );
        Self {
            states,
            factors,
            values: vec![value; (4 + states * states) * BUCKETS.len() + factors + states],
        }
    }

    #[inline]
    fn place(&self, knob: Knob) -> usize {
        let (buckets, timeless) = (BUCKETS.len(), (4 + self.states * self.states) * BUCKETS.len());
        match knob {
            Knob::Losses { big, bucket } => big * buckets + bucket,
            Knob::Brownian { bucket } => 2 * buckets + bucket,
            Knob::Factor { bucket } => 3 * buckets + bucket,
            Knob::Switch { from, to, bucket } => (4 + from * self.states + to) * buckets + bucket,
            Knob::Gamma { factor } => timeless + factor,
            Knob::Start { state } => timeless + self.factors + state,
        }
    }
}

impl<T: Clone> std::ops::Index<Knob> for Knobs<T> {
    type Output = T;

    #[inline]
    fn index(&self, knob: Knob) -> &T {
        &self.values[self.place(knob)]
    }
}

impl<T: Clone> std::ops::IndexMut<Knob> for Knobs<T> {
    #[inline]
    fn index_mut(&mut self, knob: Knob) -> &mut T {
        let place = self.place(knob);
        &mut self.values[place]
    }
}

impl Evidence {
    #[inline]
    pub fn note(&mut self, knob: Knob, above: f64, below: f64) {
        self[knob] = [self[knob][0] + above, self[knob][1] + below];
    }

    pub fn add(&mut self, other: &Self, weight: f64) {
        self.values
            .iter_mut()
            .flatten()
            .zip(other.values.iter().flatten())
            .for_each(|(sum, term)| *sum += weight * term);
    }
}

impl Knobs {
    /// No tilt, but that every move of the environment is tried now and then.
    pub fn neutral(scene: &Scene, start: &Start) -> Self {
        let mut knobs = Self::filled(scene, 1.0);
        (0..BUCKETS.len()).for_each(|bucket| knobs[Knob::Factor { bucket }] = 0.0);
        knobs[Knob::Start { state: 0 }] = f64::from(matches!(start, Start::States(_)));
        knobs.learn(scene, start, &Evidence::filled(scene, [0.0; 2]));
        knobs
    }

    /// `evidence` is summed over ruined paths, with weights that add up to their effective number.
    pub fn learn(&mut self, scene: &Scene, start: &Start, evidence: &Evidence) {
        let (states, factors) = (self.states, self.factors);
        let mut turn = |knob: Knob, is_rate: bool, least: f64, most: f64| {
            let ([above, below], old) = (evidence[knob], self[knob]);
            let new = if is_rate {
                (above + CAUTION) / (below + CAUTION / old)
            } else {
                (above + CAUTION * old) / (below + CAUTION)
            };
            self[knob] = if new.is_finite() { new.min(most).max(least) } else { old };
        };
        let generator = scene.portfolio.environment.generator();
        for bucket in 0..BUCKETS.len() {
            turn(Knob::Losses { big: 0, bucket }, true, 0.3, 1e12);
            turn(Knob::Losses { big: 1, bucket }, true, 1e-3, 1e12);
            turn(Knob::Brownian { bucket }, false, 0.0, 20.0);
            turn(Knob::Factor { bucket }, false, -30.0, 30.0);
            for (from, to) in
                (0..states * states).map(|at| (at / states, at % states)).filter(|at| generator[*at] > 0.0)
            {
                let tried = 0.1 / (generator[(from, to)] * scene.years * (states - 1) as f64);
                turn(Knob::Switch { from, to, bucket }, true, tried.max(0.05), f64::MAX);
            }
        }
        (0..factors).for_each(|factor| turn(Knob::Gamma { factor }, true, 0.01, 1.2));
        match start {
            Start::Nodes(..) => {}
            Start::Walk { .. } => turn(Knob::Start { state: 0 }, false, -5.0, 5.0),
            Start::States(chances) => {
                for (state, chance) in chances.iter().enumerate().filter(|(_, chance)| **chance > 1e-12) {
                    turn(Knob::Start { state }, true, 0.1 / (chance * states as f64), f64::MAX);
                }
            }
        }
    }
}

impl Tilt {
    /// `shape_of` gives each segment's index into `shapes`, or `None` to leave it as it is.
    pub fn new(
        scene: &Scene,
        start: &Start,
        knobs: Knobs,
        shapes: &[Shape],
        shape_of: impl Fn(usize) -> Option<usize>,
    ) -> Self {
        let states = 0..scene.portfolio.environment.len();
        let mut events = vec![vec![0.0; states.len()]; scene.laws.len()];
        for (stream, laws) in scene.law_of.iter().enumerate() {
            laws.iter().enumerate().for_each(|(j, &law)| events[law][j] += scene.expected(stream, j));
        }
        let (mut made, mut tables) = (Vec::new(), Vec::new());
        let mut table = |shape: usize, law: usize| {
            made.iter().position(|known| *known == (shape, law)).unwrap_or_else(|| {
                let spread = scene.laws.len() as f64 * events[law].iter().copied().fold(1e-300, f64::max);
                let weighted: Vec<_> = scene.laws[law]
                    .0
                    .iter()
                    .map(|cell| (cell, shapes[shape].ln_weight(cell.mean, spread * cell.at_least)))
                    .collect();
                tables.push([false, true].map(|big| {
                    Table::new(weighted.iter().copied().filter(|cell| (cell.1 > BIG.ln()) == big))
                }));
                made.push((shape, law));
                made.len() - 1
            })
        };
        let tilted = |(&(g, _), laws): (&(usize, _), &Vec<usize>)| {
            shape_of(g).map(|shape| laws.iter().map(|&law| table(shape, law)).collect())
        };
        let table_of = scene.streams.iter().zip(&scene.law_of).map(tilted).collect();
        let slopes: Vec<f64> =
            (0..scene.counts.len()).map(|g| shape_of(g).map_or(0.0, |shape| shapes[shape].slope())).collect();
        let twisted = |j: usize| -> f64 {
            let each = scene.portfolio.segments.iter().zip(&scene.counts).zip(&slopes);
            each.map(|((segment, &count), slope)| count as f64 * (slope * segment.volatility[j]).powi(2))
                .sum()
        };
        let (first, chances) = start.nodes(0.0);
        let mut tried = match start {
            Start::States(_) => chances
                .iter()
                .enumerate()
                .map(|(state, chance)| chance * knobs[Knob::Start { state }])
                .collect(),
            Start::Walk { .. } | Start::Nodes(..) => start.nodes(knobs[Knob::Start { state: 0 }]).1,
        };
        let total: f64 = tried.iter().sum();
        tried.iter_mut().for_each(|chance| *chance /= total);
        let shortest = if scene.years.is_finite() { scene.years / 4096.0 } else { 0.0 };
        Self {
            start: (
                first,
                tried.iter().zip(&chances).map(|(tried, chance)| (*tried, (chance / tried).ln())).collect(),
            ),
            max_step: (0.1 / states.map(twisted).fold(0.0, f64::max)).max(shortest),
            ln_losses: std::array::from_fn(|bucket| {
                [0, 1].map(|big| knobs[Knob::Losses { big, bucket }].ln())
            }),
            knobs,
            table_of,
            tables,
            slopes,
        }
    }
}
