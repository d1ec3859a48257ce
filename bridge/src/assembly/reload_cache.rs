//! What is costly to make, and so is kept from one reading of the file to the next.

use std::collections::HashMap;
use std::hash::Hash;

/// Values by all that they were made from. One that a reading does not ask for is let go.
pub struct ReloadCache<K, V> {
    old: HashMap<K, V>,
    current: HashMap<K, V>,
}

impl<K, V> Default for ReloadCache<K, V> {
    fn default() -> Self {
        Self { old: HashMap::new(), current: HashMap::new() }
    }
}

impl<K: Clone + Eq + Hash, V: Clone> ReloadCache<K, V> {
    /// For a new reading, which may yet fail and so changes nothing here.
    pub fn successor(&self) -> Self {
        Self { old: self.current.clone(), current: HashMap::new() }
    }

    /// Ends a reading.
    pub fn settled(self) -> Self {
        Self { current: self.current, ..Self::default() }
    }

    pub fn get(&self, key: &K) -> Option<V> {
        self.current.get(key).or(self.old.get(key)).cloned()
    }

    /// Any entry of the last reading that meets a condition.
    pub fn find_old(&self, wanted: impl Fn(&K, &V) -> bool) -> Option<(K, V)> {
        self.old.iter().find(|(key, value)| wanted(key, value)).map(|(key, value)| (key.clone(), value.clone()))
    }

    pub fn keep(&mut self, key: K, value: V) -> V {
        self.current.insert(key, value.clone());
        value
    }
}
