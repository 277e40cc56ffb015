//! Takes a port's connections, up to the limit, and through TLS if that is on.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tokio::io::{AsyncRead, AsyncWrite, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::Semaphore;
use tokio::time::timeout;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use crate::node::Node;

const ACCEPT_RETRY: Duration = Duration::from_millis(500);
/// For TLS, and for a token on a line port: a stranger holds a connection no longer.
pub(crate) const GREETING_TIMEOUT: Duration = Duration::from_secs(10);
/// Connections past the limit that are told why. Further ones are just closed.
const MAX_REFUSALS: usize = 64;
const REFUSAL_TIMEOUT: Duration = Duration::from_secs(2);
const COMPLAINT_INTERVAL: Duration = Duration::from_secs(10);
pub(crate) const TLS_HANDSHAKE_BYTE: u8 = 0x16;

pub(crate) trait Stream: AsyncRead + AsyncWrite + Unpin + Send + Sync + 'static {}

impl<T: AsyncRead + AsyncWrite + Unpin + Send + Sync + 'static> Stream for T {}

pub(crate) struct Connection {
    pub stream: Box<dyn Stream>,
    pub peer: SocketAddr,
}

/// Counts what is turned away, and logs a little of it: a client may try thousands of times.
#[derive(Debug, Default)]
pub(crate) struct Complaints(Mutex<Option<Instant>>);

impl Node {
    pub(crate) fn note_refusal(&self, peer: SocketAddr, reason: impl std::fmt::Display) {
        self.environment.metrics.refused_clients.inc();
        let mut said_at = self.complaints.0.lock();
        if said_at.is_none_or(|at| at.elapsed() >= COMPLAINT_INTERVAL) {
            *said_at = Some(Instant::now());
            tracing::warn!("turning away {peer}: {reason}");
        }
    }
}

impl Connection {
    /// Answers in HTTP, which a person at `nc` can read too.
    pub(crate) async fn refuse(self, node: &Node, status: &str, reason: &str) {
        let retry = if status.starts_with("503") { "retry-after: 1\r\n" } else { "" };
        let answer = format!(
            "HTTP/1.1 {status}\r\n{retry}connection: close\r\ncontent-length: {}\r\n\r\n{reason}\n",
            reason.len() + 1
        );
        node.note_refusal(self.peer, reason);
        self.close_with(&answer).await;
    }

    pub(crate) async fn close_with(mut self, last_words: &str) {
        let close = async {
            self.stream.write_all(last_words.as_bytes()).await?;
            self.stream.shutdown().await?;
            // Closing with bytes unread would reset the connection, and take the words with it.
            tokio::io::copy(&mut self.stream, &mut tokio::io::sink()).await
        };
        // The client may have left.
        let _ = timeout(REFUSAL_TIMEOUT, close).await;
    }
}

/// `None` if it was turned away.
async fn greet(
    node: &Node,
    socket: TcpStream,
    peer: SocketAddr,
    is_plain: bool,
) -> Option<Connection> {
    let Some(tls) = node.access.tls.as_ref().filter(|_| !is_plain) else {
        return Some(Connection { stream: Box::new(socket), peer });
    };
    let shake_hands = async {
        let mut first = [0];
        if socket.peek(&mut first).await? == 0 {
            // A load balancer's check.
            return Ok(None);
        }
        if first != [TLS_HANDSHAKE_BYTE] {
            let advice =
                "this port speaks TLS; write https:// before the address, or give --tls.ca";
            Connection { stream: Box::new(socket), peer }
                .refuse(node, "400 Bad Request", advice)
                .await;
            return Ok(None);
        }
        io::Result::Ok(Some(Connection { stream: Box::new(tls.accept(socket).await?), peer }))
    };
    let greeted = timeout(GREETING_TIMEOUT, shake_hands)
        .await
        .unwrap_or_else(|_| Err(io::Error::other("it took over 10 s")));
    greeted
        .inspect_err(|error| {
            node.note_refusal(peer, format_args!("its TLS handshake failed: {error}"))
        })
        .ok()?
}

/// One port.
pub(crate) struct Acceptor {
    pub node: Arc<Node>,
    pub listener: TcpListener,
    /// It does without TLS, even if the node has a certificate.
    pub is_plain: bool,
    pub tasks: TaskTracker,
    pub stop: CancellationToken,
}

impl Acceptor {
    pub(crate) fn new(
        node: &Arc<Node>,
        listener: TcpListener,
        tasks: &TaskTracker,
        stop: &CancellationToken,
    ) -> Self {
        Self {
            node: Arc::clone(node),
            listener,
            is_plain: false,
            tasks: tasks.clone(),
            stop: stop.clone(),
        }
    }

    /// Runs `serve` in `tasks` for each connection, until `stop`.
    pub(crate) async fn run<F: Future<Output = ()> + Send + 'static>(
        self,
        serve: impl Fn(Connection) -> F + Clone + Send + 'static,
    ) {
        let Self { node, listener, is_plain, tasks, stop } = self;
        let limit = node.limits.connections.min(Semaphore::MAX_PERMITS);
        let (places, refusals) =
            (Arc::new(Semaphore::new(limit)), Arc::new(Semaphore::new(MAX_REFUSALS)));
        let mut is_failing = false;
        while let Some(accepted) = stop.run_until_cancelled(listener.accept()).await {
            let (socket, peer) = match accepted {
                Ok(accepted) => accepted,
                // Most often descriptors have run out, which passes as connections close.
                Err(error) => {
                    if !std::mem::replace(&mut is_failing, true) {
                        tracing::error!("cannot accept a connection: {error}; check ulimit -n");
                    }
                    tokio::time::sleep(ACCEPT_RETRY).await;
                    continue;
                }
            };
            is_failing = false;
            let place = Arc::clone(&places).try_acquire_owned();
            let has_place = place.is_ok();
            let Ok(permit) = place.or_else(|_| Arc::clone(&refusals).try_acquire_owned()) else {
                continue;
            };
            let (node, serve, stop) = (Arc::clone(&node), serve.clone(), stop.clone());
            tasks.spawn(async move {
            // Boxed, so that a lasting connection does not keep the room that a handshake takes.
            let greeting = Box::pin(greet(&node, socket, peer, is_plain));
            let greeted = tokio::select! { biased; greeted = greeting => greeted, () = stop.cancelled() => None };
            match greeted {
                Some(connection) if has_place => serve(connection).await,
                Some(connection) => {
                    let reason = format!("this port has {limit} connections, which is the limit (--limit.connections)");
                    Box::pin(connection.refuse(&node, "503 Service Unavailable", &reason)).await;
                }
                None => {}
            }
            drop(permit);
        });
        }
    }
}
