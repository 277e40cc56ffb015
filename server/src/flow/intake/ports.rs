//! The fast, durable and bulk ports: plain lines, or HTTP for the agent.

use std::io::Cursor;
use std::sync::Arc;
use std::time::Duration;

use oklog_common::api::Mode;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::time::{sleep, timeout};
use tokio_util::sync::CancellationToken;

use super::Intake;
use super::admitter::Admitter;
use super::appender::Appender;
use super::lines::LineCutter;
use super::opening::{DetectedProtocol, classify};
use super::socket::{FIRST_READ_BYTES, source_of};
use crate::base::listen::{Connection, GREETING_TIMEOUT, Socket};

/// How long a stopping server waits for a connection's first bytes. This is enough to read what the
/// kernel has already received.
const OPENING_WAIT_AT_STOP: Duration = Duration::from_millis(100);

impl Intake {
    /// Stores the lines from a connection to an ingest port. If the sender is an agent, this
    /// instead returns the connection with its first bytes put back, to be served as HTTP.
    pub(crate) async fn take_connection(
        self: &Arc<Self>,
        mode: Mode,
        mut connection: Connection,
    ) -> Option<Connection> {
        let mut first_bytes = Vec::new();
        let reading = read_opening(&mut *connection.stream, &mut first_bytes, self.closing());
        // A sender that needs no token may stay silent for as long as it has nothing to log.
        let opening = match self.access.identify(None) {
            Ok(_) => reading.await,
            Err(_) => timeout(GREETING_TIMEOUT, reading).await.unwrap_or(DetectedProtocol::Lines),
        };
        let refusals = &self.environment.refusals;
        match opening {
            DetectedProtocol::Batches => {
                let (reader, writer) = tokio::io::split(connection.stream);
                let stream =
                    Box::new(tokio::io::join(Cursor::new(first_bytes).chain(reader), writer));
                return Some(Connection { stream, ..connection });
            }
            DetectedProtocol::OtherRequest => {
                let advice = "this port takes lines and the agent's batches; other requests go to the API's port, which is 7650 by default";
                connection.refuse(refusals, "400 Bad Request", advice).await;
            }
            DetectedProtocol::Tls => {
                let advice = "this server has no --tls.cert; connect without TLS";
                connection.refuse(refusals, "400 Bad Request", advice).await;
            }
            DetectedProtocol::Token { token, line_len } => {
                first_bytes.drain(..line_len);
                self.take_plain_lines(mode, connection, Some(token), first_bytes).await;
            }
            DetectedProtocol::Lines => {
                self.take_plain_lines(mode, connection, None, first_bytes).await
            }
            DetectedProtocol::Silent => {}
        }
        None
    }

    async fn take_plain_lines(
        self: &Arc<Self>,
        mode: Mode,
        mut connection: Connection,
        token: Option<Vec<u8>>,
        first_bytes: Vec<u8>,
    ) {
        let peer = connection.peer;
        let source = source_of(peer, self.settings.topic.clone());
        let admit = || {
            let admitter = Admitter::for_socket(self, token.as_deref(), &source)?;
            admitter.admit(&source).map(|()| admitter)
        };
        let admitter = match admit() {
            Ok(admitter) => admitter,
            Err(refusal) => {
                // A connection that sends nothing is a load balancer's health check, and is not
                // counted as a refusal.
                if token.is_some() || !first_bytes.is_empty() {
                    self.environment.refusals.note(peer, &refusal);
                }
                return connection.close_with(&format!("ERROR {refusal}\n")).await;
            }
        };
        let cutter = LineCutter::new(Arc::clone(self), source).with_topics(&admitter);
        let mut appender = Appender::new(admitter, mode);
        let outcome = appender.take_all(&mut *connection.stream, first_bytes, cutter).await;
        if let Err(error) = &outcome {
            tracing::warn!("lines from {peer} may be lost: {error}");
        }
        let reply = match outcome {
            _ if mode != Mode::Bulk => String::new(),
            Ok(()) => format!("OK {}\n", appender.records),
            Err(error) => format!("ERROR {error}\n"),
        };
        // A sender that does not wait for the reply loses nothing if it cannot be sent.
        let _ = connection
            .stream
            .write_all(reply.as_bytes())
            .await
            .and(connection.stream.shutdown().await);
    }
}

/// Reads into `bytes` until the connection's protocol is known.
pub(super) async fn read_opening(
    stream: &mut dyn Socket,
    bytes: &mut Vec<u8>,
    stop: &CancellationToken,
) -> DetectedProtocol {
    let read = async {
        loop {
            if let Some(opening) = classify(bytes) {
                return opening;
            }
            bytes.reserve(FIRST_READ_BYTES);
            if !matches!(stream.read_buf(bytes).await, Ok(1..)) {
                return DetectedProtocol::Lines;
            }
        }
    };
    let give_up = async {
        stop.cancelled().await;
        sleep(OPENING_WAIT_AT_STOP).await;
    };
    tokio::select! {
        opening = read => opening,
        () = give_up => if bytes.is_empty() { DetectedProtocol::Silent } else { DetectedProtocol::Lines },
    }
}
