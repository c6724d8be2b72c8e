//! Remembers ids and defaulted obligors, so that nothing is counted twice.

use std::collections::{HashMap, VecDeque};

use xxhash_rust::xxh3::{xxh3_64, xxh3_128};

use super::{Action, Event, Fault, Rejection};
use crate::text::quoted;

/// How many ids, and how many defaulted obligors, each portfolio remembers.
const CAPACITY: usize = 1_000_000;

/// A 128-bit hash. Two words pack more tightly than a `u128`.
type Key = [u64; 2];

#[derive(Debug, Default)]
pub struct Memory {
    ids: Recent,
    defaulted: Recent,
}

/// What to remember of an event, once it has been accepted.
#[derive(Debug)]
pub struct Novelty {
    id: Key,
    content: u64,
    obligor: Option<Key>,
}

#[derive(Debug, Default)]
struct Recent {
    contents: HashMap<Key, u64>,
    order: VecDeque<Key>,
}

impl Memory {
    /// `None` if this very event has been applied before.
    pub fn recall(&self, event: &Event) -> Result<Option<Novelty>, Rejection> {
        // The decoded event is hashed, not its bytes, so that spacing, key order and unknown fields do not matter.
        let canonical =
            serde_json::to_vec(event).map_err(|error| Fault::Invalid.because(error.to_string()))?;
        let (id, content) = (key(&event.id), xxh3_64(&canonical));
        match (self.ids.contents.get(&id), &event.action) {
            (Some(known), _) if *known == content => Ok(None),
            (Some(_), _) => Err(Fault::ConflictingId
                .because(format!("id {} was already used for a different event", quoted(&event.id)))),
            (None, Action::Default { obligor: Some(name), .. })
                if self.defaulted.contents.contains_key(&key(name)) =>
            {
                Err(Fault::AlreadyDefaulted
                    .because(format!("obligor {} has already defaulted", quoted(name))))
            }
            (None, Action::Default { obligor, .. }) => {
                Ok(Some(Novelty { id, content, obligor: obligor.as_deref().map(key) }))
            }
            (None, _) => Ok(Some(Novelty { id, content, obligor: None })),
        }
    }

    pub fn keep(&mut self, novelty: Novelty) {
        self.ids.push(novelty.id, novelty.content);
        if let Some(obligor) = novelty.obligor {
            self.defaulted.push(obligor, 0);
        }
    }
}

impl Recent {
    fn push(&mut self, key: Key, content: u64) {
        if self.order.len() == CAPACITY
            && let Some(oldest) = self.order.pop_front()
        {
            self.contents.remove(&oldest);
        }
        self.order.push_back(key);
        self.contents.insert(key, content);
    }
}

fn key(name: &str) -> Key {
    let hash = xxh3_128(name.as_bytes());
    [hash as u64, (hash >> 64) as u64]
}
