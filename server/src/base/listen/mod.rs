//! Decides which addresses a node may listen on, and binds its ports.

mod accept;

use std::io;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};

use anyhow::{Context, anyhow, bail};
use oklog_common::address::Address;
use tokio::net::{TcpListener, TcpSocket};

pub(crate) use self::accept::{
    AcceptPolicy, Acceptor, Connection, GREETING_TIMEOUT, Socket, TLS_HANDSHAKE_BYTE,
};
use crate::base::access::Access;
use crate::base::settings::Listeners;

/// The length of the accept queue: enough for a fleet of agents that reconnects all at once.
const BACKLOG: u32 = 4096;

/// The host that listeners bind by default, and whether they may bind addresses other than
/// loopback.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Exposure {
    default_host: IpAddr,
    is_allowed: bool,
}

impl Exposure {
    pub(crate) async fn new(listeners: &Listeners, access: &Access) -> Self {
        let mut is_wide = access.allows_anonymous;
        if let Some(cluster) = &listeners.cluster {
            is_wide |= resolve(cluster)
                .await
                .is_ok_and(|socket| !socket.ip().to_canonical().is_loopback());
        }
        let usual = if is_wide { Ipv4Addr::UNSPECIFIED } else { Ipv4Addr::LOCALHOST };
        Self {
            default_host: listeners.host.unwrap_or(usual.into()),
            is_allowed: access.may_be_exposed(),
        }
    }
}

/// A port to listen on.
pub(crate) struct Port<'a> {
    /// The flag that sets this port's address, for error messages.
    pub flag: &'static str,
    pub address: Option<&'a Address>,
    pub default_port: u16,
}

impl Port<'_> {
    /// Returns the address to bind. Fails if it is not loopback and `exposure` forbids that.
    pub(crate) async fn socket(&self, exposure: Exposure) -> anyhow::Result<SocketAddr> {
        let flag = self.flag;
        let socket = match self.address {
            Some(address) => resolve(address).await.with_context(|| format!("{flag} {address}"))?,
            None => SocketAddr::from((exposure.default_host, self.default_port)),
        };
        if !exposure.is_allowed && !socket.ip().to_canonical().is_loopback() {
            bail!(
                "{flag} {socket} would let other hosts in with no credentials; give --tokens-file, \
                 pass --allow-anonymous to accept that, or use a loopback address such as 127.0.0.1:{}",
                socket.port()
            );
        }
        Ok(socket)
    }

    pub(crate) async fn bind(self, exposure: Exposure) -> anyhow::Result<TcpListener> {
        let (flag, socket) = (self.flag, self.socket(exposure).await?);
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
        bail!("drop https://; it is --tls.cert that turns TLS on");
    }
    let sockets = tokio::net::lookup_host((address.host(), address.port())).await?;
    sockets.min_by_key(SocketAddr::is_ipv6).context("the name has no address")
}

fn listen(address: SocketAddr) -> io::Result<TcpListener> {
    let socket = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
    socket.set_reuseaddr(true)?;
    // Accepted sockets inherit the next two options.
    socket.set_keepalive(true)?;
    socket.set_nodelay(true)?;
    socket.bind(address)?;
    socket.listen(BACKLOG)
}
