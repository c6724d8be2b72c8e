//! A book of obligors, as configured.

use jiff::Timestamp;

use super::{Counts, Environment, Horizon, LossLaw};

/// The largest amount of money in a configuration or an event.
pub const MAX_MONEY: f64 = 1e18;
/// The most obligors in a segment. Every count up to this is exact as a float.
pub const MAX_OBLIGORS: u64 = 1_000_000_000_000;

/// Why money was lost. A default also removes the obligor.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum Cause {
    Default,
    Other,
}

/// A stream of losses: a yearly rate for one obligor, and a law, in each state.
#[derive(Debug, Clone, PartialEq)]
pub struct Losses {
    pub rates: Vec<f64>,
    pub laws: Vec<LossLaw>,
}

#[derive(Debug, Clone, PartialEq)]
pub struct Segment {
    pub name: String,
    pub obligors: u64,
    /// Yearly, for one obligor, in each state.
    pub income: Vec<f64>,
    /// Of one obligor's Brownian term, in each state.
    pub volatility: Vec<f64>,
    pub defaults: Option<Losses>,
    pub other: Option<Losses>,
}

impl Segment {
    pub fn losses(&self, cause: Cause) -> Option<&Losses> {
        match cause {
            Cause::Default => self.defaults.as_ref(),
            Cause::Other => self.other.as_ref(),
        }
    }

    pub fn streams(&self) -> impl Iterator<Item = &Losses> {
        self.defaults.iter().chain(&self.other)
    }

    /// Events of either cause in a year, for one obligor.
    pub fn event_rate(&self, state: usize) -> f64 {
        self.streams().map(|losses| losses.rates[state]).sum()
    }
}

#[derive(Debug, Clone, PartialEq)]
pub struct Portfolio {
    pub name: String,
    /// When the opening reserve, counts and prior hold. If absent, the time of the earliest event.
    pub start: Option<Timestamp>,
    pub reserve: f64,
    pub horizons: Vec<Horizon>,
    pub levels: Vec<f64>,
    pub lateness_years: f64,
    /// How far an event may lie beyond both the portfolio's clock and the present.
    pub max_future_years: f64,
    pub environment: Environment,
    pub segments: Vec<Segment>,
}

impl Portfolio {
    pub fn opening_counts(&self) -> Counts {
        self.segments.iter().map(|segment| segment.obligors).collect()
    }

    /// The sum over live obligors of a quantity that is given for one.
    pub fn total(&self, counts: &[u64], each: impl Fn(&Segment) -> f64) -> f64 {
        self.segments.iter().zip(counts).map(|(segment, &count)| count as f64 * each(segment)).sum()
    }
}
