//! Loss laws and environments: the tables whose `kind` decides their keys.

use super::tree::{Node, Problem};
use crate::model::{Environment, LossLaw, Observe};

const LOSS_KINDS: [(&str, &[&str]); 9] = [
    ("fixed", &["kind", "amount"]),
    ("exponential", &["kind", "mean"]),
    ("gamma", &["kind", "shape", "mean"]),
    ("lognormal", &["kind", "mean", "sd"]),
    ("normal", &["kind", "mean", "sd"]),
    ("pareto", &["kind", "shape", "scale"]),
    ("beta", &["kind", "exposure", "mean", "sd"]),
    ("empirical", &["kind", "amounts", "weights"]),
    ("phase_type", &["kind", "initial", "generator"]),
];

const ENVIRONMENT_KINDS: [(&str, &[&str]); 6] = [
    ("markov", &["kind", "states", "prior", "generator", "observe"]),
    ("static", &["kind", "states", "prior", "observe"]),
    ("resampled", &["kind", "states", "probabilities", "rate", "observe"]),
    ("gamma", &["kind", "factors", "observe"]),
    ("gbm", &["kind", "factors", "observe"]),
    ("structural", &["kind", "drift", "volatility", "observe"]),
];

/// The table's `kind`, and the keys that go with it.
fn kind<'k>(
    node: &Node<'_>,
    kinds: &[(&'k str, &'k [&'k str])],
) -> Result<(&'k str, &'k [&'k str]), Problem> {
    let table = node.any_table()?;
    let Some(kind) = table.get("kind") else {
        // A misspelt `kind` is better reported as that than as missing.
        let mut keys: Vec<&str> = kinds.iter().flat_map(|kind| kind.1).copied().collect();
        keys.sort_unstable();
        keys.dedup();
        node.table(&keys)?;
        let names: Vec<&str> = kinds.iter().map(|kind| kind.0).collect();
        return Err(table.missing("kind", &format!("; allowed: {}", names.join(", "))));
    };
    kind.choice(&kinds.iter().map(|kind| (kind.0, *kind)).collect::<Vec<_>>())
}

pub fn loss(node: &Node<'_>) -> Result<LossLaw, Problem> {
    let (kind, keys) = kind(node, &LOSS_KINDS)?;
    let table = node.table(keys)?;
    let number = |key: &str| table.required(key)?.number();
    let law = match kind {
        "fixed" => LossLaw::fixed(number("amount")?),
        "exponential" => LossLaw::exponential(number("mean")?),
        "gamma" => LossLaw::gamma(number("shape")?, number("mean")?),
        "lognormal" => LossLaw::lognormal(number("mean")?, number("sd")?),
        "pareto" => LossLaw::pareto(number("shape")?, number("scale")?),
        "beta" => LossLaw::beta(number("exposure")?, number("mean")?, number("sd")?),
        "empirical" => LossLaw::empirical(
            &table.required("amounts")?.numbers()?,
            table.optional("weights", Node::numbers)?.as_deref(),
        ),
        "phase_type" => LossLaw::phase_type(
            &table.required("initial")?.numbers()?,
            &table.required("generator")?.list(Node::numbers)?,
        ),
        _ => {
            return Err(table
                .required("kind")?
                .unsupported("a loss must be positive, so use gamma or lognormal"));
        }
    };
    law.map_err(|invalid| node.invalid(invalid))
}

pub fn environment(node: &Node<'_>) -> Result<Environment, Problem> {
    let (kind, keys) = kind(node, &ENVIRONMENT_KINDS)?;
    let table = node.table(keys)?;
    let states = || table.required("states")?.list(Node::name);
    let prior = || table.required("prior")?.numbers();
    let environment = match kind {
        "markov" => {
            Environment::markov(states()?, &prior()?, &table.required("generator")?.list(Node::numbers)?)
        }
        "static" => Environment::fixed(states()?, &prior()?),
        _ => return Err(table.required("kind")?.unsupported("use markov or static")),
    };
    let periods = [
        ("continuous", Observe::Continuous),
        ("day", Observe::Day),
        ("month", Observe::Month),
        ("quarter", Observe::Quarter),
        ("year", Observe::Year),
    ];
    let observe = table.optional("observe", |node| node.choice(&periods))?.unwrap_or(Observe::Continuous);
    Ok(environment.map_err(|invalid| node.invalid(invalid))?.observed(observe))
}
