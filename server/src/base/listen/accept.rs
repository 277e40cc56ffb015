//! Accepts a port's connections, enforces the connection limit, and does the TLS handshake.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use tokio::io::{AsyncRead, AsyncWrite, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::Semaphore;
use tokio::time::timeout;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use crate::base::access::Access;
use crate::base::refusals::RefusalLog;

const ACCEPT_RETRY: Duration = Duration::from_millis(500);
/// The time allowed for a TLS handshake, and for sending a token on a line port. It limits how long
/// an unauthenticated client can hold a connection.
pub(crate) const GREETING_TIMEOUT: Duration = Duration::from_secs(10);
/// The most connections over the limit that are being sent a refusal at one time. Further ones are
/// closed without an answer.
const MAX_REFUSALS: usize = 64;
const REFUSAL_TIMEOUT: Duration = Duration::from_secs(2);

pub(crate) const TLS_HANDSHAKE_BYTE: u8 = 0x16;

pub(crate) trait Socket: AsyncRead + AsyncWrite + Unpin + Send + Sync + 'static {}

impl<T: AsyncRead + AsyncWrite + Unpin + Send + Sync + 'static> Socket for T {}

pub(crate) struct Connection {
    pub stream: Box<dyn Socket>,
    pub peer: SocketAddr,
}

impl Connection {
    /// Counts a refusal, sends its reason and closes. The answer is in HTTP, which a person using
    /// `nc` can read too.
    pub(crate) async fn refuse(self, refusals: &RefusalLog, status: &str, reason: &str) {
        let retry = if status.starts_with("503") { "retry-after: 1\r\n" } else { "" };
        let answer = format!(
            "HTTP/1.1 {status}\r\n{retry}connection: close\r\ncontent-length: {}\r\n\r\n{reason}\n",
            reason.len() + 1
        );
        refusals.note(self.peer, reason);
        self.close_with(&answer).await;
    }

    pub(crate) async fn close_with(mut self, message: &str) {
        let close = async {
            self.stream.write_all(message.as_bytes()).await?;
            self.stream.shutdown().await?;
            // Closing with bytes unread would reset the connection and discard the message.
            tokio::io::copy(&mut self.stream, &mut tokio::io::sink()).await
        };
        // The client may have left.
        let _ = timeout(REFUSAL_TIMEOUT, close).await;
    }
}

/// Does the TLS handshake, if the port uses TLS. Returns `None` if the client left or was refused.
async fn greet(
    policy: &AcceptPolicy,
    socket: TcpStream,
    peer: SocketAddr,
    is_plain: bool,
) -> Option<Connection> {
    let Some(tls) = policy.access.tls.as_ref().filter(|_| !is_plain) else {
        return Some(Connection { stream: Box::new(socket), peer });
    };
    let shake_hands = async {
        let mut first = [0];
        if socket.peek(&mut first).await? == 0 {
            // The client closed without sending anything, as a load balancer's check does.
            return Ok(None);
        }
        if first != [TLS_HANDSHAKE_BYTE] {
            let advice =
                "this port speaks TLS; write https:// before the address, or give --tls.ca";
            Connection { stream: Box::new(socket), peer }
                .refuse(&policy.refusals, "400 Bad Request", advice)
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
            policy.refusals.note(peer, format_args!("its TLS handshake failed: {error}"))
        })
        .ok()?
}

/// What all ports of a node do with a new connection.
#[derive(Debug)]
pub(crate) struct AcceptPolicy {
    pub access: Arc<Access>,
    /// The most connections that one port has open at a time.
    pub max_connections: usize,
    pub refusals: Arc<RefusalLog>,
}

/// Accepts the connections of one port.
pub(crate) struct Acceptor {
    pub policy: Arc<AcceptPolicy>,
    pub listener: TcpListener,
    /// The port does not use TLS, even if the node has a certificate.
    pub is_plain: bool,
    pub tasks: TaskTracker,
    pub stop: CancellationToken,
}

impl Acceptor {
    pub(crate) fn new(
        policy: &Arc<AcceptPolicy>,
        listener: TcpListener,
        tasks: &TaskTracker,
        stop: &CancellationToken,
    ) -> Self {
        Self {
            policy: Arc::clone(policy),
            listener,
            is_plain: false,
            tasks: tasks.clone(),
            stop: stop.clone(),
        }
    }

    /// Spawns `serve` on `tasks` for each connection, until `stop` is cancelled.
    pub(crate) async fn run<F: Future<Output = ()> + Send + 'static>(
        self,
        serve: impl Fn(Connection) -> F + Clone + Send + 'static,
    ) {
        let Self { policy, listener, is_plain, tasks, stop } = self;
        let limit = policy.max_connections.min(Semaphore::MAX_PERMITS);
        let (places, refusals) =
            (Arc::new(Semaphore::new(limit)), Arc::new(Semaphore::new(MAX_REFUSALS)));
        let mut is_failing = false;
        while let Some(accepted) = stop.run_until_cancelled(listener.accept()).await {
            let (socket, peer) = match accepted {
                Ok(accepted) => accepted,
                // Usually file descriptors have run out, which ends as connections close.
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
            let (policy, serve, stop) = (Arc::clone(&policy), serve.clone(), stop.clone());
            tasks.spawn(async move {
            // Boxed, so that a long-lived connection does not keep the handshake's memory.
            let greeting = Box::pin(greet(&policy, socket, peer, is_plain));
            let greeted = tokio::select! { biased; greeted = greeting => greeted, () = stop.cancelled() => None };
            match greeted {
                Some(connection) if has_place => serve(connection).await,
                Some(connection) => {
                    let reason = format!("this port has {limit} connections, which is the limit (--limit.connections)");
                    Box::pin(connection.refuse(&policy.refusals, "503 Service Unavailable", &reason)).await;
                }
                None => {}
            }
            drop(permit);
        });
        }
    }
}
