//! Remembers ids and defaulted obligors, so that nothing is counted twice.

use std::collections::{HashMap, VecDeque};

use jiff::Timestamp;
use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::{xxh3_64, xxh3_128};

use super::{Action, Event, Fault, Rejection, window};
use crate::text::quoted;

/// A 128-bit hash. Two words pack more tightly than a `u128`.
type Key = [u64; 2];

/// A name's hash, its event's hash, and that event's time in seconds.
#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
pub struct Entry(Key, u64, i64);

#[derive(Debug, Default)]
pub struct Memory {
    ids: Recent,
    defaulted: Recent,
    /// The latest time, in seconds, of an event whose id has been forgotten: of those that had left the window, and
    /// of those that had not. One date can hold more events than any memory, and the rest of them must still count.
    pub forgotten: [Option<i64>; 2],
}

/// What to remember of an event, once it has been accepted.
#[derive(Debug)]
pub struct Novelty {
    id: Entry,
    obligor: Option<Key>,
}

#[derive(Debug, Default)]
struct Recent {
    contents: HashMap<Key, u64>,
    order: VecDeque<(Key, i64)>,
    /// The entries since they were last stored, if they are being stored.
    unsaved: Option<Vec<Entry>>,
    full: bool,
}

impl Memory {
    /// From stored ids and obligors, of which only the last `lengths` were still remembered.
    pub fn restored(
        forgotten: [Option<i64>; 2],
        lengths: [usize; 2],
        entries: [Vec<(u64, Entry)>; 2],
    ) -> Self {
        let [ids, defaulted] = [0, 1].map(|list| {
            let (mut recent, first) = (Recent::default(), entries[list].len().saturating_sub(lengths[list]));
            entries[list][first..].iter().for_each(|(_, entry)| recent.push(*entry));
            recent
        });
        Self { ids, defaulted, forgotten }
    }

    /// `None` if this very event has been applied before. An event from before `edge` is late.
    pub fn recall(&self, event: &Event, edge: Option<Timestamp>) -> Result<Option<Novelty>, Rejection> {
        // The decoded event is hashed, not its bytes, so that spacing, key order and unknown fields do not matter.
        // The hashes are stored, so the way in which an event is written must not change.
        let canonical =
            serde_json::to_vec(event).map_err(|error| Fault::Invalid.because(error.to_string()))?;
        let id = Entry(key(&event.id), xxh3_64(&canonical), event.time.as_second());
        let obligor =
            if let Action::Default { obligor, .. } = &event.action { obligor.as_deref() } else { None };
        match (self.ids.contents.get(&id.0), obligor) {
            (Some(known), _) if *known == id.1 => Ok(None),
            (Some(_), _) => Err(Fault::ConflictingId
                .because(format!("id {} was already used for a different event", quoted(&event.id)))),
            (None, Some(name)) if self.defaulted.contents.contains_key(&key(name)) => {
                Err(Fault::AlreadyDefaulted.because(format!("obligor {} has already defaulted", quoted(name))))
            }
            _ if Some(id.2) <= self.forgotten[0].max(self.forgotten[1].filter(|_| Some(event.time) < edge)) => Err(Fault::TooOld.because(format!(
                "the ids of events as old as {} have been forgotten, so this may be a duplicate: if it is not, send \
                 it with a later time",
                event.time
            ))),
            _ => Ok(Some(Novelty { id, obligor: obligor.map(key) })),
        }
    }

    /// Forgets what is beyond `capacity`, but holds on to ids from `edge` onwards, whose repeats would not be late.
    pub fn keep(&mut self, Novelty { id, obligor }: Novelty, capacity: usize, edge: Option<Timestamp>) {
        let edge = edge.map(Timestamp::as_second);
        self.ids.push(id);
        while let Some(time) =
            self.ids.forget(|time| if Some(time) < edge { capacity } else { capacity + window::CAPACITY })
        {
            let latest = &mut self.forgotten[usize::from(Some(time) >= edge)];
            *latest = Some(time).max(*latest);
        }
        obligor.into_iter().for_each(|obligor| self.defaulted.push(Entry(obligor, 0, 0)));
        while self.defaulted.forget(|_| capacity).is_some() {}
    }

    pub fn lengths(&self) -> [usize; 2] {
        [self.ids.order.len(), self.defaulted.order.len()]
    }

    /// The new ids and obligors since the last call. None are recorded before the first.
    pub fn take_unsaved(&mut self) -> [Vec<Entry>; 2] {
        [&mut self.ids, &mut self.defaulted]
            .map(|recent| recent.unsaved.replace(Vec::new()).unwrap_or_default())
    }
}

impl Recent {
    fn push(&mut self, entry: Entry) {
        self.order.push_back((entry.0, entry.2));
        self.contents.insert(entry.0, entry.1);
        self.unsaved.iter_mut().for_each(|unsaved| unsaved.push(entry));
    }

    /// Drops the oldest entry, and gives its time, if there are more entries than that time allows.
    fn forget(&mut self, capacity: impl Fn(i64) -> usize) -> Option<i64> {
        let length = self.order.len();
        let (key, time) = self.order.pop_front_if(|oldest| length > capacity(oldest.1))?;
        // A table that is over half full doubles at some time while its entries turn over. This makes that time now.
        if !std::mem::replace(&mut self.full, true) {
            self.contents.reserve(length + 2);
        }
        self.contents.remove(&key);
        Some(time)
    }
}

fn key(name: &str) -> Key {
    let hash = xxh3_128(name.as_bytes());
    [hash as u64, (hash >> 64) as u64]
}
