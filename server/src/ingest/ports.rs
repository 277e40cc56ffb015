//! The fast, durable and bulk ports: plain lines, or HTTP for the agent.

use std::io::Cursor;
use std::sync::Arc;
use std::time::Duration;

use oklog_common::api::Mode;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::time::{sleep, timeout};
use tokio_util::sync::CancellationToken;

use super::LineCutter;
use super::connection::{FIRST_READ_BYTES, Intake, source_of};
use super::opening::{Opening, classify};
use crate::accept::{Connection, GREETING_TIMEOUT, Stream};
use crate::http::{self, App, Gate};
use crate::metrics::{Counted, Modality};

/// Time enough to read what the kernel has already taken.
const OPENING_WAIT_AT_STOP: Duration = Duration::from_millis(100);

pub(crate) async fn serve_port_connection(app: Arc<App>, mode: Mode, mut connection: Connection) {
    let (node, peer) = (&app.node, connection.peer);
    let _counted = Counted::new(
        &node
            .environment
            .metrics
            .connected_clients
            .get_or_create(&Modality { modality: mode.as_str() }),
    );
    let mut first_bytes = Vec::new();
    let reading = read_opening(&mut *connection.stream, &mut first_bytes, &app.closing_intake);
    // A sender that needs no token may stay silent for as long as it has nothing to log.
    let opening = match node.access.identify(None) {
        Ok(_) => reading.await,
        Err(_) => timeout(GREETING_TIMEOUT, reading).await.unwrap_or(Opening::Lines),
    };
    let token = match opening {
        Opening::Batches => {
            let (reader, writer) = tokio::io::split(connection.stream);
            let stream = Box::new(tokio::io::join(Cursor::new(first_bytes).chain(reader), writer));
            return http::serve_connection(
                Connection { stream, peer },
                http::batch_routes(&app, mode),
                app.closing_intake.clone(),
            )
            .await;
        }
        Opening::OtherRequest => {
            let advice = "this port takes lines and the agent's batches; other requests go to the API's port, which is 7650 by default";
            return connection.refuse(node, "400 Bad Request", advice).await;
        }
        Opening::Tls => {
            return connection
                .refuse(
                    node,
                    "400 Bad Request",
                    "this server has no --tls.cert; connect without TLS",
                )
                .await;
        }
        Opening::Token { token, line_len } => {
            first_bytes.drain(..line_len);
            Some(token)
        }
        Opening::Lines => None,
        Opening::Silent => return,
    };
    let Some(ingester) = node.ingester.clone() else { return };
    let source = source_of(peer, ingester.settings.topic.clone());
    let opened = Gate::open(&app, token.as_deref(), &source);
    let gate = match opened.and_then(|gate| gate.admit(&source).map(|()| gate)) {
        Ok(gate) => gate,
        Err(refusal) => {
            // One that closes without a word is a load balancer's check.
            if token.is_some() || !first_bytes.is_empty() {
                node.note_refusal(peer, &refusal);
            }
            return connection.close_with(&format!("ERROR {refusal}\n")).await;
        }
    };
    let cutter = LineCutter::new(Arc::clone(&ingester), source).with_topics(&gate);
    let mut lines = Intake::new(gate, ingester, mode);
    let outcome = lines.take_all(&mut *connection.stream, first_bytes, cutter).await;
    if let Err(error) = &outcome {
        tracing::warn!("lines from {peer} may be lost: {error}");
    }
    let reply = match outcome {
        _ if mode != Mode::Bulk => String::new(),
        Ok(()) => format!("OK {}\n", lines.records),
        Err(error) => format!("ERROR {error}\n"),
    };
    // A sender that does not wait for the reply has nothing to lose by it.
    let _ =
        connection.stream.write_all(reply.as_bytes()).await.and(connection.stream.shutdown().await);
}

/// Reads until it is clear what the connection is.
pub(super) async fn read_opening(
    stream: &mut dyn Stream,
    bytes: &mut Vec<u8>,
    stop: &CancellationToken,
) -> Opening {
    let read = async {
        loop {
            if let Some(opening) = classify(bytes) {
                return opening;
            }
            bytes.reserve(FIRST_READ_BYTES);
            if !matches!(stream.read_buf(bytes).await, Ok(1..)) {
                return Opening::Lines;
            }
        }
    };
    let give_up = async {
        stop.cancelled().await;
        sleep(OPENING_WAIT_AT_STOP).await;
    };
    tokio::select! {
        opening = read => opening,
        () = give_up => if bytes.is_empty() { Opening::Silent } else { Opening::Lines },
    }
}
