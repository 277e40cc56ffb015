//! All of a node's sockets, which are bound before it serves on any of them.

use std::net::SocketAddr;

use oklog_common::address::{API_PORT, BULK_PORT, DURABLE_PORT, FAST_PORT};
use oklog_common::api::Mode;
use tokio::net::{TcpListener, UdpSocket};

use crate::base::access::Access;
use crate::base::listen::{Exposure, Port};
use crate::base::settings::{Role, ServerSettings};
use crate::flow::intake::SyslogPorts;
use crate::state::membership::{Advertised, bind_gossip};

pub(crate) struct IngestPort {
    pub mode: Mode,
    pub listener: TcpListener,
}

pub(crate) struct Sockets {
    pub api: TcpListener,
    pub ingest: Vec<IngestPort>,
    pub syslog: SyslogPorts,
    pub gossip: Option<UdpSocket>,
    pub advertised: Advertised,
}

pub(crate) fn api_port(settings: &ServerSettings) -> Port<'_> {
    Port { flag: "--api", address: settings.listeners.api.as_ref(), default_port: API_PORT }
}

pub(crate) fn ingest_ports(settings: &ServerSettings) -> Vec<(Mode, Port<'_>)> {
    let listeners = &settings.listeners;
    let ports = [
        (Mode::Fast, "--ingest.fast", &listeners.fast, FAST_PORT),
        (Mode::Durable, "--ingest.durable", &listeners.durable, DURABLE_PORT),
        (Mode::Bulk, "--ingest.bulk", &listeners.bulk, BULK_PORT),
    ];
    let ports = ports.into_iter().filter(|_| settings.role != Role::Store);
    ports
        .map(|(mode, flag, address, default_port)| {
            (mode, Port { flag, address: address.as_ref(), default_port })
        })
        .collect()
}

impl Sockets {
    pub(crate) async fn new(settings: &ServerSettings, access: &Access) -> anyhow::Result<Self> {
        let exposure = Exposure::new(&settings.listeners, access).await;
        let api = api_port(settings).bind(exposure).await?;
        let mut ingest = Vec::new();
        for (mode, port) in ingest_ports(settings) {
            ingest.push(IngestPort { mode, listener: port.bind(exposure).await? });
        }
        let (gossip, advertised) =
            bind_gossip(settings, access, exposure, api.local_addr()?).await?;
        let syslog = SyslogPorts::bind(settings, access, exposure).await?;
        Ok(Self { api, ingest, syslog, gossip, advertised })
    }
}

/// The addresses that a server listens on. A node that only stores has no ingest ports.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Endpoints {
    pub api: SocketAddr,
    pub fast: Option<SocketAddr>,
    pub durable: Option<SocketAddr>,
    pub bulk: Option<SocketAddr>,
    /// The gossip address, which other nodes pass as `--peer`.
    pub cluster: Option<SocketAddr>,
    pub syslog_tcp: Option<SocketAddr>,
    pub syslog_tls: Option<SocketAddr>,
    pub syslog_udp: Option<SocketAddr>,
}

impl Endpoints {
    pub(super) fn of(bound: &Sockets) -> std::io::Result<Self> {
        let port = |mode| {
            bound
                .ingest
                .iter()
                .find(|port| port.mode == mode)
                .map(|port| port.listener.local_addr())
                .transpose()
        };
        Ok(Self {
            api: bound.api.local_addr()?,
            fast: port(Mode::Fast)?,
            durable: port(Mode::Durable)?,
            bulk: port(Mode::Bulk)?,
            syslog_tcp: bound.syslog.tcp.as_ref().map(TcpListener::local_addr).transpose()?,
            syslog_tls: bound.syslog.tls.as_ref().map(TcpListener::local_addr).transpose()?,
            syslog_udp: bound.syslog.udp.as_ref().map(UdpSocket::local_addr).transpose()?,
            cluster: bound.gossip.as_ref().map(|_| bound.advertised.gossip),
        })
    }
}
