//! Lets portfolios with the same model share what is computed from it, for as long as one of them holds on to it.

use std::collections::BTreeMap;
use std::fmt::Debug;
use std::sync::{Arc, Mutex, PoisonError, Weak};

use xxhash_rust::xxh3::xxh3_128;

/// The values by the `fingerprint` of all that they depend on, and how many were alive at the last count.
pub struct Shared<T>(Mutex<(BTreeMap<u128, Weak<T>>, usize)>);

/// Floats are printed in full, so only equal values have the same one.
pub fn fingerprint(value: &impl Debug) -> u128 {
    xxh3_128(format!("{value:?}").as_bytes())
}

impl<T> Shared<T> {
    pub const fn new() -> Self {
        Self(Mutex::new((BTreeMap::new(), 0)))
    }

    /// No lock is held during `make`. Two threads may both run it, and get equal values.
    pub fn get(&self, key: u128, make: impl FnOnce() -> T) -> Arc<T> {
        let lock = || self.0.lock().unwrap_or_else(PoisonError::into_inner);
        let known = lock().0.get(&key).and_then(Weak::upgrade);
        known.unwrap_or_else(|| {
            let value = Arc::new(make());
            let (values, alive) = &mut *lock();
            values.insert(key, Arc::downgrade(&value));
            if values.len() > 2 * *alive + 64 {
                values.retain(|_, value| value.strong_count() > 0);
                *alive = values.len();
            }
            value
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_value_is_shared_while_it_is_held_and_then_forgotten() {
        let shared = Shared::new();
        let held = shared.get(1, || "first");
        assert_eq!((*shared.get(1, || "second"), *shared.get(2, || "other")), ("first", "other"));
        drop(held);
        assert_eq!(*shared.get(1, || "third"), "third");
        (0..10_000).for_each(|key| drop(shared.get(key, || "brief")));
        assert!(shared.0.lock().unwrap().0.len() < 100);
    }
}
