//! Copies a whole segment from one store to another.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, ensure};
use axum::body::Body;
use bytes::Bytes;
use futures_util::StreamExt;
use oklog_common::disk::DiskFile;
use oklog_common::id::RecordId;
use oklog_common::query::Parameters;
use tokio::task::spawn_blocking;

use crate::base::metrics::{CopyDirection, Metrics};
use crate::engine::rpc::{PeerError, PeerMessage, PeerRequest, PeerRoute, Peers, required};
use crate::state::membership::{Cluster, Member};
use crate::state::store::{Store, StoredSegment};

const CHUNK_BYTES: u64 = 512 << 10;
/// A copy that is slower than this counts as failed, after a start-up allowance.
const SLOWEST_BYTES_PER_SECOND: u64 = 2 << 20;

/// Streams the first `size` bytes of the file.
pub(crate) fn file_body(file: Box<dyn DiskFile>, size: u64) -> Body {
    let file: Arc<dyn DiskFile> = file.into();
    let offsets = futures_util::stream::iter((0..size).step_by(CHUNK_BYTES as usize));
    Body::from_stream(offsets.then(move |offset| {
        let (file, len) = (Arc::clone(&file), CHUNK_BYTES.min(size - offset) as usize);
        async move { spawn_blocking(move || file.read_vec_at(offset, len).map(Bytes::from)).await? }
    }))
}

/// Asks a store to keep a copy of a segment. The store answers once the copy is synced.
#[derive(Debug)]
pub(crate) struct SegmentCopy {
    name: RecordId,
    /// How many copies the segment is to have in all.
    copies: usize,
    bytes: Body,
    /// The file's size, which sets the timeout. It is not sent, and is 0 on the receiving side.
    size: u64,
}

impl SegmentCopy {
    pub(crate) fn of_file(
        name: RecordId,
        file: Box<dyn DiskFile>,
        copies: usize,
    ) -> io::Result<Self> {
        let size = file.size()?;
        Ok(Self { name, copies, bytes: file_body(file, size), size })
    }

    /// Prepares a copy of `segment`. The copy keeps the segment's name, so that sending it twice
    /// adds nothing.
    pub(crate) fn of(segment: &StoredSegment, copies: usize) -> anyhow::Result<Self> {
        let name = segment.name().context("it was renamed by hand; give it its old name")?;
        Ok(Self::of_file(name, segment.open_file()?, copies)?)
    }

    /// Sends the copy, and returns the number of bytes sent.
    pub(crate) async fn send(
        self,
        peers: &Peers,
        to: &Member,
        metrics: &Metrics,
    ) -> Result<u64, PeerError> {
        let size = self.size;
        peers.call(to, self).await?;
        metrics.legacy.note_copy(&CopyDirection::OUT, size);
        Ok(size)
    }

    /// Writes a received copy into `store`, unless the store is being drained.
    pub(crate) async fn keep(self, store: &Arc<Store>, cluster: &Cluster) -> anyhow::Result<()> {
        ensure!(!store.is_draining(), "this store is being drained");
        let (noting, copies) = (Arc::clone(store), self.copies.max(1));
        if spawn_blocking(move || noting.note_copies(copies)).await?? {
            cluster.announce();
        }
        store.receive(self.name, self.bytes.into_data_stream()).await
    }
}

impl PeerMessage for SegmentCopy {
    type Reply = ();

    fn route(&self) -> PeerRoute {
        PeerRoute::REPLICATE
    }

    fn timeout(&self) -> Duration {
        self.route().timeout + Duration::from_secs(self.size / SLOWEST_BYTES_PER_SECOND)
    }

    fn encode(self, parameters: &mut Parameters) -> Body {
        parameters.push("name", self.name);
        parameters.push("copies", self.copies);
        self.bytes
    }

    async fn decode(PeerRequest { mut parameters, body, .. }: PeerRequest) -> anyhow::Result<Self> {
        Ok(Self {
            name: required(&mut parameters, "name")?,
            copies: required(&mut parameters, "copies")?,
            bytes: body,
            size: 0,
        })
    }
}
