//! Bankruptcy in the Omega model.

use super::*;

fn bankruptcy(model: &Portfolio, years: f64, reserve: f64) -> Estimate {
    ask(model, years, Goal::Bankruptcy { reserve }).unwrap()
}

/// For unit exponential losses and a constant rate: E exp(−δτ − q · deficit), from its two matching conditions at zero.
fn closed_form(rate: f64, income: f64, omega: f64, (discount, decay): (f64, f64), reserve: f64) -> f64 {
    let root = |killing: f64, sign: f64| {
        let half = (income - rate - killing) / (2.0 * income);
        -half + sign * (half * half + killing / income).sqrt()
    };
    let (up, down) = (root(discount + omega, 1.0), root(discount, -1.0));
    let forced = omega / (omega + discount + rate - income * decay - rate / (1.0 + decay));
    let free = forced * (1.0 / (1.0 + down) - 1.0 / (1.0 + decay)) / (1.0 / (1.0 + up) - 1.0 / (1.0 + down));
    if reserve < 0.0 {
        forced * (decay * reserve).exp() + free * (up * reserve).exp()
    } else {
        (forced + free) * (down * reserve).exp()
    }
}

#[test]
fn a_constant_rate_has_a_closed_form_from_either_side_of_zero() {
    for (rate, income, omega) in
        [(1.0, 1.5, 0.3), (5000.0, 6000.0, 1.0), (2e4, 20_020.0, 12.0), (2.0, 9.0, 1e5)]
    {
        let model = parsed(&format!(
            "bankruptcy: {{kind: constant, rate: {omega}, penalty: {{kind: exponential, discount: 0.1, decay: 0.02}}}},
             segments: [{{name: a, other_rate: {rate}, income: {income}, other_loss: {{kind: exponential, mean: 1}}}}]"
        ));
        let scale = income / (income - rate);
        for reserve in [-20.0 * scale, -0.3, 0.0, 0.4, 8.0 * scale] {
            assert_holds(
                bankruptcy(&model, f64::INFINITY, reserve),
                closed_form(rate, income, omega, (0.0, 0.0), reserve),
            );
            assert_holds(
                ask(&model, f64::INFINITY, Goal::Penalty { reserve }).unwrap(),
                closed_form(rate, income, omega, (0.1, 0.02), reserve),
            );
        }
    }
}

#[test]
fn prompt_bankruptcy_is_ruin_for_every_law_and_horizon() {
    for loss in [
        "{kind: fixed, amount: 1}",
        "{kind: pareto, shape: 1.5, scale: 0.5}",
        "{kind: lognormal, mean: 1, sd: 2}",
        "{kind: beta, exposure: 3, mean: 0.3, sd: 0.3}",
    ] {
        let model = parsed(&format!(
            "bankruptcy: {{kind: constant, rate: 1e7}}, {TWO_STATES}, segments: [{{name: a, other_rate: [4, 9], income: 8, other_loss: {loss}}}]"
        ));
        for (years, reserve) in [(1.0, 7.3), (f64::INFINITY, 0.6), (f64::INFINITY, 25.0)] {
            // At so prompt a rate, a fixed loss has kinks in time that take longer to resolve than a test should.
            if years.is_infinite() || !loss.contains("fixed") {
                assert_agree(bankruptcy(&model, years, reserve), ruin(&model, years, reserve));
            }
        }
    }
}

#[test]
fn a_step_to_a_huge_rate_moves_the_barrier() {
    let model = parsed(
        "bankruptcy: {kind: steps, deficits: [2.5], rates: [1e14]},
         segments: [{name: a, other_rate: 3, income: 4, volatility: 1, other_loss: {kind: gamma, shape: 3, mean: 1}}]",
    );
    for years in [2.0, f64::INFINITY] {
        assert_agree(bankruptcy(&model, years, -1.0), ruin(&model, years, 1.5));
    }
}

#[test]
fn finite_horizons_and_the_deficit_agree_with_plain_simulation() {
    for (rate, reserve) in [
        ("kind: linear, slope: 1.5", 1.0),
        ("kind: exponential, growth: 0.4, scale: 0.5", -2.0),
        ("kind: steps, deficits: [0, 1, 3], rates: [0.2, 0, 3]", 0.0),
    ] {
        let model = Portfolio { reserve, ..parsed(&format!(
            "bankruptcy: {{{rate}, penalty: {{kind: deficit, discount: 0.3}}}}, {TWO_STATES},
             segments: [{{name: a, other_rate: [2, 5], income: [3, 2], other_loss: {{kind: beta, exposure: 3, mean: 0.35, sd: 0.2}}}}]"
        )) };
        let plain = |of: &dyn Fn((f64, f64)) -> f64| {
            brute::mean(&model, 1.5, (40_000, 25), |path| path.bankrupt.map_or(0.0, of))
        };
        let estimate = bankruptcy(&model, 1.5, reserve);
        assert_consistent(estimate, plain(&|_| 1.0));
        assert_consistent(
            ask(&model, 1.5, Goal::Penalty { reserve }).unwrap(),
            plain(&|(time, deficit)| (-0.3 * time).exp() * deficit),
        );
        assert!(estimate.value < ruin(&model, 1.5, reserve).value);
    }
}

#[test]
fn a_losing_book_goes_bankrupt_for_certain_and_an_idle_one_only_from_below_zero() {
    let model = |segment: &str| {
        parsed(&format!("bankruptcy: {{kind: linear, slope: 2}}, segments: [{{name: a, {segment}}}]"))
    };
    assert_holds(
        bankruptcy(
            &model("other_rate: 2, income: 1, other_loss: {kind: exponential, mean: 1}"),
            f64::INFINITY,
            30.0,
        ),
        1.0,
    );
    // With no losses the deficit is paid off in a straight line.
    assert_holds(bankruptcy(&model("income: 4"), f64::INFINITY, -3.0), -(-2.0 * 9.0 / 8.0f64).exp_m1());
    assert_holds(bankruptcy(&model("income: 4"), 1.0, 3.0), 0.0);
    assert_holds(bankruptcy(&model("income: 0"), 0.5, -1.0), -(-1.0f64).exp_m1());
    assert_holds(bankruptcy(&model("income: 0"), f64::INFINITY, 1.0), 0.0);
}

#[test]
fn a_fixed_loss_is_refined_only_as_far_as_the_question_needs() {
    let model = Portfolio {
        reserve: 3.0,
        ..parsed(
            "bankruptcy: {kind: constant, rate: 2},
             segments: [{name: a, other_rate: 5, income: 6, other_loss: {kind: fixed, amount: 1}}]",
        )
    };
    let mut solver = Solver::new(Arc::new(model.clone()));
    let estimate =
        solver.figure(outlook(&[1], &[1.0], Horizon::Years(1.0)), Goal::Bankruptcy { reserve: 3.0 });
    let plain = brute::mean(&model, 1.0, (100_000, 25), |path| f64::from(path.bankrupt.is_some()));
    assert_consistent(estimate.unwrap(), plain);
    assert!(solver.solves() <= 2);
}
