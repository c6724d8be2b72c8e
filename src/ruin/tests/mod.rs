mod closed_forms;
mod incremental;
mod plain;
mod random;

use std::sync::Arc;

use super::*;
use crate::model::{Environment, Hidden, Horizon, LossLaw, Losses, Portfolio, Segment};

fn segment(obligors: u64, rates: &[f64], law: LossLaw, income: &[f64]) -> Segment {
    Segment {
        name: "s".to_owned(),
        obligors,
        income: income.to_vec(),
        volatility: vec![0.0; rates.len()],
        defaults: Some(Losses { rates: rates.to_vec(), laws: vec![law; rates.len()] }),
        other: None,
        ..Segment::default()
    }
}

fn chain(prior: &[f64], rows: &[&[f64]]) -> Environment {
    let rows: Vec<Vec<f64>> = rows.iter().map(|row| row.to_vec()).collect();
    Environment::markov((0..prior.len()).map(|j| j.to_string()).collect(), prior, &rows).unwrap()
}

fn portfolio(environment: Environment, segments: Vec<Segment>) -> Portfolio {
    Portfolio { name: "p".to_owned(), environment, segments, ..Portfolio::default() }
}

fn single(rate: f64, law: LossLaw, income: f64) -> Portfolio {
    portfolio(Environment::default(), vec![segment(1, &[rate], law, &[income])])
}

fn ask(portfolio: &Portfolio, years: f64, goal: Goal) -> Result<Estimate, Failure> {
    let horizon = if years.is_finite() { Horizon::Years(years) } else { Horizon::Infinite };
    let counts = portfolio.opening_counts();
    let hidden = &Hidden::opening(portfolio);
    let outlook =
        Outlook { hidden, time: portfolio.start, ..outlook(&counts, portfolio.environment.prior(), horizon) };
    Solver::new(Arc::new(portfolio.clone())).figure(outlook, goal)
}

fn outlook<'a>(counts: &'a [u64], posterior: &'a [f64], horizon: Horizon) -> Outlook<'a> {
    static NOTHING: std::sync::LazyLock<Hidden> = std::sync::LazyLock::new(Hidden::default);
    Outlook { counts, posterior, hidden: &NOTHING, time: None, horizon }
}

#[track_caller]
fn ruin(portfolio: &Portfolio, years: f64, reserve: f64) -> Estimate {
    ask(portfolio, years, Goal::Ruin { reserve }).unwrap()
}

#[track_caller]
fn capital(portfolio: &Portfolio, years: f64, level: f64) -> Estimate {
    ask(portfolio, years, Goal::Capital { level }).unwrap()
}

/// The stated error meets the tolerance, and covers the truth.
#[track_caller]
fn assert_holds(estimate: Estimate, truth: f64) {
    assert!(estimate.accurate && estimate.error <= (1e-3 * truth).max(1e-9), "{estimate:?} against {truth}");
    assert!((estimate.value - truth).abs() <= estimate.error + 1e-11 * truth, "{estimate:?} against {truth}");
}

#[track_caller]
fn assert_agree(first: Estimate, second: Estimate) {
    assert!(first.accurate && second.accurate, "{first:?} against {second:?}");
    assert!((first.value - second.value).abs() <= first.error + second.error, "{first:?} against {second:?}");
}
