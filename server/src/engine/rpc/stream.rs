//! Replies that are streams of items. Each item is a little-endian `u32` length, then a byte for
//! its kind, then a payload. The length covers the kind and the payload.
//!
//! An item of length zero is a heartbeat, by which the reader tells a busy node from a hung one.

use std::time::Duration;

use axum::body::{Body, BodyDataStream};
use axum::response::Response;
use bytes::{Buf, Bytes, BytesMut};
use futures_util::StreamExt;
use tokio::time::timeout;

use super::error::PeerError;
use super::message::PeerReply;

const LENGTH_BYTES: usize = 4;
const HEARTBEAT: [u8; LENGTH_BYTES] = [0; LENGTH_BYTES];
const HEARTBEAT_INTERVAL: Duration = Duration::from_millis(400);
const SILENCE_TIMEOUT: Duration = Duration::from_secs(3);
/// The limit on one item, which is above the size of the largest frame.
const MAX_ITEM_BYTES: usize = 16 << 20;

/// One item of a stream. A reader should skip items of a kind that it does not know.
pub(crate) struct StreamItem {
    pub kind: u8,
    pub payload: Bytes,
}

pub(crate) fn put_item(out: &mut Vec<u8>, kind: u8, put_payload: impl FnOnce(&mut Vec<u8>)) {
    let start = out.len();
    out.extend_from_slice(&HEARTBEAT);
    out.push(kind);
    put_payload(out);
    let len = (out.len() - start - LENGTH_BYTES) as u32;
    out[start..][..LENGTH_BYTES].copy_from_slice(&len.to_le_bytes());
}

pub(crate) struct ItemStream {
    chunks: BodyDataStream,
    buffer: BytesMut,
}

impl ItemStream {
    /// Wraps `body`. On the sending side each chunk of `body` must consist of whole items, because
    /// heartbeats are inserted between chunks.
    pub(crate) fn new(body: Body) -> Self {
        Self { chunks: body.into_data_stream(), buffer: BytesMut::new() }
    }

    /// Returns the next item, if all of it has arrived.
    pub(crate) fn take(&mut self) -> Option<StreamItem> {
        while self.buffer.starts_with(&HEARTBEAT) {
            self.buffer.advance(LENGTH_BYTES);
        }
        let end = LENGTH_BYTES + u32::from_le_bytes(*self.buffer.first_chunk()?) as usize;
        let kind = *self.buffer.get(..end)?.get(LENGTH_BYTES)?;
        Some(StreamItem {
            kind,
            payload: self.buffer.split_to(end).split_off(LENGTH_BYTES + 1).freeze(),
        })
    }

    /// Waits for more bytes. The end of the body is an error, because every stream announces its
    /// end in an item.
    pub(crate) async fn read_more(&mut self) -> Result<(), PeerError> {
        if self.buffer.len() > MAX_ITEM_BYTES {
            return Err(PeerError::malformed("it sent a message that is too large"));
        }
        let chunk =
            timeout(SILENCE_TIMEOUT, self.chunks.next()).await.map_err(|_| PeerError::Silent)?;
        self.buffer.extend_from_slice(
            &chunk.ok_or(PeerError::EndedEarly)?.map_err(PeerError::connection)?,
        );
        Ok(())
    }

    pub(crate) async fn next(&mut self) -> Result<StreamItem, PeerError> {
        loop {
            match self.take() {
                Some(item) => return Ok(item),
                None => self.read_more().await?,
            }
        }
    }
}

impl PeerReply for ItemStream {
    fn encode(self) -> Response {
        let with_heartbeats = futures_util::stream::unfold(self.chunks, async |mut chunks| {
            let heartbeat = Some(Ok(Bytes::from_static(&HEARTBEAT)));
            let chunk = timeout(HEARTBEAT_INTERVAL, chunks.next()).await.unwrap_or(heartbeat)?;
            Some((chunk, chunks))
        });
        Response::new(Body::from_stream(with_heartbeats))
    }

    async fn decode(response: Response) -> Result<Self, PeerError> {
        Ok(Self::new(response.into_body()))
    }
}
