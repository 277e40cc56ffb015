//! Receives ingest segments and store segments as streams of chunks, and writes them to disk.

use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, ensure};
use bytes::Bytes;
use futures_util::{Stream, StreamExt};
use oklog_common::disk::DiskFile;
use oklog_common::id::RecordId;
use oklog_segment::is_whole;
use tokio::task::{block_in_place, spawn_blocking};

use super::{SCRATCH_EXTENSION, SEGMENT_EXTENSION, Store};
use crate::base::metrics::CopyDirection;
use crate::state::ingest::{IngestSegment, IngestView, SegmentId};

const SILENCE_TIMEOUT: Duration = Duration::from_secs(10);

impl Store {
    /// Receives a copy of another node's ingest segment. Returns `None` if no batch in it is
    /// intact.
    pub(crate) async fn receive_ingest_segment<E: std::error::Error + Send + Sync + 'static>(
        &self,
        id: SegmentId,
        chunks: impl Stream<Item = Result<Bytes, E>>,
    ) -> anyhow::Result<Option<IngestView>> {
        let environment = self.environment.clone();
        let path = self.path_of(RecordId::unique_at(environment.clock.now()), SCRATCH_EXTENSION);
        self.receive_file(&path, chunks).await?;
        Ok(spawn_blocking(move || IngestSegment::open_copy(id, path, &environment)).await??)
    }

    /// Writes `chunks` to a new file at `path`. On failure no file is left.
    async fn receive_file<E: std::error::Error + Send + Sync + 'static>(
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

    /// Receives a segment from another store, and keeps it if every checksum is right. It replaces
    /// a damaged segment of the same name.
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
            // Keep an intact copy that is already here: a sender that missed the answer sends
            // again, and compaction may be working on the first copy.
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
                self.environment.metrics.legacy.note_copy(&CopyDirection::IN, kept.size);
                self.add(&kept);
                self.raise_mark();
            }
            Ok(())
        })
    }
}
