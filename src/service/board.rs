//! What the daemon's threads share. HTTP reads immutable snapshots from here, and never waits for the worker.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use arc_swap::ArcSwapOption;
use jiff::Timestamp;

use super::metrics::Counters;
use crate::config::Config;
use crate::monitor::{Alarms, Assessment};

pub struct Board {
    /// Every configured portfolio. One that is being restored, or belongs to another replica, has no view.
    views: BTreeMap<String, ArcSwapOption<View>>,
    ready: AtomicBool,
    stopping: OnceLock<Instant>,
    pub pulse: Pulse,
    pub work_pulse: Pulse,
    pub counters: Counters,
}

pub struct View {
    pub assessment: Assessment,
    pub alarms: Alarms,
    pub computed: Timestamp,
}

/// When a loop last went round.
pub struct Pulse {
    origin: Instant,
    last_ms: AtomicU64,
}

impl Pulse {
    fn new() -> Self {
        Self { origin: Instant::now(), last_ms: AtomicU64::new(0) }
    }

    pub fn beat(&self) {
        self.last_ms.store(self.origin.elapsed().as_millis() as u64, Ordering::Relaxed);
    }

    /// Zero for a loop that has not started.
    pub fn silence(&self) -> Duration {
        match self.last_ms.load(Ordering::Relaxed) {
            0 => Duration::ZERO,
            last => self.origin.elapsed().saturating_sub(Duration::from_millis(last)),
        }
    }
}

impl Board {
    pub fn new(config: &Config) -> prometheus::Result<Self> {
        Ok(Self {
            views: config
                .portfolios
                .iter()
                .map(|portfolio| (portfolio.name.clone(), ArcSwapOption::empty()))
                .collect(),
            ready: AtomicBool::new(false),
            stopping: OnceLock::new(),
            pulse: Pulse::new(),
            work_pulse: Pulse::new(),
            counters: Counters::new()?,
        })
    }

    pub fn show(&self, assessment: &Assessment, alarms: Alarms) {
        let view = View { assessment: assessment.clone(), alarms, computed: Timestamp::now() };
        self.views.get(&assessment.portfolio).inspect(|slot| slot.store(Some(Arc::new(view))));
    }

    pub fn withdraw(&self, portfolio: &str) {
        self.views.get(portfolio).inspect(|slot| slot.store(None));
    }

    pub fn views(&self) -> Vec<Arc<View>> {
        self.views.values().filter_map(ArcSwapOption::load_full).collect()
    }

    /// The outer `None` means that there is no such portfolio.
    pub fn view(&self, portfolio: &str) -> Option<Option<Arc<View>>> {
        self.views.get(portfolio).map(ArcSwapOption::load_full)
    }

    pub fn set_ready(&self, ready: bool) {
        self.ready.store(ready, Ordering::Relaxed);
    }

    pub fn is_ready(&self) -> bool {
        self.ready.load(Ordering::Relaxed) && !self.is_stopping()
    }

    pub fn stop(&self) {
        self.stopping.get_or_init(Instant::now);
    }

    pub fn is_stopping(&self) -> bool {
        self.stopping.get().is_some()
    }

    pub fn stopping_for(&self) -> Option<Duration> {
        self.stopping.get().map(Instant::elapsed)
    }
}
