//! The fast, durable and bulk ports: plain lines, or HTTP for the agent.

use std::collections::VecDeque;
use std::io::{self, Cursor};
use std::sync::Arc;
use std::time::Duration;

use futures_util::FutureExt;
use oklog_common::api::Mode;
use oklog_common::frame::Frame;
use oklog_common::retry::Backoff;
use oklog_common::source::{Label, Source, StreamName};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::task::coop::unconstrained;
use tokio::task::spawn_blocking;
use tokio::time::timeout;
use tokio_util::sync::CancellationToken;

use super::opening::{Opening, classify};
use super::{Ingester, LineCutter, Receipt};
use crate::accept::{Connection, GREETING_TIMEOUT, Stream};
use crate::access::{Grant, Scope};
use crate::http::{self, ApiError, App};
use crate::metrics::{Counted, Modality};

/// The most read from one connection before it is written as a batch.
const CHUNK_BYTES: usize = 512 << 10;
/// A bulk sender is slowed once this many of its batches await the store.
const MAX_UNCOMMITTED_BATCHES: usize = 1024;

/// What an idle connection reads into.
const FIRST_READ_BYTES: usize = 2 << 10;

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
    };
    let host = Label::new("host", &peer.ip().to_canonical().to_string());
    let source = Source::new(StreamName::default(), host).unwrap_or_default();
    let grant = match admit(&app, token.as_deref(), &source) {
        Ok(grant) => grant,
        Err(refusal) => {
            // One that closes without a word is a load balancer's check.
            if token.is_some() || !first_bytes.is_empty() {
                node.note_refusal(peer, &refusal);
            }
            return connection.close_with(&format!("ERROR {refusal}\n")).await;
        }
    };
    let Some(ingester) = node.ingester.clone() else { return };
    let mut lines = LineConnection {
        app: Arc::clone(&app),
        grant,
        ingester,
        mode,
        records: 0,
        uncommitted: VecDeque::new(),
    };
    let outcome = lines.take_lines(&mut *connection.stream, first_bytes, source).await;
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

fn admit(app: &App, token: Option<&[u8]>, source: &Source) -> Result<Arc<Grant>, ApiError> {
    let grant = app.node.access.identify(token)?;
    grant.check_scope(Scope::Ingest)?;
    app.admit(&grant, [source].into_iter())?;
    Ok(grant)
}

/// Reads until it is clear what the connection is.
async fn read_opening(
    stream: &mut dyn Stream,
    bytes: &mut Vec<u8>,
    stop: &CancellationToken,
) -> Opening {
    loop {
        if let Some(opening) = classify(bytes) {
            return opening;
        }
        bytes.reserve(FIRST_READ_BYTES);
        if !matches!(stop.run_until_cancelled(stream.read_buf(bytes)).await, Some(Ok(1..))) {
            return Opening::Lines;
        }
    }
}

struct LineConnection {
    app: Arc<App>,
    grant: Arc<Grant>,
    ingester: Arc<Ingester>,
    mode: Mode,
    records: u64,
    uncommitted: VecDeque<Receipt>,
}

impl LineConnection {
    async fn take_lines(
        &mut self,
        stream: &mut dyn Stream,
        mut chunk: Vec<u8>,
        source: Source,
    ) -> io::Result<()> {
        let app = Arc::clone(&self.app);
        let mut cutter = LineCutter::new(Arc::clone(&self.ingester), source);
        let mut is_open = true;
        loop {
            if !app.node.access.still_grants(&self.grant) {
                return Err(io::Error::other("its token was revoked"));
            }
            app.closing_intake.run_until_cancelled(cutter.slow_down()).await;
            let permit = app.intake_permits.acquire().await;
            let is_stopping = app.closing_intake.is_cancelled();
            is_open = is_open && read_available(stream, &mut chunk);
            // Once the server stops, what the kernel has already taken is still stored.
            let at_end = !is_open || (is_stopping && chunk.len() < CHUNK_BYTES);
            let frames;
            (cutter, frames) = spawn_blocking(move || {
                let mut frames = Vec::new();
                cutter.feed(&chunk, &mut frames);
                cutter.flush(at_end, &mut frames);
                (cutter, frames)
            })
            .await?;
            drop(permit);
            for frame in frames {
                self.store(frame).await?;
            }
            if at_end {
                self.wait_for_commits(0).await?;
                return if is_open {
                    Err(io::Error::other("the server is stopping"))
                } else {
                    Ok(())
                };
            }
            chunk = Vec::with_capacity(FIRST_READ_BYTES);
            is_open = matches!(
                app.closing_intake.run_until_cancelled(stream.read_buf(&mut chunk)).await,
                None | Some(Ok(1..))
            );
        }
    }

    /// The sender cannot be asked to resend, so a failing disk is retried, which pushes back on it.
    async fn store(&mut self, frame: Frame) -> io::Result<()> {
        let mut backoff = Backoff::new(Duration::from_millis(50), Duration::from_secs(2));
        let mut is_first_failure = true;
        while let Err(error) = self.try_store(&frame).await {
            if std::mem::take(&mut is_first_failure) {
                tracing::error!("cannot write lines: {error}; holding their sender back");
            }
            let pause = tokio::time::sleep(backoff.next_pause());
            self.app.closing_intake.run_until_cancelled(pause).await.ok_or(error)?;
        }
        self.records += u64::from(frame.header().records);
        self.wait_for_commits(MAX_UNCOMMITTED_BATCHES).await
    }

    async fn try_store(&mut self, frame: &Frame) -> io::Result<()> {
        let ingester = Arc::clone(&self.ingester);
        let (frame, mode) = (frame.clone(), self.mode);
        let receipt = spawn_blocking(move || ingester.append(&frame, mode)).await??;
        if mode == Mode::Bulk {
            self.uncommitted.push_back(receipt);
            return Ok(());
        }
        receipt.wait().await
    }

    async fn wait_for_commits(&mut self, may_remain: usize) -> io::Result<()> {
        while self.uncommitted.len() > may_remain
            && let Some(receipt) = self.uncommitted.pop_front()
        {
            receipt.wait().await?;
        }
        Ok(())
    }
}

/// Reads what has arrived, without waiting. False once the sender is done or gone.
fn read_available(stream: &mut dyn Stream, chunk: &mut Vec<u8>) -> bool {
    chunk.reserve_exact(CHUNK_BYTES.saturating_sub(chunk.len()));
    while chunk.len() < CHUNK_BYTES {
        match unconstrained(stream.read_buf(chunk)).now_or_never() {
            Some(Ok(1..)) => {}
            None => break,
            Some(Ok(0) | Err(_)) => return false,
        }
    }
    true
}
