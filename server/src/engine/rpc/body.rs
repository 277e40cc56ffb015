//! A response body that a task writes while it is being sent.

use std::io;

use axum::body::Body;
use bytes::Bytes;
use tokio::sync::mpsc;
use tokio_util::sync::CancellationToken;

/// With this many chunks unread, the writer waits for its client.
pub(crate) const MAX_QUEUED_CHUNKS: usize = 4;

/// The sending end of a body. Sending an error breaks the connection.
pub(crate) type BodySender = mpsc::Sender<io::Result<Bytes>>;

/// Creates a body that is fed through a channel. Dropping the body cancels `cancel`.
pub(crate) fn channel_body(cancel: CancellationToken) -> (BodySender, Body) {
    let (sender, mut receiver) = mpsc::channel(MAX_QUEUED_CHUNKS);
    let cancel_on_drop = cancel.drop_guard();
    let chunks = futures_util::stream::poll_fn(move |context| {
        let _held = &cancel_on_drop;
        receiver.poll_recv(context)
    });
    (sender, Body::from_stream(chunks))
}
