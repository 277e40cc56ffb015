//! The syslog ports. The protocol has no acknowledgements and no tokens, so its senders are
//! anonymous, and their messages are written in fast mode.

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
use super::Intake;
use super::admitter::Admitter;
use super::appender::Appender;
use super::cutter::Cutter;
use super::opening::DetectedProtocol;
use super::packer::Packer;
use super::ports::read_opening;
use super::socket::{CHUNK_BYTES, source_of};
use crate::base::access::{Access, Scope};
use crate::base::listen::{AcceptPolicy, Acceptor, Connection, Exposure, Port};
use crate::base::settings::ServerSettings;

const MAX_DATAGRAM_BYTES: usize = 64 << 10;
/// The UDP receive buffer to request; the kernel grants up to `net.core.rmem_max`. The buffer
/// absorbs a burst of datagrams during a slow write.
const RECEIVE_BUFFER_BYTES: usize = 8 << 20;

pub(crate) struct SyslogPorts {
    pub tcp: Option<TcpListener>,
    pub tls: Option<TcpListener>,
    pub udp: Option<UdpSocket>,
}

impl SyslogPorts {
    /// Returns the TCP, TLS and UDP ports, each if it is configured. Fails if a configured port
    /// conflicts with the access settings.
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
    pub(crate) fn serve(
        self,
        intake: &Arc<Intake>,
        policy: &Arc<AcceptPolicy>,
        tasks: &TaskTracker,
    ) {
        let (port, supervisor) =
            (SyslogPort { intake: Arc::clone(intake) }, &intake.environment.supervisor);
        for (listener, is_plain) in [(self.tcp, true), (self.tls, false)] {
            let Some(listener) = listener else { continue };
            let acceptor =
                Acceptor { is_plain, ..Acceptor::new(policy, listener, tasks, intake.closing()) };
            let port = port.clone();
            let accepting =
                acceptor.run(move |connection| port.clone().take_connection(connection));
            tasks.spawn(supervisor.run("syslog listener", accepting));
        }
        if let Some(socket) = self.udp {
            tasks.spawn(supervisor.run("syslog listener", port.take_datagrams(socket)));
        }
    }
}

#[derive(Clone)]
struct SyslogPort {
    intake: Arc<Intake>,
}

impl SyslogPort {
    fn sender(&self, peer: SocketAddr) -> Source {
        source_of(peer, self.intake.settings.syslog_stream.clone())
    }

    fn admit(&self, peer: SocketAddr) -> Option<(Appender, SyslogCutter)> {
        let sender = self.sender(peer);
        let admitter = Admitter::for_socket(&self.intake, None, &sender)
            .inspect_err(|refusal| self.intake.environment.refusals.note(peer, refusal))
            .ok()?;
        let sender = within_source_limit(&admitter, sender);
        Some((
            Appender::new(admitter.clone(), Mode::Fast),
            SyslogCutter::new(admitter, Packer::new(Arc::clone(&self.intake)), sender),
        ))
    }

    async fn take_connection(self, Connection { mut stream, peer }: Connection) {
        let mut first_bytes = Vec::new();
        match read_opening(&mut *stream, &mut first_bytes, self.intake.closing()).await {
            DetectedProtocol::Lines => {}
            DetectedProtocol::Silent => return,
            _ => {
                let reason = "it does not speak syslog, or speaks TLS to --syslog.tcp";
                return self.intake.environment.refusals.note(peer, reason);
            }
        }
        let Some((mut appender, cutter)) = self.admit(peer) else { return };
        if let Err(error) = appender.take_all(&mut *stream, first_bytes, cutter).await {
            tracing::warn!("syslog messages from {peer} may be lost: {error}");
        }
    }

    /// Stores each datagram as one record, even if it contains newlines.
    async fn take_datagrams(self, socket: UdpSocket) {
        let (mut datagram, stop) = (vec![0; MAX_DATAGRAM_BYTES], self.intake.closing());
        while let Some(received) = stop.run_until_cancelled(socket.recv_from(&mut datagram)).await {
            let Ok((_, peer)) = received else { continue };
            let Some((mut appender, mut cutter)) = self.admit(peer) else { continue };
            let frames = block_in_place(|| {
                let (mut next, mut taken_bytes, mut admitted) = (received.ok(), 0, peer.ip());
                while let Some((len, peer)) = next {
                    if std::mem::replace(&mut admitted, peer.ip()) != peer.ip() {
                        cutter.sender =
                            Arc::new(within_source_limit(&appender.admitter, self.sender(peer)));
                    }
                    cutter.take(Piece { bytes: &datagram[..len], is_first: true });
                    taken_bytes += len + 1;
                    next = (taken_bytes < CHUNK_BYTES)
                        .then(|| socket.try_recv_from(&mut datagram).ok())
                        .flatten();
                }
                cutter.flush(false).seal()
            });
            for frame in frames {
                if let Err(error) = appender.store(frame).await {
                    tracing::warn!("syslog datagrams are lost: {error}");
                }
            }
            appender.admitter.slow_down(cutter.sender()).await;
        }
    }
}

/// Drops the labels of a sender that is over the limit on sources. A syslog sender cannot be told
/// of the limit, so its messages are stored all the same.
fn within_source_limit(admitter: &Admitter, sender: Source) -> Source {
    match admitter.admit(&sender) {
        Ok(()) => sender,
        Err(_) => Source::default().in_stream(sender.stream().clone()),
    }
}
