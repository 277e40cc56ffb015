//! The latest listing of the bucket. The listing is also saved on disk, so that a restarted store
//! need not read the trailers again, and knows during an outage which searches need the bucket.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use oklog_common::codec::{Malformed, Put, Reader};
use oklog_common::file_format::FileFormat;
use oklog_common::time::UnixMillis;
use oklog_segment::Trailer;
use parking_lot::Mutex;

use super::file::ArchivedFile;
use super::name::{ObjectName, sentinel_key};
use super::{Archive, name};
use crate::base::problem::Problem;
use crate::base::visibility::TombstoneDigest;
use crate::state::store::{RemoteFile, StoredSegment};

const FORMAT: FileFormat = FileFormat { magic: *b"OKLA", version: 1 };
const NAME: &str = "ARCHIVE";
const TRAILERS_AT_ONCE: usize = 32;

#[derive(Debug)]
pub(super) struct Object {
    pub name: ObjectName,
    /// When the object was written, by the bucket's clock.
    pub written_at: UnixMillis,
    /// The object as a segment, whose `added_at` is when this store first saw the object.
    pub segment: Arc<StoredSegment>,
    /// The uptime at which this store found the object to be obsolete.
    pub obsolete_at: Mutex<Option<Duration>>,
}

#[derive(Debug, Default)]
pub(super) struct BucketListing {
    /// The objects, sorted by name.
    pub objects: Vec<Arc<Object>>,
    /// Why some objects are left out.
    pub problems: Vec<Problem>,
    pub is_known: bool,
    /// Whether the listing was read from the bucket, and not loaded from the disk.
    pub is_fresh: bool,
    /// Set when the bucket was later found without any of these objects, as when it is unmounted.
    /// Reads may then have wrongly marked objects as damaged.
    was_away: AtomicBool,
    /// When the latest object that was ever seen was written.
    pub written_by: UnixMillis,
}

struct ObjectEntry {
    name: ObjectName,
    size: u64,
    written_at: UnixMillis,
}

impl BucketListing {
    /// Returns the objects that no later generation has replaced.
    pub(super) fn current(&self) -> impl Iterator<Item = &Arc<Object>> {
        self.objects.chunk_by(|a, b| a.name.origin == b.name.origin).filter_map(<[_]>::last)
    }

    pub(super) fn replaced(&self) -> impl Iterator<Item = &Arc<Object>> {
        self.objects
            .windows(2)
            .filter(|pair| pair[0].name.origin == pair[1].name.origin)
            .map(|pair| &pair[0])
    }
}

impl Archive {
    fn file(&self, entry: &ObjectEntry) -> ArchivedFile {
        ArchivedFile {
            bucket: Arc::clone(&self.bucket),
            key: Arc::new(entry.name.key()),
            size: entry.size,
        }
    }

    fn object(&self, entry: &ObjectEntry, trailer: Trailer) -> Arc<Object> {
        let segment =
            Arc::new(StoredSegment::in_archive(Box::new(self.file(entry)), trailer, &self.store));
        Arc::new(Object {
            name: entry.name,
            written_at: entry.written_at,
            segment,
            obsolete_at: Mutex::default(),
        })
    }

    pub(super) fn refresh(&self) -> anyhow::Result<()> {
        let before = self.listing();
        let known: BTreeMap<_, _> =
            before.objects.iter().map(|object| (object.name, object)).collect();
        let mut listing = BucketListing {
            is_known: true,
            is_fresh: true,
            written_by: before.written_by,
            ..BucketListing::default()
        };
        let (mut news, found) = (Vec::new(), self.bucket.list(name::FOLDER)?);
        let is_marked = found.iter().map(|meta| &meta.location).any(|key| *key == sentinel_key());
        for meta in found {
            let Some(name) = ObjectName::of(&meta.location) else { continue };
            let written_at = UnixMillis::new(meta.last_modified.timestamp_millis().max(0) as u64);
            listing.written_by = listing.written_by.max(written_at);
            match known.get(&name).filter(|object| object.segment.size == meta.size) {
                Some(object) if before.was_away.load(Relaxed) && object.segment.is_damaged() => {
                    let entry = ObjectEntry { name, size: meta.size, written_at };
                    listing.objects.push(self.object(&entry, object.segment.trailer));
                }
                Some(object) => listing.objects.push(Arc::clone(object)),
                None => news.push(ObjectEntry { name, size: meta.size, written_at }),
            }
        }
        let old_objects = listing.objects.len();
        if !is_marked {
            self.check_without_sentinel(&before, old_objects)
                .inspect_err(|_| before.was_away.store(true, Relaxed))?;
        }
        for entries in news.chunks(TRAILERS_AT_ONCE) {
            self.add_new(entries, &mut listing)?;
        }
        // A new object may have an earlier copy of a batch that an old one holds.
        let (old, new) = listing.objects.split_at(old_objects);
        for old in old.iter().map(|old| &old.segment) {
            if new.iter().any(|new| new.segment.trailer.sealed.overlaps(old.trailer.sealed)) {
                old.is_deduplicated.store(false, Relaxed);
            }
        }
        let has_changed = !before.is_known || !new.is_empty() || old.len() != before.objects.len();
        listing.objects.sort_by_key(|object| object.name);
        self.advance_horizon_past_missing(&before, &listing)?;
        let needs_marker = !is_marked && !listing.objects.is_empty();
        self.set_listing(listing);
        if has_changed {
            self.save_listing();
        }
        if needs_marker {
            self.bucket.put(&sentinel_key(), Vec::new())?;
        }
        Ok(())
    }

