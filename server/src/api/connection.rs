//! Serves HTTP on one connection.

use std::net::SocketAddr;
use std::time::Duration;

use axum::Router;
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::service::TowerToHyperService;
use tokio_util::sync::CancellationToken;

use crate::base::listen::Connection;

/// The timeout for a request's headers, and thus for an idle connection. It is longer than the
/// clients' own idle timeouts.
const HEADER_TIMEOUT: Duration = Duration::from_secs(120);

/// The most that a connection buffers in each direction, outside the memory budget. The longest
/// allowed URL fits in this buffer.
const CONNECTION_BUFFER_BYTES: usize = 128 << 10;

/// The address of the client at the other end of the connection.
#[derive(Clone, Copy, Debug)]
pub(crate) struct ClientAddress(pub SocketAddr);

/// A token that closes a request's connection when it is cancelled. Only closing the connection
/// frees the output that is queued for a client that does not read.
#[derive(Clone, Debug, Default)]
pub(super) struct Hangup(pub CancellationToken);

/// Serves one connection until it closes. After `stop`, the request in progress is still answered.
pub(crate) async fn serve_connection(
    Connection { stream, peer }: Connection,
    routes: Router,
    stop: CancellationToken,
) {
    let (routes, hangup) = (TowerToHyperService::new(routes), Hangup::default());
    let Hangup(hung_up) = hangup.clone();
    let service = hyper::service::service_fn(move |mut request: hyper::Request<_>| {
        request.extensions_mut().insert(ClientAddress(peer));
        request.extensions_mut().insert(hangup.clone());
        hyper::service::Service::call(&routes, request)
    });
    let mut connection = std::pin::pin!(
        hyper::server::conn::http1::Builder::new()
            .timer(TokioTimer::new())
            .header_read_timeout(HEADER_TIMEOUT)
            .max_buf_size(CONNECTION_BUFFER_BYTES)
            .serve_connection(TokioIo::new(stream), service)
    );
    let serve = async {
        match stop.run_until_cancelled(connection.as_mut()).await {
            Some(outcome) => outcome,
            None => {
                connection.as_mut().graceful_shutdown();
                connection.await
            }
        }
    };
    if let Some(Err(error)) = hung_up.run_until_cancelled(serve).await {
        tracing::debug!("the connection from {peer} ended: {error}");
    }
}
