//! Decides what one receiver is sent, and when: each firing and resolution in order, and what is firing again and again.

use std::collections::HashSet;
use std::sync::Arc;
use std::time::{Duration, Instant};

use jiff::Timestamp;
use tracing::{error, info, warn};

use super::endpoint::{Endpoint, Failure};
use super::{Notice, payload};
use crate::config::Receiver;
use crate::service::board::{Board, Seat};

const NAP: Duration = Duration::from_millis(20);
const BATCH: usize = 100;
const BACK_OFF: (Duration, Duration) = (Duration::from_millis(250), Duration::from_secs(10));
/// How often a request that the receiver calls wrong is sent, before it is given up.
const REFUSALS: u32 = 3;

pub struct Courier {
    receiver: Receiver,
    endpoint: Endpoint,
    board: Arc<Board>,
    /// The ids of the firing alerts that the receiver has been sent since the last repeat, or since it was last down.
    told: HashSet<String>,
    repeated: Instant,
    /// Halved when a request is refused, so that one alert too many, or a bad one, does not take the others with it.
    batch: usize,
    /// Attempts in a row that have failed, and those of them that were refused.
    failures: (u32, u32),
}

impl Courier {
    pub fn new(receiver: Receiver, board: Arc<Board>) -> Self {
        for outcome in ["delivered", "failed", "refused"] {
            board.counters.deliveries.with_label_values(&[receiver.name.as_str(), outcome]);
        }
        board.counters.undelivered.with_label_values(&[&receiver.name]);
        let endpoint = Endpoint::new(receiver.clone());
        Self {
            receiver,
            endpoint,
            board,
            told: HashSet::new(),
            repeated: Instant::now(),
            batch: BATCH,
            failures: (0, 0),
        }
    }

    pub fn run(mut self, dismissed: impl Fn() -> bool, current: impl Fn() -> bool) {
        while !dismissed() {
            let mut pause = NAP;
            if current() && self.round(&|| current() && !dismissed()).is_none() {
                self.told.clear();
                let longest = BACK_OFF.1.min(self.receiver.repeat.unwrap_or(Duration::MAX));
                pause = (BACK_OFF.0 * (1 << self.failures.0.min(8)) / 2).min(longest);
            }
            std::thread::sleep(pause);
        }
    }

    /// `None` if it was cut short.
    fn round(&mut self, allowed: &dyn Fn() -> bool) -> Option<()> {
        let seats: Vec<Arc<Seat>> = self.board.seats().values().chain([&self.board.own]).cloned().collect();
        if self.receiver.repeat.is_some_and(|repeat| self.repeated.elapsed() >= repeat) {
            (self.told, self.repeated, self.batch) =
                (HashSet::new(), Instant::now(), BATCH.min(2 * self.batch));
        }
        let mut firing = HashSet::new();
        for seat in seats {
            // Each request is drawn from the mailbox as it is then, so what is firing is never older than the outbox.
            while let Some((notices, cursor)) = self.next(&seat).filter(|_| allowed()) {
                self.send(&notices, cursor.is_none())?;
                self.told.extend(notices.iter().map(|notice| notice.alert.id.clone()));
                cursor.map(|cursor| seat.mailbox().cursors.insert(self.receiver.name.clone(), cursor));
            }
            firing.extend(seat.mailbox().firing.iter().map(|notice| notice.alert.id.clone()));
        }
        self.told.retain(|id| firing.contains(id));
        Some(())
    }

    /// News and the cursor after it; or else alerts to repeat.
    fn next(&self, seat: &Seat) -> Option<(Vec<Arc<Notice>>, Option<u64>)> {
        let mailbox = seat.mailbox();
        let news: Vec<_> =
            mailbox.outbox.range(mailbox.cursors.get(&self.receiver.name)?..).take(self.batch).collect();
        if let Some((last, _)) = news.last() {
            return Some((news.iter().map(|(_, notice)| Arc::clone(notice)).collect(), Some(**last + 1)));
        }
        let untold = mailbox.firing.iter().filter(|notice| !self.told.contains(&notice.alert.id));
        Some((untold.take(self.batch).cloned().collect(), None))
            .filter(|batch: &(Vec<_>, _)| !batch.0.is_empty())
    }

    /// `None` if these should be sent again.
    fn send(&mut self, notices: &[Arc<Notice>], repeat: bool) -> Option<()> {
        let sent = self.endpoint.post(&payload::body(
            &self.receiver,
            notices,
            repeat,
            (&self.board.replica, Timestamp::now()),
        ));
        let (counters, receiver) = (&self.board.counters, self.receiver.name.as_str());
        counters.receiver_up.with_label_values(&[receiver]).set(sent.is_ok().into());
        let count = |outcome: &str| counters.deliveries.with_label_values(&[receiver, outcome]).inc();
        match sent {
            Ok(()) => {
                count("delivered");
                if self.failures.0 > 0 {
                    info!(receiver, "the receiver is taking alerts again");
                }
            }
            Err(Failure::Refused(_)) if notices.len() > 1 => {
                count("failed");
                self.batch = notices.len() / 2;
                return None;
            }
            Err(Failure::Refused(status)) if self.failures.1 + 1 >= REFUSALS => {
                count("refused");
                counters.undelivered.with_label_values(&[receiver]).inc_by(notices.len() as u64);
                error!(
                    receiver,
                    status,
                    alerts = notices.len(),
                    "the receiver refuses these alerts: giving them up"
                );
            }
            Err(failure) => {
                count("failed");
                self.failures.0 = self.failures.0.saturating_add(1);
                self.failures.1 += u32::from(matches!(failure, Failure::Refused(_)));
                if self.failures.0.is_power_of_two() {
                    warn!(
                        receiver,
                        attempts = self.failures.0,
                        "cannot deliver alerts: {failure}; still trying"
                    );
                }
                return None;
            }
        }
        self.failures = (0, 0);
        Some(())
    }
}
