//! Where slow analysts work, so that a solve of many seconds holds up no event and no prompt alert.
//!
//! Rules see every standing, in order. Figures are computed only for the latest. Portfolios take turns.

use std::collections::{BTreeMap, VecDeque};
use std::sync::mpsc::{self, Receiver, Sender};
use std::time::{Duration, Instant};

use crate::monitor::{Alarms, Alert, Analyst, Course, SlowFigures, Standing};

/// How long one portfolio's rules are evaluated before the next has its turn.
const TURN: Duration = Duration::from_millis(200);

/// A portfolio's position in its partition.
pub type Ticket = usize;

pub enum Job {
    Open(Box<Analyst>),
    Evaluate(Box<Standing>),
    /// The standing after this many events.
    Assess(Box<Standing>, u64),
}

pub struct Report {
    /// How many `Evaluate` jobs are done.
    pub done: usize,
    pub alerts: Vec<Alert>,
    pub alarms: Alarms,
    pub courses: Vec<Course>,
    pub figures: Option<SlowFigures>,
    pub solves: u64,
    pub took: Duration,
}

pub struct Lane {
    jobs: Sender<(Ticket, Job)>,
    pub reports: Receiver<(Ticket, Report)>,
}

/// The other end of a lane.
pub struct Office {
    inbox: Receiver<(Ticket, Job)>,
    outbox: Sender<(Ticket, Report)>,
    desks: BTreeMap<Ticket, Desk>,
    last: Ticket,
}

struct Desk {
    analyst: Box<Analyst>,
    queue: VecDeque<Standing>,
    wanted: Option<(Box<Standing>, u64)>,
    /// How much longer rules are evaluated before figures have a turn, so that those take at most half of the work.
    owed_to_rules: Duration,
}

impl Lane {
    pub fn new() -> (Self, Office) {
        let ((jobs, inbox), (outbox, reports)) = (mpsc::channel(), mpsc::channel());
        (Self { jobs, reports }, Office { inbox, outbox, desks: BTreeMap::new(), last: 0 })
    }

    /// If the office has died, `reports` shows it.
    pub fn send(&self, ticket: Ticket, job: Job) {
        self.jobs.send((ticket, job)).ok();
    }
}

impl Office {
    /// Works until the lane is dropped and the current solve is done.
    pub fn serve(mut self) -> Option<()> {
        loop {
            if !self.take_turn(TURN)? {
                let job = self.inbox.recv().ok()?;
                self.file(job);
            }
        }
    }

    /// Gives the next portfolio with work its turn, of at least one job. Says if there was one.
    pub fn take_turn(&mut self, turn: Duration) -> Option<bool> {
        while let Ok(job) = self.inbox.try_recv() {
            self.file(job);
        }
        let busy = |(_, desk): &(&Ticket, &Desk)| !desk.queue.is_empty() || desk.wanted.is_some();
        let mut round = self.desks.range(self.last + 1..).chain(self.desks.range(..=self.last));
        let Some((&ticket, _)) = round.find(busy) else { return Some(false) };
        self.last = ticket;
        self.outbox.send((ticket, self.desks.get_mut(&ticket)?.work(turn))).ok()?;
        Some(true)
    }

    fn file(&mut self, (ticket, job): (Ticket, Job)) {
        match (job, self.desks.get_mut(&ticket)) {
            (Job::Open(analyst), _) => {
                let desk =
                    Desk { analyst, queue: VecDeque::new(), wanted: None, owed_to_rules: Duration::ZERO };
                self.desks.insert(ticket, desk);
            }
            (Job::Evaluate(standing), Some(desk)) => desk.queue.push_back(*standing),
            (Job::Assess(standing, events), Some(desk)) => desk.wanted = Some((standing, events)),
            (_, None) => {}
        }
    }
}

impl Desk {
    fn work(&mut self, turn: Duration) -> Report {
        let (started, solves) = (Instant::now(), self.analyst.solves());
        let (mut done, mut alerts) = (0, Vec::new());
        let wanted = self.wanted.take_if(|_| self.queue.is_empty() || self.owed_to_rules.is_zero());
        let figures = wanted.map(|(standing, events)| self.analyst.slow_figures(&standing, events));
        while let Some(standing) = self.queue.pop_front_if(|_| {
            figures.is_none() && alerts.is_empty() && (done == 0 || started.elapsed() < turn)
        }) {
            alerts = self.analyst.evaluate(&standing);
            done += 1;
        }
        self.owed_to_rules = match figures {
            Some(_) if !turn.is_zero() => started.elapsed().max(turn),
            _ => self.owed_to_rules.saturating_sub(started.elapsed()),
        };
        let (alarms, courses) = (self.analyst.alarms(), self.analyst.courses());
        Report {
            done,
            alerts,
            alarms,
            courses,
            figures,
            solves: self.analyst.solves() - solves,
            took: started.elapsed(),
        }
    }
}
