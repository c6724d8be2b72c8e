//! Prometheus metrics. A portfolio's gauges are built at each scrape, so they vanish when it leaves this replica.

use std::collections::hash_map::{Entry, HashMap};

use prometheus::core::Collector;
use prometheus::{
    GaugeVec, IntCounter, IntCounterVec, IntGauge, IntGaugeVec, Opts, Registry, Result, TextEncoder,
};

use super::{board::Board, gauges};
use crate::monitor::{Action, Outcome};

pub struct Counters {
    registry: Registry,
    events: IntCounterVec,
    pub rejections: IntCounterVec,
    pub alerts: IntCounterVec,
    pub restored_events: IntCounter,
    pub solves: IntCounter,
    pub queued_bytes: IntGauge,
    pub slow_backlog: IntGauge,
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
            slow_backlog: gauge("slow_backlog", "Events whose slow rules are still to be evaluated.")?,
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

    let mut families: HashMap<&str, GaugeVec> = HashMap::new();
    for view in &views {
        for (name, labels, value) in gauges::of(view) {
            let family = match families.entry(name) {
                Entry::Occupied(known) => known.into_mut(),
                Entry::Vacant(unknown) => {
                    let keys: Vec<&str> =
                        ["portfolio"].into_iter().chain(labels.iter().map(|label| label.0)).collect();
                    unknown.insert(add(&registry, GaugeVec::new(Opts::new(name, gauges::help(name)), &keys))?)
                }
            };
            let values: Vec<&String> =
                [&view.assessment.portfolio].into_iter().chain(labels.iter().map(|label| &label.1)).collect();
            family.get_metric_with_label_values(&values)?.set(value);
        }
    }

    board.counters.ready.set(board.is_ready().into());
    let text = TextEncoder::new()
        .encode_to_string(&[registry.gather(), board.counters.registry.gather()].concat())?;
    // The crate writes Rust's "inf", but the exposition format spells it "+Inf". A label cannot hold a bare newline.
    Ok(text.replace("} inf\n", "} +Inf\n"))
}
