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
use tokio::task::spawn_blocking;

use super::{BUILDING_EXTENSION, SEGMENT_EXTENSION, Store, StoredSegment};
use crate::cluster::{Member, Peers};
use crate::node::{Environment, Node};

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

/// On failure no file is left.
pub(super) async fn receive_file<E: std::error::Error + Send + Sync + 'static>(
    environment: &Environment,
    path: &Path,
    chunks: impl Stream<Item = Result<Bytes, E>>,
) -> anyhow::Result<()> {
    let file: Arc<dyn DiskFile> = environment.disk.create(path)?.into();
    let write_all = async {
        let (mut chunks, mut offset) = (std::pin::pin!(chunks), 0);
        while let Some(chunk) = tokio::time::timeout(SILENCE_TIMEOUT, chunks.next())
            .await
            .context("the sender fell silent")?
        {
            let (chunk, file) = (chunk?, Arc::clone(&file));
            offset = spawn_blocking(move || {
                file.write_all_at(&chunk, offset).map(|()| offset + chunk.len() as u64)
            })
            .await??;
        }
        anyhow::Ok(())
    };
    write_all.await.inspect_err(|_| drop(environment.disk.remove(path)))
}

/// Returns once `to` has synced the segment, which is to have `copies` copies in all.
pub(crate) async fn send(
    node: &Node,
    segment: &StoredSegment,
    to: &Member,
    copies: usize,
) -> anyhow::Result<()> {
    let name = segment.name().context("it was renamed by hand; give it its old name")?;
    let body = reqwest::Body::wrap_stream(file_chunks(
        node.environment.disk.open(&segment.path)?,
        segment.size,
    ));
    // The ID keeps a wiped node at the same address from passing for the one that was meant.
    let target = format!("/store/replicate?name={name}&copies={copies}&to={}", to.node());
    let request = node.cluster.peers.request(Method::POST, to.facts.api, &target).body(body);
    let patience = SILENCE_TIMEOUT + Duration::from_secs(segment.size / SLOWEST_BYTES_PER_SECOND);
    Peers::send(request, patience).await.map(drop)
}

impl Store {
    /// Keeps a segment from another store, once every checksum holds. It replaces any of that name.
    pub(crate) async fn receive<E: std::error::Error + Send + Sync + 'static>(
        self: &Arc<Self>,
        name: RecordId,
        chunks: impl Stream<Item = Result<Bytes, E>>,
    ) -> anyhow::Result<()> {
        let named = |name: RecordId, extension| {
            self.settings.path.join(name.to_string()).with_extension(extension)
        };
        let building = named(RecordId::unique_at(self.environment.clock.now()), BUILDING_EXTENSION);
        receive_file(&self.environment, &building, chunks).await?;
        let (store, finished) = (Arc::clone(self), named(name, SEGMENT_EXTENSION));
        spawn_blocking(move || {
            let disk = &store.environment.disk;
            let check_and_name = || {
                ensure!(store.is_whole(&building)?, "the copy is damaged");
                disk.open(&building)?.sync()?;
                Ok(disk.rename(&building, &finished)?)
            };
            check_and_name().inspect_err(|_| drop(disk.remove(&building)))?;
            disk.sync_folder(&store.settings.path)?;
            store.add(StoredSegment::load(&finished, &store)?);
            Ok(())
        })
        .await?
    }
}
