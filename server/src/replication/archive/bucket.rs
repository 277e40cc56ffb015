//! The requests to the bucket. All of them block, and end when the server stops.

use std::collections::HashSet;
use std::io;
use std::ops::Range;
use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use futures_util::future::try_join_all;
use futures_util::{StreamExt, TryStreamExt};
use object_store::path::Path as Key;
use object_store::{MultipartUpload, ObjectMeta, ObjectStore, ObjectStoreExt};
use oklog_common::disk::DiskFile;
use parking_lot::Mutex;
use quick_cache::Weighter;
use quick_cache::sync::Cache;
use tokio::runtime::Handle;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use crate::base::metrics::Metrics;
use crate::base::settings::ArchiveSettings;

/// The size of one part of an upload, which is above the minimum that S3 accepts.
const PART_BYTES: u64 = 8 << 20;
const READ_TIMEOUT: Duration = Duration::from_secs(15);
const LIST_TIMEOUT: Duration = Duration::from_secs(30);
/// After a failed read, further reads fail at once for this long, so that a search does not wait
/// for each of them to time out.
const OUTAGE: Duration = Duration::from_secs(1);

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(super) struct ObjectRange {
    pub key: Arc<Key>,
    pub range: Range<u64>,
}

#[derive(Clone, Debug)]
struct BySize;

impl Weighter<ObjectRange, Bytes> for BySize {
    fn weight(&self, _: &ObjectRange, bytes: &Bytes) -> u64 {
        128 + bytes.len() as u64
    }
}

#[derive(Debug)]
struct Failure {
    at: Instant,
    reason: String,
}

#[derive(Debug)]
pub(super) struct Bucket {
    pub url: String,
    objects: Arc<dyn ObjectStore>,
    runtime: Handle,
    stop: CancellationToken,
    /// The requests under way. They run on threads outside the runtime, and use its timers.
    pub requests: TaskTracker,
    /// Byte ranges that were read. Caching works because objects never change, and a search asks
    /// for the same ranges each time.
    cache: Cache<ObjectRange, Bytes, BySize>,
    failure: Mutex<Option<Failure>>,
    metrics: Arc<Metrics>,
}

impl Bucket {
    pub(super) fn new(
        objects: Arc<dyn ObjectStore>,
        settings: &ArchiveSettings,
        metrics: &Arc<Metrics>,
        stop: CancellationToken,
    ) -> Self {
        Self {
            url: settings.url.trim_end_matches('/').to_owned(),
            objects,
            runtime: Handle::current(),
            stop,
            requests: TaskTracker::new(),
            cache: Cache::with_weighter(4096, settings.cache_bytes, BySize),
            failure: Mutex::default(),
            metrics: Arc::clone(metrics),
        }
    }

    fn wait<T>(&self, request: impl Future<Output = io::Result<T>>) -> io::Result<T> {
        let _under_way = self.requests.token();
        let run = || self.runtime.block_on(self.stop.run_until_cancelled(request));
        let done = (!self.stop.is_cancelled()).then(run).flatten();
        done.unwrap_or_else(|| Err(io::Error::other("the server is stopping")))
    }

    pub(super) fn list(&self, folder: &str) -> io::Result<Vec<ObjectMeta>> {
        self.wait(async {
            let (mut entries, mut found) =
                (self.objects.list(Some(&Key::from(folder))), Vec::new());
            while let Some(entry) = within(LIST_TIMEOUT, entries.try_next()).await? {
                found.push(entry);
            }
            self.forget_all_but(&found, &Key::from(folder));
            Ok(found)
        })
    }

    /// Evicts the cached ranges of the objects in `folder` that are not `listed`. Otherwise the
    /// ranges of a deleted object would stay in memory until the cache is full.
    fn forget_all_but(&self, listed: &[ObjectMeta], folder: &Key) {
        let listed: HashSet<_> = listed.iter().map(|object| &object.location).collect();
        self.cache
            .retain(|piece, _| listed.contains(&*piece.key) || !piece.key.prefix_matches(folder));
    }

