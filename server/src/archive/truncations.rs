//! Keeps the truncations in the bucket, for a cluster that has nothing else.
//!
//! `truncations/<digest>` is a whole set. A set is deleted only by a store that has
//! written one which includes it, so races lose nothing.

use std::io;
use std::sync::Arc;

use anyhow::Context;
use object_store::path::Path as Key;

use super::Archive;
use super::bucket::Piece;
use crate::truncation::{Digest, Markers};

const FOLDER: &str = "truncations";
/// Above the largest set.
const MAX_BYTES: u64 = 16 << 20;

impl Archive {
    pub(super) fn share_truncations(&self) -> anyhow::Result<()> {
        let truncations = &self.store.environment.truncations;
        let mut found = Vec::new();
        for object in self.bucket.list(FOLDER)? {
            let Some(digest) =
                object.location.filename().and_then(|name| name.parse::<Digest>().ok())
            else {
                continue;
            };
            let piece =
                Piece { key: Arc::new(object.location), range: 0..object.size.min(MAX_BYTES) };
            if digest != truncations.markers().digest() {
                let bytes = match self.bucket.read(std::slice::from_ref(&piece)) {
                    // Another store has just replaced it, with a set that the next round reads.
                    Err(error)
                        if error.kind() == io::ErrorKind::NotFound && self.listing().is_known =>
                    {
                        continue;
                    }
                    read => read?.concat(),
                };
                let markers = Markers::from_bytes(&bytes).with_context(|| {
                    format!("cannot read {}; restore it or delete it", piece.key)
                })?;
                // They apply even if the disk is too full for them, and the bucket has them.
                let _ = truncations.learn(&markers);
            }
            found.push(piece.key);
        }
        let markers = truncations.markers();
        let key = Key::from(format!("{FOLDER}/{}", markers.digest()));
        if markers.digest() != Digest::default() && !found.iter().any(|other| **other == key) {
            self.bucket.put(&key, markers.to_bytes())?;
        }
        Ok(found
            .iter()
            .filter(|other| ***other != key)
            .try_for_each(|other| self.bucket.delete(other))?)
    }
}
