//! The stream in which an ingester sends its batches to another node's ring.

use std::sync::Arc;
use std::time::Duration;

use axum::body::Body;
use oklog_common::codec::{Put, Reader};
use oklog_common::frame::Frame;
use oklog_common::query::Parameters;
use oklog_common::time::UnixMillis;
use tokio::time::timeout;
use tokio_util::sync::CancellationToken;

use crate::engine::rpc::{
    ItemStream, PeerMessage, PeerRequest, PeerRoute, StreamItem, channel_body, put_item,
};
use crate::state::ring::{Bookmark, Missed, Ring};

const BATCH: u8 = 1;
const POSITION: u8 = 2;
const MISSED: u8 = 3;
/// The arrival time of the batch that follows. The first release neither sends nor reads it.
const ARRIVED: u8 = 4;
const TEXT_BYTES_PER_CHUNK: usize = 1 << 20;
/// A position is sent this often even without new batches, because it tells the receiver up to
/// which time it has every batch.
const POSITION_INTERVAL: Duration = Duration::from_secs(1);

/// Asks an ingester for its batches as they arrive, starting at one of these places in its ring.
#[derive(Clone, Copy, Debug)]
pub(crate) enum RelayFrom {
    Oldest,
    Next,
    Bookmark(Bookmark),
}

impl PeerMessage for RelayFrom {
    type Reply = ItemStream;

    fn route(&self) -> PeerRoute {
        PeerRoute::RELAY
    }

    fn encode(self, parameters: &mut Parameters) -> Body {
        match self {
            Self::Oldest => parameters.push("oldest", true),
            Self::Next => {}
            Self::Bookmark(bookmark) => parameters.push("resume", bookmark),
        }
        Body::empty()
    }

    async fn decode(PeerRequest { mut parameters, .. }: PeerRequest) -> anyhow::Result<Self> {
        let start = if parameters.take_switch("oldest")? { Self::Oldest } else { Self::Next };
        Ok(parameters.take("resume")?.map_or(start, Self::Bookmark))
    }
}

impl RelayFrom {
    /// Streams the batches of `ring` until the asking node leaves, or until `stop`.
    pub(crate) fn answer(self, ring: Arc<Ring>, stop: &CancellationToken) -> ItemStream {
        let mut bookmark = match self {
            Self::Oldest => ring.start(),
            Self::Next => ring.end(),
            Self::Bookmark(bookmark) => bookmark,
        };
        let cancel = stop.child_token();
        let (sender, body) = channel_body(cancel.clone());
        tokio::spawn(cancel.run_until_cancelled_owned(async move {
            while sender.send(Ok(items_since(&ring, &mut bookmark).into())).await.is_ok() {
                let _ = timeout(POSITION_INTERVAL, ring.wait_past(bookmark)).await;
            }
        }));
        ItemStream::new(body)
    }
}

fn items_since(ring: &Ring, bookmark: &mut Bookmark) -> Vec<u8> {
    let mut out = Vec::new();
    match ring.read(bookmark, TEXT_BYTES_PER_CHUNK) {
        Ok(batches) => batches.iter().for_each(|batch| {
            put_item(&mut out, ARRIVED, |out| out.put_time(batch.arrived));
            put_item(&mut out, BATCH, |out| out.put_bytes(batch.frame.bytes()));
        }),
        Err(missed) => put_item(&mut out, MISSED, |out| out.put_time(missed.since)),
    }
    put_item(&mut out, POSITION, |out| out.put_bytes(bookmark.to_string().as_bytes()));
    out
}

/// One item of the stream.
pub(super) enum Relayed {
    Arrived(UnixMillis),
    Batch(Frame),
    Missed(Missed),
    Position(Bookmark),
}

impl Relayed {
    /// Returns `None` for an item that this release cannot read.
    pub(super) fn decode(StreamItem { kind, payload }: StreamItem) -> Option<Self> {
        let time = || Reader::new(&payload).time().ok();
        match kind {
            ARRIVED => time().map(Self::Arrived),
            MISSED => time().map(|since| Self::Missed(Missed { since })),
            POSITION => str::from_utf8(&payload).ok()?.parse().ok().map(Self::Position),
            BATCH => Frame::parse(payload).ok().map(Self::Batch),
            _ => None,
        }
    }
}
