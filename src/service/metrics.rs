//! Prometheus metrics. A portfolio's gauges are built at each scrape, so they vanish when it leaves this replica.

use prometheus::core::Collector;
use prometheus::{
    GaugeVec, IntCounter, IntCounterVec, IntGauge, IntGaugeVec, Opts, Registry, Result, TextEncoder,
};

use super::board::{Board, View};
use crate::monitor::{Action, Outcome};

/// The values of the labels after `portfolio`, and the figure if there is one.
type Series = (Vec<String>, Option<f64>);

pub struct Counters {
    registry: Registry,
    events: IntCounterVec,
    pub rejections: IntCounterVec,
    pub alerts: IntCounterVec,
    pub restored_events: IntCounter,
    pub solves: IntCounter,
    pub queued_bytes: IntGauge,
    pub kafka_up: IntGauge,
    ready: IntGauge,
}

fn registry() -> Result<Registry> {
    Registry::new_custom(Some("ruinwatch".to_owned()), None)
}

fn add<T: Collector + Clone + 'static>(registry: &Registry, metric: Result<T>) -> Result<T> {
    let metric = metric?;
    registry.register(Box::new(metric.clone()))?;
    Ok(metric)
}

impl Counters {
    pub fn new() -> Result<Self> {
        let registry = registry()?;
        let counters =
            |name, help, labels: &[&str]| add(&registry, IntCounterVec::new(Opts::new(name, help), labels));
        let counter = |name: &str, help: &str| add(&registry, IntCounter::new(name, help));
        let gauge = |name: &str, help: &str| add(&registry, IntGauge::new(name, help));
        let build = add(&registry, IntGaugeVec::new(Opts::new("build_info", "Always 1."), &["version"]))?;
        build.with_label_values(&[env!("CARGO_PKG_VERSION")]).set(1);
        let all = Self {
            events: counters(
                "events_total",
                "Events read, by type and what became of them.",
                &["type", "outcome"],
            )?,
            rejections: counters(
                "rejections_total",
                "Events sent to the dead letters, by cause.",
                &["code"],
            )?,
            alerts: counters("alerts_total", "Alert records published.", &["status"])?,
            restored_events: counter("restored_events_total", "Events read again to rebuild state.")?,
            solves: counter("solves_total", "Sets of ruin curves computed.")?,
            queued_bytes: gauge(
                "queued_bytes",
                "Size of the events that are fetched and waiting to be applied.",
            )?,
            kafka_up: gauge("kafka_up", "1 if the consumer is connected to a broker.")?,
            ready: gauge("ready", "1 if this replica has joined its group and restored its partitions.")?,
            registry,
        };
        // A series that starts at 0 lets increase() see the first event of its kind.
        for kind in Action::KINDS {
            for outcome in ["applied", "late", "duplicate", "rejected"] {
                all.events.with_label_values(&[kind, outcome]);
            }
        }
        all.events.with_label_values(&["unknown", "rejected"]);
        for status in ["firing", "resolved"] {
            all.alerts.with_label_values(&[status]);
        }
        Ok(all)
    }

    /// No outcome means that the event was rejected.
    pub fn count_event(&self, kind: &str, outcome: Option<Outcome>) {
        let outcome = match outcome {
            Some(Outcome::Applied) => "applied",
            Some(Outcome::Late) => "late",
            Some(Outcome::Duplicate) => "duplicate",
            None => "rejected",
        };
        self.events.with_label_values(&[kind, outcome]).inc();
    }
}

