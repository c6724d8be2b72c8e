//! What the daemon's threads share. Locks are held only to copy or swap, so HTTP never waits for a solve or for Kafka.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicBool, AtomicI64, AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex, MutexGuard, OnceLock, PoisonError};
use std::time::{Duration, Instant};

use arc_swap::ArcSwap;

use super::deliver::{Mailbox, Notice};
use super::{metrics::Counters, trail::Trail};
use crate::config::Config;
use crate::model::Portfolio;
use crate::monitor::{Alarms, Assessment, Ledger, keeping::Shape};

pub struct Board {
    pub config: ArcSwap<Config>,
    /// Its host and port, which tell it from the other replicas.
    pub replica: String,
    pub started: Instant,
    seats: Mutex<BTreeMap<i32, Arc<Seat>>>,
    /// Holds the mailbox for alerts about this replica.
    pub own: Arc<Seat>,
    /// Whether the group has given this replica its share, which may be nothing.
    pub joined: AtomicBool,
    stopping: OnceLock<Instant>,
    /// Of the loop that keeps the group membership.
    pub pulse: Pulse,
    pub counters: Counters,
}

/// One assignment of one partition. Once it is off the board, nothing that its thread still does can be seen.
#[derive(Default)]
pub struct Seat {
    views: Mutex<BTreeMap<String, Arc<View>>>,
    pub trails: Mutex<BTreeMap<String, Trail>>,
    mailbox: Mutex<Mailbox>,
    pub ready: AtomicBool,
    /// Whether Kafka has failed it since its last commit.
    pub troubled: AtomicBool,
    /// The furthest offset that a failed commit had reached. The trouble is not over until one gets as far.
    pub failed_at: AtomicI64,
    /// By folder, the portfolios that are stored but not configured.
    pub dormant: Mutex<BTreeMap<String, Shape>>,
    /// When the partition was taken away.
    pub leaving: OnceLock<Instant>,
    pub finished: AtomicBool,
    pub pulse: Pulse,
    pub slow_backlog: AtomicI64,
    /// The committed offset in the events topic, and that topic's end.
    pub committed: AtomicI64,
    pub end: AtomicI64,
}

pub struct View {
    pub assessment: Assessment,
    pub alarms: Alarms,
    pub computed: jiff::Timestamp,
    /// What the figures came from, for questions about it.
    pub source: (Arc<Portfolio>, Ledger),
}

/// When a loop last went round.
pub struct Pulse {
    origin: Instant,
    last_ms: AtomicU64,
}

/// A thread that panics stops the daemon, so what it left behind a lock is only ever read on the way out.
pub fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

impl Default for Pulse {
    fn default() -> Self {
        Self { origin: Instant::now(), last_ms: AtomicU64::new(0) }
    }
}

impl Pulse {
    pub fn beat(&self) {
        self.last_ms.store(self.origin.elapsed().as_millis() as u64, Relaxed);
    }

    pub fn silence(&self) -> Duration {
        self.origin.elapsed().saturating_sub(Duration::from_millis(self.last_ms.load(Relaxed)))
    }
}

impl View {
    /// The figures that are missing, and the rules that were not evaluated, because a solve failed.
    pub fn failures(&self) -> usize {
        self.assessment.qualities().filter(|quality| quality.failed()).count()
            + self.alarms.iter().filter(|a| a.2).count()
    }
}

impl Seat {
    pub fn views(&self) -> MutexGuard<'_, BTreeMap<String, Arc<View>>> {
        lock(&self.views)
    }

    pub fn mailbox(&self) -> MutexGuard<'_, Mailbox> {
        lock(&self.mailbox)
    }
}

impl Board {
    pub fn new(config: Config, port: u16) -> prometheus::Result<Self> {
        let host = std::env::var("HOSTNAME")
            .or_else(|_| std::fs::read_to_string("/etc/hostname"))
            .unwrap_or_default();
        Ok(Self {
            replica: format!("{}:{port}", host.trim()),
            started: Instant::now(),
            config: ArcSwap::from_pointee(config),
            seats: Mutex::default(),
            own: Arc::default(),
            joined: AtomicBool::new(false),
            stopping: OnceLock::new(),
            pulse: Pulse::default(),
            counters: Counters::new()?,
        })
    }

    /// With those of partitions that were lost, whose alerts are repeated until the group is heard from again.
    pub fn seats(&self) -> MutexGuard<'_, BTreeMap<i32, Arc<Seat>>> {
        lock(&self.seats)
    }

    /// The partitions that are this replica's.
    pub fn held(&self) -> Vec<(i32, Arc<Seat>)> {
        let seats = self.seats();
        seats
            .iter()
            .filter(|(_, seat)| seat.leaving.get().is_none())
            .map(|(number, seat)| (*number, seat.clone()))
            .collect()
    }

    /// By name. A portfolio that is being restored, or belongs to another replica, has no view.
    pub fn views(&self) -> Vec<Arc<View>> {
        let mut views = Vec::new();
        self.held().iter().for_each(|(_, seat)| views.extend(seat.views().values().cloned()));
        views.sort_by(|a, b| a.assessment.portfolio.cmp(&b.assessment.portfolio));
        views
    }

    pub fn view(&self, portfolio: &str) -> Option<Arc<View>> {
        self.held().iter().find_map(|(_, seat)| seat.views().get(portfolio).cloned())
    }

    pub fn firing(&self) -> Vec<Arc<Notice>> {
        let seats = self.held().into_iter().map(|(_, seat)| seat).chain([self.own.clone()]);
        seats.flat_map(|seat| seat.mailbox().firing.clone()).collect()
    }

    pub fn is_ready(&self) -> bool {
        self.joined.load(Relaxed)
            && !self.is_stopping()
            && self.held().iter().all(|(_, seat)| seat.ready.load(Relaxed))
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
