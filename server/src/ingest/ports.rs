//! The fast, durable and bulk ports: plain lines, or HTTP for the agent.

use std::collections::VecDeque;
use std::io::{self, Cursor};
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use oklog_common::api::{BATCHES_PATH, Mode};
use oklog_common::frame::Frame;
use oklog_common::retry::Backoff;
use oklog_common::source::{Label, Source, StreamName};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::task::spawn_blocking;
use tokio_util::sync::CancellationToken;

use super::{Ingester, LineCutter, Receipt};
use crate::http::{self, App};
use crate::metrics::{Counted, Modality};

/// The most read from one connection before it is written as a batch.
const CHUNK_BYTES: usize = 512 << 10;
/// A bulk sender is slowed once this many of its batches await the store.
const MAX_UNCOMMITTED_BATCHES: usize = 1024;

pub(crate) async fn serve_port_connection(
    app: Arc<App>,
    mode: Mode,
    mut socket: TcpStream,
    peer: SocketAddr,
) {
    let clients = &app.node.environment.metrics.connected_clients;
    let _counted = Counted::new(&clients.get_or_create(&Modality { modality: mode.as_str() }));

    let request_line = format!("POST {BATCHES_PATH} HTTP/1.1\r\n").into_bytes();
    let mut opening = read_opening(&mut socket, &request_line, &app.closing_intake).await;
    if opening == request_line {
        let (reader, writer) = socket.into_split();
        let stream = tokio::io::join(Cursor::new(opening).chain(reader), writer);
        return http::serve_connection(
            stream,
            peer,
            http::batch_routes(&app, mode),
            app.closing_intake.clone(),
        )
        .await;
    }

    if opening.starts_with(b"GET /v1/")
        && read_available(&socket, &mut opening)
        && is_own_search(&opening)
    {
        let advice =
            "this port takes logs in; give --store the API's port, which is 7650 by default\n";
        let refusal =
            format!("HTTP/1.1 400 Bad Request\r\ncontent-length: {}\r\n\r\n{advice}", advice.len());
        // The client may have left.
        let _ = socket.write_all(refusal.as_bytes()).await;
        return;
    }

    let host = Label::new("host", &peer.ip().to_canonical().to_string());
    let source = Source::new(StreamName::default(), host).unwrap_or_default();
    let Some(ingester) = app.node.ingester.clone() else { return };
    let mut connection =
        LineConnection { app, ingester, mode, records: 0, uncommitted: VecDeque::new() };
    let outcome = connection.take_lines(&socket, opening, source).await;
    if let Err(error) = &outcome {
        tracing::warn!("lines from {peer} may be lost: {error}");
    }
    if mode == Mode::Bulk {
        let reply = match outcome {
            Ok(()) => format!("OK {}\n", connection.records),
            Err(error) => format!("ERROR {error}\n"),
        };
        // A sender that does not wait for the reply has nothing to lose by it.
        let _ = socket.write_all(reply.as_bytes()).await;
    }
}

/// Whether it is a whole request from oklog's own client, which no log could be taken for.
fn is_own_search(bytes: &[u8]) -> bool {
    bytes.ends_with(b"\r\n\r\n") && memchr::memmem::find(bytes, b"\r\nuser-agent: oklog/").is_some()
}

/// Reads for as long as the bytes could still turn out to be `expected`.
async fn read_opening(
    socket: &mut TcpStream,
    expected: &[u8],
    stop: &CancellationToken,
) -> Vec<u8> {
    let mut opening = vec![0; expected.len()];
    let mut len = 0;
    while len < expected.len() && expected.starts_with(&opening[..len]) {
        match stop.run_until_cancelled(socket.read(&mut opening[len..])).await {
            Some(Ok(read @ 1..)) => len += read,
            _ => break,
        }
    }
    opening.truncate(len);
    opening
}

struct LineConnection {
    app: Arc<App>,
    ingester: Arc<Ingester>,
    mode: Mode,
    records: u64,
    uncommitted: VecDeque<Receipt>,
}

impl LineConnection {
    async fn take_lines(
        &mut self,
        socket: &TcpStream,
        mut chunk: Vec<u8>,
        source: Source,
    ) -> io::Result<()> {
        let app = Arc::clone(&self.app);
        let mut cutter = LineCutter::new(Arc::clone(&self.ingester), source);
        loop {
            let permit = app.intake_permits.acquire().await;
            let is_stopping = app.closing_intake.is_cancelled();
            let is_open = read_available(socket, &mut chunk);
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
            chunk = Vec::new();
            app.closing_intake.run_until_cancelled(socket.readable()).await;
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
fn read_available(socket: &TcpStream, chunk: &mut Vec<u8>) -> bool {
    chunk.reserve_exact(CHUNK_BYTES - chunk.len());
    while chunk.len() < CHUNK_BYTES {
        match socket.try_read_buf(chunk) {
            Ok(1..) => {}
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => break,
            Ok(0) | Err(_) => return false,
        }
    }
    true
}
