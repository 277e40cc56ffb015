//! Keeps the tombstones in the bucket, so that they also apply in a cluster that has only the
//! bucket to start from.
//!
//! Each object `truncations/<digest>` is a complete set of tombstones. A store deletes a set only
//! once a superset of it is in the bucket, so races lose nothing.

use std::io;
use std::sync::Arc;

use anyhow::Context;
use object_store::path::Path as Key;

use super::Archive;
use super::bucket::ObjectRange;
use crate::base::visibility::{TombstoneDigest, Tombstones};

const FOLDER: &str = "truncations";
/// The most that is read of one object, which is above the size of the largest set.
const MAX_BYTES: u64 = 16 << 20;

impl Archive {
    pub(super) fn sync_tombstones(&self) -> anyhow::Result<()> {
        let known = &self.store.environment.tombstones;
        let mut found = Vec::new();
        for object in self.bucket.list(FOLDER)? {
            let Some(digest) =
                object.location.filename().and_then(|name| name.parse::<TombstoneDigest>().ok())
            else {
                continue;
            };
            let piece = ObjectRange {
                key: Arc::new(object.location),
                range: 0..object.size.min(MAX_BYTES),
            };
            if digest != known.current().digest() {
                let bytes = match self.bucket.read(std::slice::from_ref(&piece)) {
                    // Another store has just replaced this set, and the next poll reads the
                    // replacement.
                    Err(error)
                        if error.kind() == io::ErrorKind::NotFound && self.listing().is_known =>
                    {
                        continue;
                    }
                    read => read?.concat(),
                };
                let tombstones = Tombstones::from_bytes(&bytes).with_context(|| {
                    format!("cannot read {}; restore it or delete it", piece.key)
                })?;
                // A failure to save is ignored: the tombstones apply even if the disk is too full
                // for them, and the bucket still has them.
                let _ = known.learn(&tombstones);
            }
            found.push(piece.key);
        }
        let tombstones = known.current();
        let key = Key::from(format!("{FOLDER}/{}", tombstones.digest()));
        if tombstones.digest() != TombstoneDigest::default()
            && !found.iter().any(|other| **other == key)
        {
            self.bucket.put(&key, tombstones.to_bytes())?;
        }
        Ok(found
            .iter()
            .filter(|other| ***other != key)
            .try_for_each(|other| self.bucket.delete(other))?)
    }
}
