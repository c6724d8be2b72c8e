//! The alerts that are firing on a partition, and the outbox of those that receivers have yet to be sent.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use jiff::Timestamp;

use crate::config::Receiver;
use crate::monitor::{Alert, Status};
use crate::service::deliver::{Mailbox, Notice};
use crate::store::{Damage, Journal, Records, Shelf};

/// How many alert records are kept for a receiver that is down.
const MAX_OUTBOX: u64 = 10_000;
const FIRING: &str = "firing/";
const CURSORS: &str = "cursors";

/// A portfolio, if there is one, and an alert's name.
type Identity = (Option<String>, String);

pub struct Notices {
    firing: BTreeMap<Identity, Arc<Notice>>,
    touched: BTreeSet<Identity>,
    journal: Journal,
    /// For each receiver, the number of the first notice that it has not had.
    cursors: BTreeMap<String, u64>,
    unsaved: Vec<Arc<Notice>>,
    /// What is stored, or about to be, and is not yet in the mailbox.
    unposted: Vec<(u64, Arc<Notice>)>,
    changed: bool,
}

fn identity(alert: &Alert) -> Identity {
    (alert.portfolio.clone(), alert.name.clone())
}

impl Notices {
    pub fn open(records: &Records, receivers: &[Receiver]) -> Result<Self, Damage> {
        let firing = |key| records.required(key).map(|notice: Arc<Notice>| (identity(&notice.alert), notice));
        let (journal, unposted) = Journal::open(records, "outbox/".to_owned(), |_: &Arc<Notice>| 0)?;
        let stored: BTreeMap<String, u64> = records.get(CURSORS)?.unwrap_or_default();
        // A new receiver is sent what is firing, and not the past.
        let cursor =
            |name: &String| stored.get(name).map_or(journal.next(), |cursor| journal.next().min(*cursor));
        Ok(Self {
            firing: records.under(FIRING).map(firing).collect::<Result<_, _>>()?,
            cursors: receivers
                .iter()
                .map(|receiver| (receiver.name.clone(), cursor(&receiver.name)))
                .collect(),
            touched: BTreeSet::new(),
            unsaved: Vec::new(),
            changed: true,
            journal,
            unposted,
        })
    }

    pub fn firing(&self) -> impl Iterator<Item = &Alert> {
        self.firing.values().map(|notice| &notice.alert)
    }

    pub fn find(&self, portfolio: Option<&str>, name: &str) -> Option<&Alert> {
        Some(&self.firing.get(&(portfolio.map(str::to_owned), name.to_owned()))?.alert)
    }

    /// An alert resolves with the severity that it fired with, since receivers tell alerts apart by that too.
    pub fn add(&mut self, mut alert: Alert, now: Timestamp) -> Arc<Notice> {
        let identity = identity(&alert);
        let notice = if alert.status == Status::Firing {
            let notice = Arc::new(Notice { alert, raised: now, ended: None });
            self.firing.insert(identity.clone(), notice.clone());
            notice
        } else {
            let fired = self.firing.remove(&identity);
            fired.iter().for_each(|fired| alert.severity.clone_from(&fired.alert.severity));
            let raised = fired.map_or(now, |fired| fired.raised.min(now));
            Arc::new(Notice { alert, raised, ended: Some(now) })
        };
        self.touched.insert(identity);
        self.unsaved.extend((!self.cursors.is_empty()).then(|| notice.clone()));
        self.changed = true;
        notice
    }

    /// Takes in how far the receivers have got, and writes what has changed. Gives the receivers that are so far behind
    /// that they miss notices, and how many.
    pub fn save(
        &mut self,
        shelf: &mut Shelf,
        delivered: &BTreeMap<String, u64>,
    ) -> Result<Vec<(String, u64)>, Damage> {
        for identity in std::mem::take(&mut self.touched) {
            let key = format!("{FIRING}{}", serde_json::json!(identity));
            match self.firing.get(&identity) {
                Some(notice) => shelf.put(&key, notice)?,
                None => shelf.remove(&key),
            }
        }
        self.unposted.extend((self.journal.next()..).zip(self.unsaved.iter().cloned()));
        self.journal.extend(shelf, self.unsaved.drain(..).map(|notice| (0, notice)))?;
        let (oldest, mut missed) = (self.journal.next().saturating_sub(MAX_OUTBOX), Vec::new());
        for (name, cursor) in &mut self.cursors {
            let reached = delivered.get(name).map_or(*cursor, |reached| *reached.max(cursor));
            missed.extend((reached < oldest).then(|| (name.clone(), oldest - reached)));
            *cursor = reached.max(oldest);
        }
        self.journal.expire(shelf, (0, self.floor()));
        shelf.put(CURSORS, &self.cursors)?;
        Ok(missed)
    }

    /// Hands over what has been saved, once it is committed.
    pub fn post(&mut self, mailbox: &mut Mailbox) {
        if std::mem::take(&mut self.changed) {
            mailbox.firing = self.firing.values().cloned().collect();
        }
        mailbox.outbox.extend(self.unposted.drain(..));
        mailbox.outbox = mailbox.outbox.split_off(&self.floor());
        let reached = |(name, cursor): (&String, &u64)| {
            (name.clone(), mailbox.cursors.get(name).map_or(*cursor, |reached| *reached.max(cursor)))
        };
        mailbox.cursors = self.cursors.iter().map(reached).collect();
    }

    fn floor(&self) -> u64 {
        self.cursors.values().copied().min().unwrap_or(self.journal.next())
    }
}