    /// Returns the bytes of each piece. Pieces that are not in the cache are fetched concurrently.
    pub(super) fn read(&self, pieces: &[ObjectRange]) -> io::Result<Vec<Bytes>> {
        self.wait(try_join_all(
            pieces.iter().map(|piece| self.cache.get_or_insert_async(piece, self.fetch(piece))),
        ))
    }

    async fn fetch(&self, ObjectRange { key, range }: &ObjectRange) -> io::Result<Bytes> {
        if let Some(failure) =
            self.failure.lock().as_ref().filter(|failure| failure.at.elapsed() < OUTAGE)
        {
            return Err(io::Error::other(failure.reason.clone()));
        }
        let fetched = within(READ_TIMEOUT, self.objects.get_range(key, range.clone())).await;
        self.metrics.archive_reads.inc();
        match &fetched {
            Ok(bytes) => _ = self.metrics.archive_read_bytes.inc_by(bytes.len() as u64),
            Err(error) if error.kind() == io::ErrorKind::NotFound => {}
            Err(error) => {
                *self.failure.lock() =
                    Some(Failure { at: Instant::now(), reason: error.to_string() })
            }
        }
        // Copy the bytes, so that the cache does not keep the HTTP client's larger buffer alive.
        fetched.map(|bytes| Bytes::copy_from_slice(&bytes))
    }

    pub(super) fn download(&self, key: &Key, to: &dyn DiskFile) -> io::Result<()> {
        self.wait(async {
            let (mut chunks, mut offset) =
                (self.objects.get(key).await.map_err(explain)?.into_stream(), 0);
            while let Some(chunk) = chunks.next().await.transpose().map_err(explain)? {
                to.write_all_at(&chunk, offset)?;
                offset += chunk.len() as u64;
            }
            self.metrics.archive_read_bytes.inc_by(offset);
            Ok(())
        })
    }

    /// Uploads `file` atomically: the object appears whole, or not at all.
    pub(super) fn upload(&self, key: &Key, file: &dyn DiskFile) -> io::Result<()> {
        let size = file.size()?;
        if size <= PART_BYTES {
            self.put(key, file.read_vec_at(0, size as usize)?)?;
        } else {
            let mut upload =
                self.wait(async { self.objects.put_multipart(key).await.map_err(explain) })?;
            // If the abort fails too, the parts are left to the bucket's lifecycle rule.
            self.wait(upload_parts(&mut *upload, file, size))
                .inspect_err(|_| _ = self.wait(within(READ_TIMEOUT, upload.abort())))?;
        }
        self.metrics.archive_uploaded_bytes.inc_by(size);
        Ok(())
    }

    pub(super) fn put(&self, key: &Key, bytes: Vec<u8>) -> io::Result<()> {
        self.wait(async { self.objects.put(key, bytes.into()).await.map(drop).map_err(explain) })
    }

    pub(super) fn delete(&self, key: &Key) -> io::Result<()> {
        match self.wait(within(READ_TIMEOUT, self.objects.delete(key))) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(()),
            deleted => deleted,
        }
    }
}

async fn upload_parts(
    upload: &mut dyn MultipartUpload,
    file: &dyn DiskFile,
    size: u64,
) -> io::Result<()> {
    for offset in (0..size).step_by(PART_BYTES as usize) {
        let part = file.read_vec_at(offset, PART_BYTES.min(size - offset) as usize)?;
        upload.put_part(part.into()).await.map_err(explain)?;
    }
    upload.complete().await.map(drop).map_err(explain)
}

async fn within<T>(
    limit: Duration,
    request: impl Future<Output = object_store::Result<T>>,
) -> io::Result<T> {
    let answer = tokio::time::timeout(limit, request).await;
    answer.map_err(|_| io::Error::other("the bucket does not answer"))?.map_err(explain)
}

/// Converts an error, keeping only its root cause. The library's own message includes the request's
/// URL, which may contain a token.
fn explain(error: object_store::Error) -> io::Error {
    let is_missing = matches!(error, object_store::Error::NotFound { .. });
    let kind = if is_missing { io::ErrorKind::NotFound } else { io::ErrorKind::Other };
    let cause: String =
        anyhow::Error::new(error).root_cause().to_string().chars().take(400).collect();
    io::Error::new(kind, cause.split_whitespace().collect::<Vec<_>>().join(" "))
}
