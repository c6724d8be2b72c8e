//! The least amount at which a falling probability is within a level.

use super::{Estimate, Failure, Method};

/// Where a search starts, its first step, and the amount below which it does not look.
#[derive(Debug, Clone, Copy)]
pub struct Hint {
    pub guess: f64,
    pub step: f64,
    pub floor: f64,
}

/// A deterministic quantile is the upper end of what the errors allow. A simulated one is the best estimate.
pub fn quantile(
    level: f64,
    hint: Hint,
    mut read: impl FnMut(f64) -> Result<Estimate, Failure>,
) -> Result<Estimate, Failure> {
    let simulated = read(hint.guess)?.method == Method::Simulation;
    let mut search = |hint: Hint, margin: f64, precision: f64| {
        crossing(hint, precision, |amount| {
            read(amount).map(|chance| chance.value + margin * chance.error <= level)
        })
    };
    let found = search(hint, if simulated { 0.0 } else { 1.0 }, 5e-13)?;
    let near = Hint { guess: found, step: 1e-4 * found.abs().max(hint.step), ..hint };
    let lower = search(near, -1.0, 1e-7)?.min(found);
    let upper = if simulated { search(near, 1.0, 1e-7).unwrap_or(found + found.abs()) } else { found };
    let error = (found - lower).max(upper - found) + 2e-7 * found.abs();
    let at = read(found)?;
    let tolerance = if simulated {
        0.01
    } else if at.incremental {
        4e-3
    } else {
        1e-3
    };
    let value = if found > 0.0 { round_up(found) } else { found };
    // A quantile near 0 has no relative accuracy to speak of, so it is enough that the probability there has.
    Ok(Estimate {
        value,
        error,
        accurate: error <= tolerance * found.abs() || (simulated && at.accurate),
        ..at
    })
}

/// The least amount that is `enough`, to a relative precision.
pub fn crossing(
    hint: Hint,
    precision: f64,
    mut enough: impl FnMut(f64) -> Result<bool, Failure>,
) -> Result<f64, Failure> {
    let (mut low, mut high, mut step) = (hint.guess, hint.guess, hint.step);
    let downwards = enough(hint.guess)?;
    loop {
        if step > 1e24 * hint.step {
            return Err(Failure::Unbounded);
        }
        if !downwards {
            (low, high) = (high, high + step);
        } else if low <= hint.floor {
            return Ok(hint.floor);
        } else {
            (low, high) = ((low - step).max(hint.floor), low);
        }
        if enough(if downwards { low } else { high })? != downwards {
            break;
        }
        step *= 2.0;
    }
    while high - low > precision * high.abs().max(1e-3 * hint.step) {
        let middle = (low + high) / 2.0;
        *(if enough(middle)? { &mut high } else { &mut low }) = middle;
    }
    Ok(high)
}

/// Up to nine significant digits, so that the capital for six unit losses reads 6.
pub fn round_up(amount: f64) -> f64 {
    let nearest: f64 = format!("{amount:.8e}").parse().unwrap_or(amount);
    if nearest >= amount * (1.0 - 5e-13) {
        nearest
    } else {
        format!("{:.8e}", amount * (1.0 + 1e-8)).parse().unwrap_or(amount)
    }
}
