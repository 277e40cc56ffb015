//! Finds the label of a stream that has the most distinct values, in bounded memory.
//!
//! Each label has a k-minimum-values sketch: the smallest hashes of its values. The more distinct
//! values a label has had, the smaller the largest of those hashes is.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::hash::BuildHasher;

use oklog_common::source::Source;

/// The size of a sketch. It estimates a count to within about an eighth.
const SKETCH_HASHES: usize = 64;
/// The most label keys that are tracked per stream. The keys themselves may contain IDs.
const MAX_KEYS: usize = 64;

/// For each label key, the smallest hashes of its values, in rising order.
#[derive(Clone, Debug, Default)]
pub(super) struct LabelCardinality(BTreeMap<String, Vec<u64>>);

impl LabelCardinality {
    pub(super) fn add(&mut self, source: &Source, hasher: &impl BuildHasher) {
        for (key, value) in source.labels() {
            if !self.0.contains_key(key) && self.0.len() < MAX_KEYS {
                self.0.insert(key.clone(), Vec::new());
            }
            let hash = hasher.hash_one(value);
            if let Some(hashes) = self.0.get_mut(key)
                && let Err(place @ ..SKETCH_HASHES) = hashes.binary_search(&hash)
            {
                hashes.truncate(SKETCH_HASHES - 1);
                hashes.insert(place, hash);
            }
        }
    }

    /// Returns the key with the most distinct values, or `None` if no label has had more than one.
    pub(super) fn most_varied(&self) -> Option<&str> {
        let varied = self.0.iter().filter(|(_, hashes)| hashes.len() > 1);
        let most = varied.max_by_key(|(_, hashes)| (hashes.len(), Reverse(hashes.last())));
        most.map(|(key, _)| key.as_str())
    }
}
