//! Streams of messages between nodes. Each is a `u32` length, then a kind, then a payload.
//!
//! An empty message is a heartbeat, which tells a busy node from a hung one.

use std::io;
use std::time::Duration;

use anyhow::{Context, ensure};
use axum::body::Body;
use bytes::{Buf, Bytes, BytesMut};
use futures_util::StreamExt;
use tokio::time::timeout;

const LENGTH_BYTES: usize = 4;
const HEARTBEAT: [u8; LENGTH_BYTES] = [0; LENGTH_BYTES];
const HEARTBEAT_INTERVAL: Duration = Duration::from_millis(400);
const SILENCE_TIMEOUT: Duration = Duration::from_secs(3);
/// Above the largest frame.
const MAX_MESSAGE_BYTES: usize = 16 << 20;

/// A reader passes over kinds that it does not know.
pub(crate) struct Message {
    pub kind: u8,
    pub payload: Bytes,
}

pub(crate) fn put_message(out: &mut Vec<u8>, kind: u8, put_payload: impl FnOnce(&mut Vec<u8>)) {
    let start = out.len();
    out.extend_from_slice(&HEARTBEAT);
    out.push(kind);
    put_payload(out);
    let len = (out.len() - start - LENGTH_BYTES) as u32;
    out[start..][..LENGTH_BYTES].copy_from_slice(&len.to_le_bytes());
}

/// Each chunk of `body` must be whole messages.
pub(crate) fn with_heartbeats(body: Body) -> Body {
    Body::from_stream(futures_util::stream::unfold(body.into_data_stream(), async |mut chunks| {
        let chunk = timeout(HEARTBEAT_INTERVAL, chunks.next())
            .await
            .unwrap_or(Some(Ok(Bytes::from_static(&HEARTBEAT))))?;
        Some((chunk.map_err(io::Error::other), chunks))
    }))
}

#[derive(Debug)]
pub(crate) struct Messages {
    response: reqwest::Response,
    buffer: BytesMut,
}

impl Messages {
    pub(crate) fn new(response: reqwest::Response) -> Self {
        Self { response, buffer: BytesMut::new() }
    }

    /// The next message, if all of it has arrived.
    pub(crate) fn take(&mut self) -> Option<Message> {
        while self.buffer.starts_with(&HEARTBEAT) {
            self.buffer.advance(LENGTH_BYTES);
        }
        let end = LENGTH_BYTES + u32::from_le_bytes(*self.buffer.first_chunk()?) as usize;
        let kind = *self.buffer.get(..end)?.get(LENGTH_BYTES)?;
        Some(Message {
            kind,
            payload: self.buffer.split_to(end).split_off(LENGTH_BYTES + 1).freeze(),
        })
    }

    /// Waits for more bytes. The end of the body is an error, because each stream says when it is over.
    pub(crate) async fn read_more(&mut self) -> anyhow::Result<()> {
        ensure!(self.buffer.len() <= MAX_MESSAGE_BYTES, "it sent a message that is too large");
        let chunk =
            timeout(SILENCE_TIMEOUT, self.response.chunk()).await.context("it fell silent")?;
        self.buffer.extend_from_slice(
            &chunk.map_err(reqwest::Error::without_url)?.context("its answer ended early")?,
        );
        Ok(())
    }

    pub(crate) async fn next(&mut self) -> anyhow::Result<Message> {
        loop {
            match self.take() {
                Some(message) => return Ok(message),
                None => self.read_more().await?,
            }
        }
    }
}