pub fn render(board: &Board) -> Result<String> {
    let (registry, views) = (registry()?, board.views());

    let gauge = |name: &str, help: &str, labels: &[&str], series: &dyn Fn(&View) -> Vec<Series>| {
        let gauges =
            add(&registry, GaugeVec::new(Opts::new(name, help), &[&["portfolio"], labels].concat()))?;
        for view in &views {
            for (mut labels, value) in series(view) {
                labels.insert(0, view.assessment.portfolio.clone());
                value.inspect(|value| gauges.with_label_values(&labels).set(*value));
            }
        }
        Result::Ok(())
    };
    let single = |name, help, value: &dyn Fn(&View) -> Option<f64>| {
        gauge(name, help, &[], &|view| vec![(vec![], value(view))])
    };
    let ruin = |name, help, value: &dyn Fn(&crate::monitor::Probability) -> Option<f64>| {
        gauge(name, help, &["horizon"], &|view| {
            view.assessment
                .ruin
                .iter()
                .map(|ruin| (vec![ruin.horizon.to_string()], value(&ruin.overall)))
                .collect()
        })
    };
    let capital = |name, help, value: &dyn Fn(&crate::monitor::Capital) -> Option<f64>| {
        gauge(name, help, &["horizon", "level"], &|view| {
            view.assessment
                .capital
                .iter()
                .map(|c| (vec![c.horizon.to_string(), c.level.to_string()], value(c)))
                .collect()
        })
    };
    let seconds = |time: jiff::Timestamp| time.as_duration().as_secs_f64();

    ruin(
        "ruin_probability",
        "Probability that the reserve falls below zero within the horizon, in years.",
        &|r| r.probability,
    )?;
    ruin("ruin_probability_error", "Bound on the absolute error of the ruin probability.", &|r| {
        r.quality.error
    })?;
    capital(
        "required_capital",
        "Least reserve with a ruin probability within the level. +Inf if none is enough.",
        &|c| c.required.or(c.quality.infinite.then_some(f64::INFINITY)),
    )?;
    capital("required_capital_error", "Bound on the absolute error of the required capital.", &|c| {
        c.quality.error
    })?;
    single("reserve", "The reserve.", &|view| Some(view.assessment.reserve))?;
    single("clock_timestamp_seconds", "The time of the portfolio's latest event.", &|view| {
        view.assessment.time.map(seconds)
    })?;
    single("assessed_timestamp_seconds", "When the figures were computed.", &|view| {
        Some(seconds(view.computed))
    })?;
    single(
        "figures_failed",
        "Figures that are missing, and rules not evaluated, because a solve failed.",
        &|view| {
            Some(
                (view.assessment.qualities().filter(|quality| quality.failed()).count() + view.blind_rules)
                    as f64,
            )
        },
    )?;
    single("figures_inaccurate", "Figures whose error is above the tolerance.", &|view| {
        Some(view.assessment.qualities().filter(|quality| quality.warning.is_some()).count() as f64)
    })?;
    gauge("obligors", "Live obligors.", &["segment"], &|view| {
        view.assessment
            .obligors
            .iter()
            .map(|(segment, count)| (vec![segment.clone()], Some(*count as f64)))
            .collect()
    })?;
    gauge(
        "environment_probability",
        "Posterior probability of a state of the economy.",
        &["state"],
        &|view| {
            view.assessment
                .environment
                .iter()
                .map(|(state, chance)| (vec![state.clone()], Some(*chance)))
                .collect()
        },
    )?;
    gauge("alert_firing", "1 while the alert is firing.", &["alert"], &|view| {
        view.alarms
            .iter()
            .map(|(rule, alert)| (vec![rule.name.clone()], Some(f64::from(alert.is_some()))))
            .collect()
    })?;
    gauge("alert_limit", "The rule's threshold.", &["alert"], &|view| {
        view.alarms.iter().map(|(rule, _)| (vec![rule.name.clone()], Some(rule.limit))).collect()
    })?;

    board.counters.ready.set(board.is_ready().into());
    let text = TextEncoder::new()
        .encode_to_string(&[registry.gather(), board.counters.registry.gather()].concat())?;
    // The crate writes Rust's "inf", but the exposition format spells it "+Inf". A label cannot hold a bare newline.
    Ok(text.replace("} inf\n", "} +Inf\n"))
}
