//! The record of a portfolio's figures at one time.

use jiff::Timestamp;
use serde::{Serialize, Serializer};

use super::ledger::Standing;
use crate::model::{Horizon, PerState, Portfolio};
use crate::ruin::{Estimate, Failure, Method, Outlook, Solver};

#[derive(Debug, Clone, PartialEq, Serialize)]
#[serde(tag = "type", rename = "assessment")]
pub struct Assessment {
    pub portfolio: String,
    pub time: Option<Timestamp>,
    /// How many events have been applied.
    pub events: u64,
    pub reserve: f64,
    #[serde(serialize_with = "as_object")]
    pub obligors: Vec<(String, u64)>,
    #[serde(serialize_with = "as_object")]
    pub environment: Vec<(String, f64)>,
    pub ruin: Vec<Ruin>,
    pub capital: Vec<Capital>,
}

#[derive(Debug, Clone, PartialEq, Serialize)]
pub struct Ruin {
    pub horizon: Horizon,
    #[serde(flatten)]
    pub overall: Probability,
    /// What the probability would be if the state were known. Empty if there is only one state.
    #[serde(serialize_with = "as_object", skip_serializing_if = "Vec::is_empty")]
    pub by_state: Vec<(String, Probability)>,
}

#[derive(Debug, Clone, PartialEq, Serialize)]
pub struct Probability {
    pub probability: Option<f64>,
    #[serde(flatten)]
    pub quality: Quality,
}

#[derive(Debug, Clone, PartialEq, Serialize)]
pub struct Capital {
    pub horizon: Horizon,
    pub level: f64,
    pub required: Option<f64>,
    #[serde(flatten)]
    pub quality: Quality,
}

/// How a figure was found and how far it can be trusted, or why there is none.
#[derive(Debug, Clone, Default, PartialEq, Serialize)]
pub struct Quality {
    pub error: Option<f64>,
    pub method: Option<Method>,
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub incremental: bool,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub warning: Option<&'static str>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub reason: Option<String>,
    /// The figure is absent because it is infinite, not because a solve failed.
    #[serde(skip)]
    pub infinite: bool,
}

impl Assessment {
    pub fn new(portfolio: &Portfolio, solver: &mut Solver, standing: &Standing, events: u64) -> Self {
        let states = portfolio.environment.states();
        let (mut ruin, mut capital) = (Vec::new(), Vec::new());
        for &horizon in &portfolio.horizons {
            let outlook = standing.outlook(horizon);
            let mut given = |posterior: &[f64]| {
                let (probability, quality) =
                    judge(solver.ruin(Outlook { posterior, ..outlook }, standing.reserve));
                Probability { probability, quality }
            };
            let certain =
                |state: usize| (0..states.len()).map(|j| f64::from(j == state)).collect::<PerState<f64>>();
            let by_state = states.iter().enumerate().filter(|_| states.len() > 1);
            let by_state = by_state.map(|(state, name)| (name.clone(), given(&certain(state)))).collect();
            ruin.push(Ruin { horizon, overall: given(outlook.posterior), by_state });
            for &level in &portfolio.levels {
                let (required, quality) = judge(solver.capital(outlook, level));
                capital.push(Capital { horizon, level, required, quality });
            }
        }
        Self {
            portfolio: portfolio.name.clone(),
            time: standing.time,
            events,
            reserve: standing.reserve,
            obligors: portfolio
                .segments
                .iter()
                .map(|s| s.name.clone())
                .zip(standing.counts.iter().copied())
                .collect(),
            environment: states.iter().cloned().zip(standing.posterior.iter().copied()).collect(),
            ruin,
            capital,
        }
    }

    /// The quality of each headline figure.
    pub fn qualities(&self) -> impl Iterator<Item = &Quality> {
        self.ruin
            .iter()
            .map(|ruin| &ruin.overall.quality)
            .chain(self.capital.iter().map(|capital| &capital.quality))
    }
}

impl Quality {
    pub fn failed(&self) -> bool {
        self.reason.is_some() && !self.infinite
    }
}

fn judge(figure: Result<Estimate, Failure>) -> (Option<f64>, Quality) {
    match figure {
        Ok(Estimate { value, error, method, incremental, accurate }) => {
            let warning = (!accurate)
                .then_some("the error is above the 0.1% tolerance: the solver reached its work limit");
            (
                Some(value),
                Quality {
                    error: Some(error),
                    method: Some(method),
                    incremental,
                    warning,
                    ..Quality::default()
                },
            )
        }
        Err(failure) => (
            None,
            Quality {
                reason: Some(failure.to_string()),
                infinite: failure.is_infinite(),
                ..Quality::default()
            },
        ),
    }
}

fn as_object<S: Serializer>(pairs: &[(String, impl Serialize)], serializer: S) -> Result<S::Ok, S::Error> {
    serializer.collect_map(pairs.iter().map(|(name, value)| (name, value)))
}
