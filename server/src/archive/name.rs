//! An object's name: `segments/<origin>-<uploader>-<generation>-<nonce>.seg`.
//!
//! It says all that the segment itself does not, so an upload is one atomic write.

use object_store::path::Path as Key;
use oklog_common::id::{NodeId, RecordId};
use oklog_common::time::UnixMillis;

pub(super) const FOLDER: &str = "segments";

/// Of the objects with one origin, the greatest stands for them all.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct ObjectName {
    /// Names the first upload; its time is the first arrival. Of two copies of a
    /// batch with the same arrival, the one of lower origin is kept.
    pub origin: RecordId,
    /// The store that had these records on its own disk.
    pub uploader: NodeId,
    /// How often it was rewritten in the bucket.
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

    /// `None` for what is not oklog's.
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

    /// What stores draw lots on, to share the objects out. These bits are random.
    pub(super) fn lot(self) -> u64 {
        self.origin.to_bits() as u64
    }
}
