//! Moves whole files between nodes, a chunk at a time.

use std::io;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, ensure};
use bytes::Bytes;
use futures_util::{Stream, StreamExt};
use oklog_common::disk::DiskFile;
use oklog_common::id::RecordId;
use reqwest::Method;
use tokio::task::{block_in_place, spawn_blocking};

use super::{SEGMENT_EXTENSION, Store, StoredSegment};
use crate::cluster::{Member, Peers};
use crate::inspect::is_whole;
use crate::legacy_metrics::Direction;
use crate::node::Node;

const CHUNK_BYTES: u64 = 512 << 10;
const SILENCE_TIMEOUT: Duration = Duration::from_secs(10);
/// A copy that is slower than this counts as failed, after a start-up allowance.
const SLOWEST_BYTES_PER_SECOND: u64 = 2 << 20;

/// The first `size` bytes of the file.
pub(crate) fn file_chunks(
    file: Box<dyn DiskFile>,
    size: u64,
) -> impl Stream<Item = io::Result<Bytes>> + Send + 'static {
    let file: Arc<dyn DiskFile> = file.into();
    futures_util::stream::iter((0..size).step_by(CHUNK_BYTES as usize)).then(move |offset| {
        let (file, len) = (Arc::clone(&file), CHUNK_BYTES.min(size - offset) as usize);
        async move { spawn_blocking(move || file.read_vec_at(offset, len).map(Bytes::from)).await? }
    })
}

/// A segment on its way to another store.
pub(crate) struct Parcel {
    pub name: RecordId,
    pub file: Box<dyn DiskFile>,
}

impl Parcel {
    /// The copy keeps the segment's name, so that a repeated send adds nothing.
    pub(crate) fn of(segment: &StoredSegment) -> anyhow::Result<Self> {
        let name = segment.name().context("it was renamed by hand; give it its old name")?;
        Ok(Self { name, file: segment.open_file()? })
    }
}

/// Returns the bytes sent, once `to` has synced the segment, which is to have `copies` copies in all.
pub(crate) async fn send(
    node: &Node,
    Parcel { name, file }: Parcel,
    to: &Member,
    copies: usize,
) -> anyhow::Result<u64> {
    let size = file.size()?;
    let body = reqwest::Body::wrap_stream(file_chunks(file, size));
    let target = format!("/store/replicate?name={name}&copies={copies}&{}", to.addressee());
    let request = node.cluster.peers.request(Method::POST, to.facts.api, &target).body(body);
    let patience = SILENCE_TIMEOUT + Duration::from_secs(size / SLOWEST_BYTES_PER_SECOND);
    Peers::send(request, patience).await?;
    node.environment.metrics.legacy.note_copy(&Direction::OUT, size);
    Ok(size)
}

impl Store {
    /// On failure no file is left.
    pub(super) async fn receive_file<E: std::error::Error + Send + Sync + 'static>(
        &self,
        path: &Path,
        chunks: impl Stream<Item = Result<Bytes, E>>,
    ) -> anyhow::Result<()> {
        let (disk, note_failure) =
            (&self.environment.disk, |error: &_| self.note_write(Some(error)));
        let file: Arc<dyn DiskFile> = disk.create(path).inspect_err(note_failure)?.into();
        let write_all = async {
            let (mut chunks, mut offset) = (std::pin::pin!(chunks), 0);
            while let Some(chunk) = tokio::time::timeout(SILENCE_TIMEOUT, chunks.next())
                .await
                .context("the sender fell silent")?
            {
                let (chunk, file) = (chunk?, Arc::clone(&file));
                let write =
                    move || file.write_all_at(&chunk, offset).map(|()| offset + chunk.len() as u64);
                offset = spawn_blocking(write).await?.inspect_err(note_failure)?;
            }
            anyhow::Ok(())
        };
        write_all.await.inspect_err(|_| drop(disk.remove(path)))
    }

    /// Keeps a segment from another store, once every checksum holds. It replaces a damaged one of that name.
    pub(crate) async fn receive<E: std::error::Error + Send + Sync + 'static>(
        self: &Arc<Self>,
        name: RecordId,
        chunks: impl Stream<Item = Result<Bytes, E>>,
    ) -> anyhow::Result<()> {
        let making_room = Arc::clone(self);
        spawn_blocking(move || making_room.make_room()).await?;
        let draft = self.draft(name.time());
        self.receive_file(&draft.path, chunks).await?;
        block_in_place(|| {
            let disk = &self.environment.disk;
            ensure!(is_whole(disk.open(&draft.path)?)?, "the copy is damaged");
            // A sender that missed the answer tries again, and compaction may be at work on the first copy.
            if !self
                .snapshot()
                .segments
                .iter()
                .any(|held| held.name() == Some(name) && !held.is_damaged())
            {
                let synced = disk.open(&draft.path).and_then(|file| file.sync());
                let kept =
                    synced.and_then(|()| draft.keep_as(self.path_of(name, SEGMENT_EXTENSION)));
                self.note_write(kept.as_ref().err());
                let kept = Arc::new(kept?);
                self.environment.metrics.legacy.note_copy(&Direction::IN, kept.size);
                self.add(&kept);
                self.raise_mark();
            }
            Ok(())
        })
    }
}
