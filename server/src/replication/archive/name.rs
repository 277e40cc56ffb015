//! An object's name: `segments/<origin>-<uploader>-<generation>-<nonce>.seg`.
//!
//! The name holds all the metadata that the segment itself lacks, so an upload is one atomic write.

use object_store::path::Path as Key;
use oklog_common::id::{NodeId, RecordId};
use oklog_common::time::UnixMillis;

pub(super) const FOLDER: &str = "segments";

/// The name of an object. Among the objects with one origin, the one with the greatest name
/// replaces the others.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct ObjectName {
    /// The ID of the first upload, which its rewrites keep. The ID's time is that upload's first
    /// arrival. Of two copies of a batch with the same arrival, the one with the lower origin is
    /// kept.
    pub origin: RecordId,
    /// The store that had these records on its own disk.
    pub uploader: NodeId,
    /// How many times the object has been rewritten in the bucket.
    generation: u32,
    /// Tells apart two rewrites that raced.
    nonce: u32,
}

impl ObjectName {
    pub(super) fn new(first_arrival: UnixMillis, uploader: NodeId) -> Self {
        Self { origin: RecordId::unique_at(first_arrival), uploader, generation: 0, nonce: 0 }
    }

    pub(super) fn successor(self) -> Self {
        Self {
            generation: self.generation.saturating_add(1),
            nonce: NodeId::random().to_bits() as u32,
            ..self
        }
    }

    pub(super) fn key(self) -> Key {
        let Self { origin, uploader, generation, nonce } = self;
        Key::from(format!("{FOLDER}/{origin}-{uploader}-{generation}-{nonce:08x}.seg"))
    }

    /// Parses a key. Returns `None` if the key is not the name of an oklog segment.
    pub(super) fn of(key: &Key) -> Option<Self> {
        let mut parts = key.filename()?.strip_suffix(".seg")?.split('-');
        let name = Self {
            origin: parts.next()?.parse().ok()?,
            uploader: parts.next()?.parse().ok()?,
            generation: parts.next()?.parse().ok()?,
            nonce: u32::from_str_radix(parts.next()?, 16).ok()?,
        };
        (name.key() == *key).then_some(name)
    }

    /// Returns the key for the rendezvous hashing that divides objects among the stores. These bits
    /// of the origin are random.
    pub(super) fn rendezvous_key(self) -> u64 {
        self.origin.to_bits() as u64
    }
}

/// Returns the key of an empty object that is never deleted. Its presence tells an archive whose
/// objects have all expired from the empty mount point of an unmounted file system.
pub(super) fn sentinel_key() -> Key {
    Key::from(format!("{FOLDER}/MARKER"))
}
