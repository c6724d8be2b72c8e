//! Ruin probabilities and required capital: a model in, figures with errors out.
//!
//! Every figure is a pure function of the portfolio, the counts, the posterior and the reserve. Solved curves are
//! only a cache, so a figure never depends on what was asked before it, or when.
//!
//! From the outside in: `solver` answers queries; `incremental` interpolates between solved counts; `position`
//! refines grids until a figure meets its tolerance; `island` chooses between `transform` and `lattice`.

mod boundary;
mod chebyshev;
mod curves;
mod incremental;
mod island;
mod lattice;
mod long_run;
mod position;
mod process;
mod ripple;
mod roots;
mod solver;
mod spectrum;
mod tail;
#[cfg(test)]
mod tests;
mod transform;

use serde::Serialize;

pub use solver::{Outlook, Solver};

type Complex = num_complex::Complex<f64>;

/// The smallest tolerated ruin probability for which capital can be told from rounding error.
pub const MIN_LEVEL: f64 = 1e-8;

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(into = "&str")]
pub enum Method {
    /// The answer needs no numerical work: ruin is certain, impossible or has happened.
    Exact,
    Lattice,
    Transform,
}

impl From<Method> for &str {
    fn from(method: Method) -> Self {
        match method {
            Method::Exact => "exact",
            Method::Lattice => "lattice",
            Method::Transform => "transform",
        }
    }
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Estimate {
    pub value: f64,
    /// A bound on the distance to the true value.
    pub error: f64,
    pub method: Method,
    /// Whether the value was interpolated between solves for nearby counts.
    pub incremental: bool,
    /// False if the work limit was reached before the error was within tolerance.
    pub accurate: bool,
}

impl Estimate {
    fn exact(value: f64) -> Self {
        Self { value, error: 0.0, method: Method::Exact, incremental: false, accurate: true }
    }
}

/// Why there is no figure.
#[derive(Debug, Clone, Copy, PartialEq, thiserror::Error)]
pub enum Failure {
    #[error(
        "no reserve is enough: with probability {} income does not exceed expected losses in the long run, \
         and then ruin is certain",
        crate::text::figure(*.0, 4)
    )]
    Unattainable(f64),
    #[error("no reserve is enough: the capital is more than 1e18 times an ordinary loss")]
    Unbounded,
    #[error("the solver could not find the roots of the model's characteristic equation")]
    Roots,
    #[error("the solver met a singular matrix or a number out of range")]
    Singular,
}

impl Failure {
    /// True if the model has no finite answer, and false if the solver failed to find one.
    pub fn is_infinite(self) -> bool {
        matches!(self, Self::Unattainable(_) | Self::Unbounded)
    }
}

/// What a figure is asked to be.
#[derive(Debug, Clone, Copy, PartialEq)]
enum Goal {
    Ruin { reserve: f64 },
    Capital { level: f64 },
}

impl Goal {
    /// The error that is allowed in `value`, at a relative tolerance.
    fn allowance(self, value: f64, relative: f64) -> f64 {
        match self {
            Self::Ruin { .. } => (relative * value).max(1e-9),
            Self::Capital { .. } => relative * value,
        }
    }
}
