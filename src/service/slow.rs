//! The thread on which slow analysts work, so that a solve of many seconds holds up no event and no prompt alert.
//!
//! Rules see every standing, in order. Figures are computed only for the latest. Portfolios take turns.

use std::collections::{BTreeMap, VecDeque};
use std::sync::mpsc::{self, Receiver, Sender};
use std::time::{Duration, Instant};

use crate::monitor::{Alarms, Alert, Analyst, SlowFigures, Standing};

/// How long one portfolio's rules are evaluated before the next has its turn.
const TURN: Duration = Duration::from_millis(200);

/// Names one portfolio during one assignment, so that a late report is never taken for a later assignment's.
pub type Ticket = u64;

pub enum Job {
    Open(Box<Analyst>),
    /// The standing after an event. Its alerts are reported unless they were published before a restart.
    Evaluate {
        standing: Box<Standing>,
        silent: bool,
    },
    /// Marks the end of a restore. `announce` asks for the alerts that are then firing.
    Restored {
        announce: bool,
    },
    Assess {
        standing: Box<Standing>,
        events: u64,
    },
    Close,
}

#[derive(Default)]
pub struct Report {
    /// How many `Evaluate` and `Restored` jobs are done.
    pub done: usize,
    pub alerts: Vec<Alert>,
    /// Absent while the analyst is still going through the past.
    pub alarms: Option<Alarms>,
    pub figures: Option<SlowFigures>,
    pub solves: u64,
}

pub struct Lane {
    pub jobs: Sender<(Ticket, Job)>,
    pub reports: Receiver<(Ticket, Report)>,
}

struct Desk {
    analyst: Box<Analyst>,
    queue: VecDeque<Job>,
    wanted: Option<(Box<Standing>, u64)>,
    restored: bool,
    /// While rules are behind, figures wait until this time, so that they take at most half of the work.
    figures_due: Instant,
}

impl Lane {
    /// The thread ends when the lane is dropped and its current solve is done. Nothing waits for that.
    pub fn start() -> std::io::Result<Self> {
        let ((jobs, inbox), (outbox, reports)) = (mpsc::channel(), mpsc::channel());
        std::thread::Builder::new().name("slow".to_owned()).spawn(move || serve(&inbox, &outbox))?;
        Ok(Self { jobs, reports })
    }
}

fn serve(inbox: &Receiver<(Ticket, Job)>, outbox: &Sender<(Ticket, Report)>) -> Option<()> {
    let (mut desks, mut last) = (BTreeMap::<Ticket, Desk>::new(), 0);
    loop {
        let busy = |(_, desk): &(&Ticket, &Desk)| !desk.queue.is_empty() || desk.wanted.is_some();
        let waited = if desks.iter().any(|entry| busy(&entry)) { None } else { Some(inbox.recv().ok()?) };
        for (ticket, job) in waited.into_iter().chain(inbox.try_iter()) {
            match (job, desks.get_mut(&ticket)) {
                (Job::Open(analyst), _) => {
                    desks.insert(
                        ticket,
                        Desk {
                            analyst,
                            queue: VecDeque::new(),
                            wanted: None,
                            restored: false,
                            figures_due: Instant::now(),
                        },
                    );
                }
                (Job::Close, _) | (_, None) => drop(desks.remove(&ticket)),
                (Job::Assess { standing, events }, Some(desk)) => desk.wanted = Some((standing, events)),
                (job, Some(desk)) => desk.queue.push_back(job),
            }
        }
        if let Some((&ticket, _)) = desks.range(last + 1..).chain(desks.range(..=last)).find(busy) {
            last = ticket;
            outbox.send((ticket, desks.get_mut(&ticket)?.work())).ok()?;
        }
    }
}

impl Desk {
    fn work(&mut self) -> Report {
        let (started, solves, mut report) = (Instant::now(), self.analyst.solves(), Report::default());
        if let Some((standing, events)) =
            self.wanted.take_if(|_| self.queue.is_empty() || started >= self.figures_due)
        {
            report.figures = Some(self.analyst.slow_figures(&standing, events));
            self.figures_due = Instant::now() + started.elapsed().max(TURN);
        }
        while let Some(job) = self.queue.pop_front_if(|_| {
            report.figures.is_none() && report.alerts.is_empty() && started.elapsed() < TURN
        }) {
            report.done += 1;
            match job {
                Job::Evaluate { standing, silent } => {
                    report.alerts.extend(self.analyst.evaluate(&standing).into_iter().filter(|_| !silent))
                }
                Job::Restored { announce } => {
                    self.restored = true;
                    report.alerts.extend(
                        self.analyst.alarms().into_iter().filter_map(|alarm| alarm.1).filter(|_| announce),
                    );
                }
                _ => {}
            }
        }
        Report {
            alarms: self.restored.then(|| self.analyst.alarms()),
            solves: self.analyst.solves() - solves,
            ..report
        }
    }
}
