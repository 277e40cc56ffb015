//! The syslog ports. The protocol has no acknowledgements and no tokens, so its senders are anonymous,
//! and their messages are written in fast mode.

mod framing;
mod message;
mod records;

use std::net::SocketAddr;
use std::sync::Arc;

use anyhow::{Context, ensure};
use oklog_common::api::Mode;
use oklog_common::source::Source;
use tokio::net::{TcpListener, UdpSocket};
use tokio::task::block_in_place;
use tokio_util::task::TaskTracker;

use self::framing::Piece;
use self::records::SyslogCutter;
use super::connection::{CHUNK_BYTES, Cutter, Intake, source_of};
use super::opening::Opening;
use super::ports::read_opening;
use super::{Ingester, Packer};
use crate::accept::{Acceptor, Connection};
use crate::access::{Access, Scope};
use crate::http::{App, Gate};
use crate::listen::{Exposure, Port};
use crate::settings::ServerSettings;

const MAX_DATAGRAM_BYTES: usize = 64 << 10;
/// Asked of the kernel, which grants up to `net.core.rmem_max`. It carries a burst over a slow write.
const RECEIVE_BUFFER_BYTES: usize = 8 << 20;

pub(crate) struct SyslogPorts {
    pub tcp: Option<TcpListener>,
    pub tls: Option<TcpListener>,
    pub udp: Option<UdpSocket>,
}

impl SyslogPorts {
    /// TCP, TLS and UDP, each if it is configured. Fails if no sender could use one.
    pub(crate) fn wanted<'a>(
        settings: &'a ServerSettings,
        access: &Access,
    ) -> anyhow::Result<[Option<Port<'a>>; 3]> {
        let listeners = &settings.listeners;
        let ports = [
            ("--syslog.tcp", &listeners.syslog_tcp),
            ("--syslog.tls", &listeners.syslog_tls),
            ("--syslog.udp", &listeners.syslog_udp),
        ]
        .map(|(flag, address)| {
            address.as_ref().map(|given| Port {
                flag,
                address: Some(given),
                default_port: given.port(),
            })
        });
        let [tcp, tls, udp] = ports.each_ref().map(Option::is_some);
        ensure!(
            !tls || access.tls.is_some(),
            "--syslog.tls needs this node's certificate; give --tls.cert"
        );
        ensure!(
            !((tcp || udp)
                && settings.access.requires_client_cert
                && settings.access.tokens.is_none()),
            "plain syslog would get round --tls.require-client-cert; use --syslog.tls"
        );
        let stream = &settings.ingest.syslog_stream;
        let may_write = access.identify(None).and_then(|grant| {
            grant
                .check_scope(Scope::Ingest)
                .and(grant.check_source(&Source::default().in_stream(stream.clone())))
        });
        ensure!(
            !(tcp || tls || udp) || may_write.is_ok(),
            "syslog senders can show no token; add the line `anonymous ingest {stream}` to the tokens"
        );
        Ok(ports)
    }

    pub(crate) async fn bind(
        settings: &ServerSettings,
        access: &Access,
        exposure: Exposure,
    ) -> anyhow::Result<Self> {
        let [tcp, tls, udp] = Self::wanted(settings, access)?;
        let mut ports = Self { tcp: None, tls: None, udp: None };
        for (port, listener) in [(tcp, &mut ports.tcp), (tls, &mut ports.tls)] {
            if let Some(port) = port {
                *listener = Some(port.bind(exposure).await?);
            }
        }
        if let Some(port) = udp {
            let address = port.socket(exposure).await?;
            let socket = UdpSocket::bind(address).await.with_context(|| {
                format!("cannot listen on UDP {address}; choose another address with --syslog.udp")
            })?;
            socket2::SockRef::from(&socket).set_recv_buffer_size(RECEIVE_BUFFER_BYTES)?;
            ports.udp = Some(socket);
        }
        Ok(ports)
    }

    /// Serves in `tasks` until the intake closes.
    pub(crate) fn serve(self, app: &Arc<App>, tasks: &TaskTracker) {
        let Some(ingester) = &app.node.ingester else { return };
        let port = SyslogPort { app: Arc::clone(app), ingester: Arc::clone(ingester) };
        for (listener, is_plain) in [(self.tcp, true), (self.tls, false)] {
            let Some(listener) = listener else { continue };
            let acceptor = Acceptor {
                is_plain,
                ..Acceptor::new(&app.node, listener, tasks, &app.closing_intake)
            };
            let port = port.clone();
            tasks.spawn(acceptor.run(move |connection| port.clone().take_connection(connection)));
        }
        if let Some(socket) = self.udp {
            tasks.spawn(port.take_datagrams(socket));
        }
    }
}

#[derive(Clone)]
struct SyslogPort {
    app: Arc<App>,
    ingester: Arc<Ingester>,
}

impl SyslogPort {
    fn sender(&self, peer: SocketAddr) -> Source {
        source_of(peer, self.ingester.settings.syslog_stream.clone())
    }

    fn admit(&self, peer: SocketAddr) -> Option<(Intake, SyslogCutter)> {
        let (sender, ingester) = (self.sender(peer), || Arc::clone(&self.ingester));
        let gate = Gate::open(&self.app, None, &sender)
            .inspect_err(|refusal| self.app.node.note_refusal(peer, refusal))
            .ok()?;
        // A sender cannot be told of the limit on sources, so past it only the labels are lost.
        let sender = match gate.admit(&sender) {
            Ok(()) => sender,
            Err(_) => Source::default().in_stream(sender.stream().clone()),
        };
        Some((
            Intake::new(gate.clone(), ingester(), Mode::Fast),
            SyslogCutter::new(gate, Packer::new(ingester()), sender),
        ))
    }

    async fn take_connection(self, Connection { mut stream, peer }: Connection) {
        let mut first_bytes = Vec::new();
        match read_opening(&mut *stream, &mut first_bytes, &self.app.closing_intake).await {
            Opening::Lines => {}
            Opening::Silent => return,
            _ => {
                let reason = "it does not speak syslog, or speaks TLS to --syslog.tcp";
                return self.app.node.note_refusal(peer, reason);
            }
        }
        let Some((mut intake, cutter)) = self.admit(peer) else { return };
        if let Err(error) = intake.take_all(&mut *stream, first_bytes, cutter).await {
            tracing::warn!("syslog messages from {peer} may be lost: {error}");
        }
    }

    /// One datagram is one record, whatever it holds.
    async fn take_datagrams(self, socket: UdpSocket) {
        let (mut datagram, stop) = (vec![0; MAX_DATAGRAM_BYTES], &self.app.closing_intake);
        while let Some(received) = stop.run_until_cancelled(socket.recv_from(&mut datagram)).await {
            let Ok((_, peer)) = received else { continue };
            let Some((mut intake, mut cutter)) = self.admit(peer) else { continue };
            let frames = block_in_place(|| {
                let (mut next, mut taken_bytes) = (received.ok(), 0);
                while let Some((len, peer)) = next {
                    cutter.sender = Arc::new(self.sender(peer));
                    cutter.take(Piece { bytes: &datagram[..len], is_first: true });
                    taken_bytes += len + 1;
                    next = (taken_bytes < CHUNK_BYTES)
                        .then(|| socket.try_recv_from(&mut datagram).ok())
                        .flatten();
                }
                cutter.flush(false).seal()
            });
            for frame in frames {
                if let Err(error) = intake.store(frame).await {
                    tracing::warn!("syslog datagrams are lost: {error}");
                }
            }
            stop.run_until_cancelled(self.ingester.rates.slow_down(cutter.sender())).await;
        }
    }
}