    fn add_new(&self, entries: &[ObjectEntry], listing: &mut BucketListing) -> anyhow::Result<()> {
        let piece = |entry: &ObjectEntry| {
            self.file(entry).piece(entry.size.saturating_sub(Trailer::LEN)..entry.size)
        };
        let mut trailers =
            self.bucket.read(&entries.iter().filter_map(piece).collect::<Vec<_>>())?.into_iter();
        for entry in entries {
            match Trailer::decode(&piece(entry).and_then(|_| trailers.next()).unwrap_or_default()) {
                Ok(trailer) => listing.objects.push(self.object(entry, trailer)),
                Err(error) => listing.problems.push(Problem::UnreadableObject {
                    url: self.file(entry).url(),
                    cause: error.to_string(),
                }),
            }
        }
        Ok(())
    }

    fn set_listing(&self, listing: BucketListing) {
        let metrics = &self.store.environment.metrics;
        metrics.archive_objects.set(listing.objects.len() as i64);
        metrics
            .archive_bytes
            .set(listing.objects.iter().map(|object| object.segment.size as i64).sum());
        *self.listing.lock() = Arc::new(listing);
    }

    pub(super) fn save_listing(&self) {
        let (listing, mut payload) = (self.listing(), Vec::new());
        payload.put_blob(self.bucket.url.as_bytes());
        payload.put_time(listing.written_by);
        payload.put_len(listing.objects.len());
        for Object { name, written_at, segment, .. } in
            listing.objects.iter().map(|object| &**object)
        {
            payload.put_blob(name.key().as_ref().as_bytes());
            payload.put_u64(segment.size);
            payload.put_time(*written_at);
            payload.put_u8(segment.is_deduplicated.load(Relaxed).into());
            payload.put_u64(segment.clean_as_of().0);
            payload.put_blob(&segment.trailer.encode());
        }
        let path = self.store.settings.path.join(NAME);
        if let Err(error) = FORMAT.write_state(&*self.store.environment.disk, &path, &payload) {
            tracing::warn!("cannot save {}: {error}", path.display());
        }
    }

    /// Loads the listing that was saved on disk. The file is only a cache, so it is ignored if it
    /// is unreadable or belongs to another bucket.
    pub(super) fn recall_listing(&self) {
        let read_object = |reader: &mut Reader<'_>| {
            let name = ObjectName::of(&reader.text()?.into())
                .ok_or(Malformed("a name is not an object's"))?;
            let (entry, is_deduplicated) = (
                ObjectEntry { name, size: reader.u64()?, written_at: reader.time()? },
                reader.u8()? != 0,
            );
            let clean_as_of = TombstoneDigest(reader.u64()?);
            let object = self.object(
                &entry,
                Trailer::decode(reader.blob()?)
                    .map_err(|_| Malformed("a trailer cannot be read"))?,
            );
            object.segment.is_deduplicated.store(is_deduplicated, Relaxed);
            object.segment.set_clean_as_of(clean_as_of);
            Ok(object)
        };
        let decode = |reader: &mut Reader<'_>| {
            let (is_known, written_by) = (reader.text()? == self.bucket.url, reader.time()?);
            Ok(BucketListing {
                is_known,
                written_by,
                objects: reader.list(read_object)?,
                ..BucketListing::default()
            })
        };
        let saved = FORMAT.read_state(
            &*self.store.environment.disk,
            &self.store.settings.path.join(NAME),
            decode,
        );
        saved
            .into_iter()
            .filter(|listing| listing.is_known)
            .for_each(|listing| self.set_listing(listing));
    }
}
