//! `[[portfolios]]` and their segments.

use super::laws;
use super::tree::{Node, Problem, Table};
use crate::model::{Horizon, Losses, MAX_MONEY, MAX_OBLIGORS, Portfolio, Segment, parse_time};
use crate::ruin::MIN_LEVEL;

const MAX_RATE: f64 = 1e9;
/// Anything higher is surely a confidence level, and would give a capital that is plausible and far too low.
const MAX_LEVEL: f64 = 0.9;
const DAY: f64 = 1.0 / 365.25;

pub fn read(node: &Node<'_>) -> Result<Portfolio, Problem> {
    let table = node.table(&[
        "name",
        "start",
        "reserve",
        "book",
        "horizons",
        "levels",
        "lateness",
        "max_future",
        "clock",
        "measures",
        "environment",
        "segments",
        "bankruptcy",
        "lending",
    ])?;
    only(&table, "book", "replenished", "runoff")?;
    only(&table, "clock", "event", "wall")?;
    table.optional("measures", |node| {
        node.list(|measure| Err::<(), _>(measure.unsupported("leave the list empty")))
    })?;
    refuse(&table, &["bankruptcy", "lending"])?;
    let environment = table.optional("environment", laws::environment)?.unwrap_or_default();
    let start = |node: &Node<'_>| {
        parse_time(&node.text()?).map_err(|problem| node.problem(format!("is wrong: {problem}")))
    };
    Ok(Portfolio {
        name: table.required("name")?.name()?,
        start: table.optional("start", start)?,
        reserve: table.required("reserve")?.within(-MAX_MONEY..=MAX_MONEY)?,
        horizons: table.optional("horizons", |node| node.set(horizon))?.unwrap_or(vec![Horizon::Years(1.0)]),
        levels: table.optional("levels", |node| node.set(level))?.unwrap_or(vec![0.001]),
        lateness_years: table.optional("lateness", Node::duration_years)?.unwrap_or(7.0 * DAY),
        max_future_years: table.optional("max_future", Node::duration_years)?.unwrap_or(180.0 * DAY),
        segments: table
            .required("segments")?
            .named_list(|node| segment(node, environment.states()), |s| &s.name)?,
        environment,
    })
}

pub fn horizon(node: &Node<'_>) -> Result<Horizon, Problem> {
    if ["inf", "+inf", ".inf", "infinity", "infinite"].contains(&node.text()?.trim().to_lowercase().as_str())
    {
        return Ok(Horizon::Infinite);
    }
    let years = node.duration_years().ok().filter(|years| (1e-8..=1e6).contains(years));
    years.map(Horizon::Years).ok_or_else(|| {
        node.expected("a positive number of years up to 1e6, text such as \"30d\" or \"6mo\", or inf")
    })
}

pub fn level(node: &Node<'_>) -> Result<f64, Problem> {
    let wanted = format!(
        "a tolerated ruin probability from {MIN_LEVEL:e} to {MAX_LEVEL} (for 99.9% confidence, write 0.001)"
    );
    node.within(MIN_LEVEL..=MAX_LEVEL).map_err(|_| node.expected(&wanted))
}

fn segment(node: &Node<'_>, states: &[String]) -> Result<Segment, Problem> {
    let table = node.table(&[
        "name",
        "obligors",
        "default_rate",
        "loss",
        "other_rate",
        "other_loss",
        "income",
        "volatility",
        "reserve",
        "loadings",
    ])?;
    refuse(&table, &["reserve", "loadings"])?;
    let money = |key: &str, least: f64| {
        let each = |node: &Node<'_>| match node.within(least..=MAX_MONEY)? {
            tiny if tiny != 0.0 && tiny.abs() < 1e-30 => Err(node.expected("0, or at least 1e-30 in size")),
            amount => Ok(amount),
        };
        Ok::<_, Problem>(
            table.optional(key, |node| node.per_state(states, each))?.unwrap_or(vec![0.0; states.len()]),
        )
    };
    Ok(Segment {
        name: table.required("name")?.name()?,
        obligors: table.optional("obligors", |node| node.whole(0..=MAX_OBLIGORS))?.unwrap_or(1),
        income: money("income", -MAX_MONEY)?,
        volatility: money("volatility", 0.0)?,
        defaults: losses(&table, "default_rate", "loss", states)?,
        other: losses(&table, "other_rate", "other_loss", states)?,
    })
}

/// A rate and its law come together: either alone would leave the risk out without a word.
fn losses(table: &Table<'_>, rate: &str, law: &str, states: &[String]) -> Result<Option<Losses>, Problem> {
    let rates = table.optional(rate, |node| node.per_state(states, |node| node.within(0.0..=MAX_RATE)))?;
    match (rates, table.optional(law, |node| node.per_state(states, laws::loss))?) {
        (Some(rates), Some(laws)) => Ok(Some(Losses { rates, laws })),
        (Some(rates), None) if rates.iter().any(|rate| *rate > 0.0) => Err(table.missing(
            law,
            &format!(", but {rate} needs it: for example {{ kind = \"fixed\", amount = 1000 }}"),
        )),
        (None, Some(_)) => {
            Err(table.missing(rate, &format!(", but {law} needs it: give a yearly rate for one obligor")))
        }
        (_, None) => Ok(None),
    }
}

fn only(table: &Table<'_>, key: &str, supported: &str, other: &str) -> Result<(), Problem> {
    match table.get(key) {
        Some(node) if !node.choice(&[(supported, true), (other, false)])? => {
            Err(node.unsupported(&format!("use {supported}")))
        }
        _ => Ok(()),
    }
}

fn refuse(table: &Table<'_>, keys: &[&str]) -> Result<(), Problem> {
    keys.iter().find_map(|key| table.get(key)).map_or(Ok(()), |node| Err(node.unsupported("remove the key")))
}
