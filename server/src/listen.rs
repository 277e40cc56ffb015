//! Binds a port, and accepts its connections.

use std::io;
use std::net::{Ipv4Addr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, anyhow, bail};
use oklog_common::address::Address;
use tokio::net::{TcpListener, TcpSocket, TcpStream};
use tokio::sync::Semaphore;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

/// On each port. Further ones wait in the kernel's queue.
const MAX_CONNECTIONS: usize = 16_384;
/// Room for a fleet that reconnects at once.
const BACKLOG: u32 = 4096;
const ACCEPT_RETRY: Duration = Duration::from_millis(500);

/// A port to listen on.
pub(crate) struct Port<'a> {
    /// The flag that sets it, for messages.
    pub flag: &'static str,
    pub address: Option<&'a Address>,
    pub default_port: u16,
}

impl Port<'_> {
    /// The address to bind, if it may be bound.
    pub(crate) async fn socket(&self, allow_anonymous: bool) -> anyhow::Result<SocketAddr> {
        let flag = self.flag;
        let default_host =
            if allow_anonymous { Ipv4Addr::UNSPECIFIED } else { Ipv4Addr::LOCALHOST };
        let socket = match self.address {
            Some(address) => resolve(address).await.with_context(|| format!("{flag} {address}"))?,
            None => SocketAddr::from((default_host, self.default_port)),
        };
        if !allow_anonymous && !socket.ip().to_canonical().is_loopback() {
            bail!(
                "{flag} {socket} would let other hosts in with no credentials; pass \
                 --allow-anonymous to accept that, or use a loopback address such as 127.0.0.1:{}",
                socket.port()
            );
        }
        Ok(socket)
    }

    pub(crate) async fn bind(self, allow_anonymous: bool) -> anyhow::Result<TcpListener> {
        let (flag, socket) = (self.flag, self.socket(allow_anonymous).await?);
        listen(socket).map_err(|error| match error.kind() {
            io::ErrorKind::AddrInUse => anyhow!(
                "{socket} is in use, perhaps by another oklog; stop that, or choose another \
                 address with {flag}"
            ),
            _ => anyhow!("cannot listen on {socket}: {error}; choose another address with {flag}"),
        })
    }
}

pub(crate) async fn resolve(address: &Address) -> anyhow::Result<SocketAddr> {
    if address.is_tls() {
        bail!("the server speaks plain HTTP; drop https://, and put a TLS proxy in front of it");
    }
    let sockets = tokio::net::lookup_host((address.host(), address.port())).await?;
    sockets.min_by_key(SocketAddr::is_ipv6).context("the name has no address")
}

fn listen(address: SocketAddr) -> io::Result<TcpListener> {
    let socket = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
    socket.set_reuseaddr(true)?;
    // Accepted sockets inherit both.
    socket.set_keepalive(true)?;
    socket.set_nodelay(true)?;
    socket.bind(address)?;
    socket.listen(BACKLOG)
}

/// Runs `serve` in `tasks` for each connection, until `stop`.
pub(crate) async fn accept_connections<F: Future<Output = ()> + Send + 'static>(
    listener: TcpListener,
    tasks: TaskTracker,
    stop: CancellationToken,
    serve: impl Fn(TcpStream, SocketAddr) -> F,
) {
    let permits = Arc::new(Semaphore::new(MAX_CONNECTIONS));
    let accept_all = async {
        let mut is_failing = false;
        while let Ok(permit) = Arc::clone(&permits).acquire_owned().await {
            match listener.accept().await {
                Ok((socket, peer)) => {
                    is_failing = false;
                    let connection = serve(socket, peer);
                    tasks.spawn(async move {
                        connection.await;
                        drop(permit);
                    });
                }
                // Most often descriptors have run out, which passes as connections close.
                Err(error) => {
                    if !std::mem::replace(&mut is_failing, true) {
                        tracing::error!("cannot accept a connection: {error}; check ulimit -n");
                    }
                    tokio::time::sleep(ACCEPT_RETRY).await;
                }
            }
        }
    };
    stop.run_until_cancelled(accept_all).await;
}
