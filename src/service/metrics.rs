//! Prometheus metrics. A portfolio's gauges are built at each scrape, so they vanish when it leaves this replica.

use std::collections::hash_map::{Entry, HashMap};

use std::sync::atomic::Ordering::Relaxed;

use prometheus::core::Collector;
use prometheus::{
    GaugeVec, Histogram, HistogramOpts, IntCounter, IntCounterVec, IntGauge, IntGaugeVec, Opts, Registry,
    Result, TextEncoder,
};

use super::{board::Board, gauges};
use crate::monitor::{Action, Fault, Subject};

pub struct Counters {
    registry: Registry,
    pub events: IntCounterVec,
    pub rejections: IntCounterVec,
    pub alerts: IntCounterVec,
    pub solves: IntCounter,
    pub solve_seconds: Histogram,
    pub commits: IntCounterVec,
    pub commit_seconds: Histogram,
    pub restore_seconds: Histogram,
    pub state_bytes: IntCounter,
    pub deliveries: IntCounterVec,
    pub undelivered: IntCounterVec,
    pub receiver_up: IntGaugeVec,
    pub reloads: IntCounterVec,
    pub reload_failed: IntGauge,
    pub kafka_up: IntGauge,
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
        let timer = |name: &str, help: &str, least: f64| {
            let buckets = prometheus::exponential_buckets(least, 2.0, 13)?;
            add(&registry, Histogram::with_opts(HistogramOpts::new(name, help).buckets(buckets)))
        };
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
            solves: counter("solves_total", "Sets of ruin curves computed.")?,
            solve_seconds: timer(
                "solve_seconds",
                "Time for an event or an assessment that needed solves.",
                0.004,
            )?,
            commits: counters("commits_total", "Kafka transactions.", &["outcome"])?,
            commit_seconds: timer("commit_seconds", "Time to write and commit a transaction.", 0.004)?,
            restore_seconds: timer(
                "restore_seconds",
                "Time to take over a partition and read its state.",
                0.125,
            )?,
            state_bytes: counter("state_written_bytes_total", "State committed, before compression.")?,
            deliveries: counters(
                "deliveries_total",
                "Requests to a receiver of alerts.",
                &["receiver", "outcome"],
            )?,
            undelivered: counters(
                "undelivered_alerts_total",
                "Alert records that a receiver refused, or was down too long for.",
                &["receiver"],
            )?,
            receiver_up: add(
                &registry,
                IntGaugeVec::new(
                    Opts::new("receiver_up", "1 if the receiver took the last request."),
                    &["receiver"],
                ),
            )?,
            reloads: counters("reloads_total", "Attempts to reload the configuration.", &["outcome"])?,
            reload_failed: gauge(
                "reload_failed",
                "1 if the last configuration was refused, so that an older one runs.",
            )?,
            kafka_up: gauge("kafka_up", "1 if the consumer is connected to a broker.")?,
            registry,
        };
        // A series that starts at 0 lets increase() see the first event of its kind.
        for kind in Action::KINDS {
            for outcome in ["applied", "late", "duplicate", "rejected"] {
                all.events.with_label_values(&[kind, outcome]);
            }
        }
        all.events.with_label_values(&["unknown", "rejected"]);
        Fault::ALL
            .into_iter()
            .for_each(|fault| drop(all.rejections.with_label_values::<&str>(&[fault.into()])));
        for (counter, values) in [
            (&all.alerts, ["firing", "resolved"]),
            (&all.commits, ["committed", "failed"]),
            (&all.reloads, ["loaded", "refused"]),
        ] {
            values.iter().for_each(|value| drop(counter.with_label_values(&[value])));
        }
        Ok(all)
    }
}

/// Series that are made anew for each scrape.
struct Scrape {
    registry: Registry,
    families: HashMap<&'static str, GaugeVec>,
}

impl Scrape {
    fn set(&mut self, name: &'static str, labels: &[(&str, &str)], value: f64) -> Result<()> {
        let (keys, values): (Vec<&str>, Vec<&str>) = labels.iter().copied().unzip();
        let family = match self.families.entry(name) {
            Entry::Occupied(known) => known.into_mut(),
            Entry::Vacant(unknown) => unknown
                .insert(add(&self.registry, GaugeVec::new(Opts::new(name, gauges::help(name)), &keys))?),
        };
        family.get_metric_with_label_values(&values).map(|gauge| gauge.set(value))
    }

    fn portfolios(&mut self, board: &Board) -> Result<()> {
        for view in board.views() {
            let portfolio = ("portfolio", view.assessment.portfolio.as_str());
            self.set("model_info", &[portfolio, ("model", &view.assessment.model)], 1.0)?;
            for (name, labels, value) in gauges::of(&view) {
                let labels: Vec<_> =
                    labels.iter().map(|(key, value)| (*key, value.as_str())).chain([portfolio]).collect();
                self.set(name, &labels, value)?;
            }
        }
        for alert in board
            .firing()
            .iter()
            .map(|notice| &notice.alert)
            .filter(|alert| matches!(alert.measure, Subject::Health(_)))
        {
            self.set(
                "alert_firing",
                &[("alert", &alert.name), ("portfolio", alert.portfolio.as_deref().unwrap_or_default())],
                1.0,
            )?;
        }
        Ok(())
    }

    fn replica(&mut self, board: &Board) -> Result<()> {
        let (config, seats) = (board.config.load(), board.held());
        self.set("ready", &[], board.is_ready().into())?;
        self.set("config_info", &[("version", &config.version)], 1.0)?;
        self.set(
            "slow_backlog",
            &[],
            seats.iter().map(|(_, seat)| seat.slow_backlog.load(Relaxed)).sum::<i64>() as f64,
        )?;
        for (number, seat) in seats.iter().filter(|(_, seat)| seat.ready.load(Relaxed)) {
            let lag = seat.end.load(Relaxed) - seat.committed.load(Relaxed);
            self.set("consumer_lag", &[("partition", &number.to_string())], lag.max(0) as f64)?;
        }
        for name in config.receivers.iter().map(|receiver| &receiver.name) {
            let waiting = seats.iter().map(|(_, seat)| {
                let mailbox = seat.mailbox();
                mailbox.cursors.get(name).map_or(0, |cursor| mailbox.outbox.range(cursor..).count())
            });
            self.set("delivery_backlog", &[("receiver", name)], waiting.sum::<usize>() as f64)?;
        }
        Ok(())
    }
}

pub fn render(board: &Board) -> Result<String> {
    let mut scrape = Scrape { registry: registry()?, families: HashMap::new() };
    scrape.replica(board)?;
    scrape.portfolios(board)?;
    let families = [scrape.registry.gather(), board.counters.registry.gather()].concat();
    let text = TextEncoder::new().encode_to_string(&families)?;
    // The crate writes Rust's "inf", but the exposition format spells it "+Inf". A label cannot hold a bare newline.
    Ok(text.replace("} inf\n", "} +Inf\n"))
}
