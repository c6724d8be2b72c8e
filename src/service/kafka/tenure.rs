//! The thread that holds one partition, from its assignment until it is taken away. It restores as often as it must.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use anyhow::Context;
use tracing::{error, warn};

use super::{group::Member, wire::Wire};
use crate::config::{Config, Kafka};
use crate::service::board::{Board, Seat};
use crate::service::partition::link::Trouble;
use crate::service::partition::{Lane, Office, Owner, Place};

/// How long an operation may wait for Kafka. It is longer than a transaction may last.
const PATIENCE: Duration = Duration::from_secs(45);
/// How long a last commit may take once the partition has been taken away.
pub const HANDOVER: Duration = Duration::from_secs(5);
/// After a signal to stop: how long events are still read, and how long the last commit may be waited for.
const DRAIN: (Duration, Duration) = (Duration::from_secs(3), Duration::from_secs(12));
/// A rebalance aborts commits for a moment. Beyond this, something else is wrong.
const ABORTS: Duration = Duration::from_secs(10);
/// Long enough for a fenced replica to hear that it has lost the partition, and not fence the new owner in turn.
const BACK_OFF: Duration = Duration::from_secs(2);
/// For this long after the start, a configuration that does not fit the stored state stops the daemon.
const STARTING: Duration = Duration::from_secs(60);
const NAP: Duration = Duration::from_millis(50);

#[derive(Clone)]
pub struct Tenure {
    pub kafka: Arc<Kafka>,
    pub place: Place,
    pub board: Arc<Board>,
    pub seat: Arc<Seat>,
    pub member: Arc<Member>,
}

pub struct Patience<'a> {
    tenure: &'a Tenure,
    started: Instant,
}

impl Patience<'_> {
    /// Fails once there is no point in waiting longer.
    pub fn check(&self, doing: &str) -> Result<(), Trouble> {
        let Tenure { seat, board, .. } = self.tenure;
        seat.pulse.beat();
        let waited = self.started.elapsed();
        seat.troubled.fetch_or(waited > HANDOVER, Relaxed);
        let gone = seat.leaving.get().is_some_and(|since| since.elapsed() > HANDOVER);
        match waited > PATIENCE || gone || board.stopping_for().is_some_and(|time| time > DRAIN.1) {
            true => Err(Trouble::Lost(format!("cannot {doing}: gave up waiting for Kafka"))),
            false => Ok(()),
        }
    }
}

impl Tenure {
    pub fn patience(&self) -> Patience<'_> {
        Patience { tenure: self, started: Instant::now() }
    }

    fn is_over(&self) -> bool {
        self.seat.leaving.get().is_some() || self.board.is_stopping()
    }

    /// Fails only if the daemon must stop.
    pub fn run(&self) -> anyhow::Result<()> {
        let partition = self.place.number;
        while !self.is_over() {
            let config = self.board.config.load_full();
            match self.own(&config) {
                Ok(()) => {}
                Err(Trouble::Fatal(error)) => return Err(error),
                Err(Trouble::Unfit(problem)) if self.board.started.elapsed() < STARTING => {
                    return Err(config.error(problem).into());
                }
                // In a rolling update, a newer replica may have stored something that this one has yet to be told of.
                Err(Trouble::Unfit(problem)) => {
                    error!(partition, "waiting for a configuration that fits the stored state: {problem}");
                    self.wait(|| Arc::ptr_eq(&config, &self.board.config.load()));
                }
                Err(Trouble::Lost(why) | Trouble::Aborted(why)) => {
                    warn!(partition, "{why}; what was not committed will be read again");
                    let failed = Instant::now();
                    self.wait(|| failed.elapsed() < BACK_OFF);
                }
            }
        }
        Ok(())
    }

    /// Shows nothing of the partition meanwhile.
    fn wait(&self, going_on: impl Fn() -> bool) {
        self.seat.ready.store(false, Relaxed);
        self.seat.troubled.store(true, Relaxed);
        self.seat.views().clear();
        while going_on() && !self.is_over() {
            self.seat.pulse.beat();
            std::thread::sleep(NAP);
        }
    }

    /// Restores and works, until the tenure is over or the configuration changes.
    fn own(&self, config: &Arc<Config>) -> Result<(), Trouble> {
        self.seat.pulse.beat();
        let (lane, office) = Lane::new();
        let slow = std::thread::Builder::new().name(format!("slow-{}", self.place.number));
        slow.spawn(|| Office::serve(office)).context("cannot start a thread")?;
        let mut owner = Owner::restore(
            Wire::new(self)?,
            (config.clone(), self.place),
            lane,
            (&self.seat, &self.board.counters),
        )?;

        loop {
            let drained = self.board.stopping_for().is_some_and(|time| owner.is_idle() || time > DRAIN.0);
            let last = drained
                || self.seat.leaving.get().is_some()
                || !Arc::ptr_eq(owner.config(), &self.board.config.load());
            let mut first_abort = None;
            loop {
                self.seat.pulse.beat();
                match if last { owner.finish() } else { owner.step() } {
                    Err(Trouble::Aborted(_))
                        if first_abort.get_or_insert_with(Instant::now).elapsed() < ABORTS
                            && self.seat.leaving.get().is_none() =>
                    {
                        std::thread::sleep(NAP)
                    }
                    outcome => break outcome?,
                }
            }
            if last {
                return Ok(());
            }
        }
    }
}
