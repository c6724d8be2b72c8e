//! The hidden Markov chain that stands for the economy.

use jiff::{Timestamp, ToSpan, civil::Date, tz::TimeZone};
use nalgebra::DMatrix;

use super::{Invalid, probabilities, rate_matrix, require, time::midnight};

const MAX_STATES: usize = 32;
const MAX_SWITCHES_PER_YEAR: f64 = 1e6;

/// When events are weighed as evidence: as they come, or together at the end of each calendar period (UTC).
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Observe {
    Continuous,
    Day,
    Month,
    Quarter,
    Year,
}

impl Observe {
    /// The end of the period that holds `time`. A time on a boundary belongs to the period that starts there.
    pub fn period_end(self, time: Timestamp) -> Option<Timestamp> {
        let date = TimeZone::UTC.to_datetime(time).date();
        let after_months = |months: i8| {
            let first_month = (date.month() - 1) / months * months + 1;
            Date::new(date.year(), first_month, 1)?.checked_add(months.months())
        };
        let end = match self {
            Self::Continuous => return None,
            Self::Day => date.tomorrow(),
            Self::Month => after_months(1),
            Self::Quarter => after_months(3),
            Self::Year => after_months(12),
        };
        end.and_then(midnight).ok()
    }
}

#[derive(Debug, Clone, PartialEq)]
pub struct Environment {
    states: Vec<String>,
    prior: Vec<f64>,
    generator: DMatrix<f64>,
    observe: Observe,
}

impl Default for Environment {
    fn default() -> Self {
        Self {
            states: vec!["base".to_owned()],
            prior: vec![1.0],
            generator: DMatrix::zeros(1, 1),
            observe: Observe::Continuous,
        }
    }
}

impl Environment {
    /// An economy that stays in one unknown state.
    pub fn fixed(states: Vec<String>, prior: &[f64]) -> Result<Self, Invalid> {
        let size = states.len();
        require((1..=MAX_STATES).contains(&size), "states", || {
            format!("has {size} entries, but must have from 1 to {MAX_STATES}")
        })?;
        for (index, name) in states.iter().enumerate() {
            require(!states[..index].contains(name), "states", || format!("names {name:?} twice"))?;
        }
        require(prior.len() == size, "prior", || {
            format!("has {} entries, but needs {size}, one for each state", prior.len())
        })?;
        let prior = probabilities("prior", prior)?;
        Ok(Self { states, prior, generator: DMatrix::zeros(size, size), ..Self::default() })
    }

    pub fn markov(states: Vec<String>, prior: &[f64], rows: &[Vec<f64>]) -> Result<Self, Invalid> {
        let environment = Self::fixed(states, prior)?;
        let mut generator = rate_matrix(rows, environment.len(), "state")?;
        for (i, row) in rows.iter().enumerate() {
            let leaving: f64 = row.iter().enumerate().filter(|(j, _)| *j != i).map(|(_, rate)| rate).sum();
            let key = format!("generator[{i}]");
            require((leaving + row[i]).abs() <= 1e-5 * leaving, &key, || {
                format!(
                    "sums to {}, but each row must sum to zero: with these rates its diagonal entry is {}",
                    tidy(leaving + row[i]),
                    tidy(-leaving)
                )
            })?;
            require(leaving <= MAX_SWITCHES_PER_YEAR, &key, || {
                format!("leaves its state {leaving} times a year, but the most is {MAX_SWITCHES_PER_YEAR}")
            })?;
            generator[(i, i)] = -leaving;
        }
        Ok(Self { generator, ..environment })
    }

    pub fn observed(self, observe: Observe) -> Self {
        Self { observe, ..self }
    }

    pub fn len(&self) -> usize {
        self.states.len()
    }

    pub fn states(&self) -> &[String] {
        &self.states
    }

    pub fn prior(&self) -> &[f64] {
        &self.prior
    }

    pub fn generator(&self) -> &DMatrix<f64> {
        &self.generator
    }

    pub fn observe(&self) -> Observe {
        self.observe
    }
}

/// Drops binary rounding noise from a sum that is shown to the user.
fn tidy(value: f64) -> f64 {
    format!("{value:.10e}").parse().unwrap_or(value) + 0.0
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::parse_time;

    #[test]
    fn a_boundary_belongs_to_the_new_period() {
        for (observe, time, end) in [
            (Observe::Day, "1969-12-31T23:59:59Z", "1970-01-01"),
            (Observe::Month, "2024-02-01", "2024-03-01"),
            (Observe::Quarter, "2024-06-30T12:00:00Z", "2024-07-01"),
            (Observe::Quarter, "2024-10-01", "2025-01-01"),
            (Observe::Year, "2024-01-01", "2025-01-01"),
        ] {
            assert_eq!(observe.period_end(parse_time(time).unwrap()), parse_time(end).ok());
        }
    }
}
