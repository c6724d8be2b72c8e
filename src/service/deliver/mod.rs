//! Takes committed alerts to Alertmanager and to webhooks. Each receiver has a thread, so one that is down delays nothing.

mod courier;
mod endpoint;
mod payload;

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use super::board::{Board, Pulse, lock};
use crate::config::Receiver;
use crate::monitor::Alert;
use courier::Courier;

/// A process that has not run for this long may have lost its partitions, and its alerts may be out of date.
const FROZEN: Duration = Duration::from_secs(5);

/// An alert record, with the wall-clock times at which it fired and resolved.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Notice {
    pub alert: Alert,
    pub raised: Timestamp,
    pub ended: Option<Timestamp>,
}

/// What a partition has committed for the receivers.
#[derive(Debug, Default)]
pub struct Mailbox {
    pub firing: Vec<Arc<Notice>>,
    /// Firings and resolutions, by number.
    pub outbox: BTreeMap<u64, Arc<Notice>>,
    /// For each receiver, the number of the first that it has not had.
    pub cursors: BTreeMap<String, u64>,
}

/// Keeps a courier running for each configured receiver.
pub struct Post {
    board: Arc<Board>,
    vigil: Arc<Vigil>,
    /// Each with the flag that dismisses it.
    couriers: Vec<(Receiver, Arc<AtomicBool>)>,
}

/// Notices when the process has been frozen.
#[derive(Default)]
struct Vigil {
    pulse: Pulse,
    woke: Mutex<Option<Instant>>,
}

impl Vigil {
    /// False until the group has had time to tell a replica that has woken up what it has lost.
    fn is_current(&self) -> bool {
        self.pulse.silence() < FROZEN && lock(&self.woke).is_none_or(|woke| woke.elapsed() > FROZEN)
    }
}

impl Post {
    pub fn new(board: Arc<Board>) -> Self {
        Self { board, vigil: Arc::default(), couriers: Vec::new() }
    }

    /// To be called several times a second.
    pub fn supervise(&mut self) -> std::io::Result<()> {
        if self.vigil.pulse.silence() >= FROZEN {
            *lock(&self.vigil.woke) = Some(Instant::now());
        }
        self.vigil.pulse.beat();
        let receivers = &self.board.config.load().receivers;
        for (gone, dismissed) in self.couriers.extract_if(.., |(receiver, _)| !receivers.contains(receiver)) {
            dismissed.store(true, Relaxed);
            self.board.counters.receiver_up.remove_label_values(&[gone.name]).ok();
        }
        for receiver in receivers {
            if self.couriers.iter().all(|courier| courier.0 != *receiver) {
                let (dismissed, vigil) = (Arc::<AtomicBool>::default(), self.vigil.clone());
                self.couriers.push((receiver.clone(), dismissed.clone()));
                let courier = Courier::new(receiver.clone(), self.board.clone());
                let thread = std::thread::Builder::new().name("deliver".to_owned());
                thread.spawn(move || courier.run(|| dismissed.load(Relaxed), || vigil.is_current()))?;
            }
        }
        Ok(())
    }
}
