//! The endpoints that report on a running agent: a status socket in its state folder, and an
//! optional HTTP port for metrics.

use std::fs::File;
use std::io::Read;
use std::os::fd::AsRawFd;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, ensure};
use axum::Router;
use axum::http::{HeaderMap, Method, StatusCode, header};
use axum::routing::get;
use oklog_common::address::Address;
use oklog_common::metrics;
use oklog_common::supervisor::Supervisor;
use oklog_common::web::WebPolicy;
use tokio::io::AsyncWriteExt;
use tokio::net::{TcpListener, UnixListener};

use crate::status::Status;

const STATUS_TIMEOUT: Duration = Duration::from_secs(10);

/// Returns a path to the status socket through the folder's descriptor, because a socket's path is
/// limited to about 100 bytes.
fn socket_path(folder: &File) -> PathBuf {
    format!("/proc/self/fd/{}/status.sock", folder.as_raw_fd()).into()
}

/// Returns the status of the running agent that uses `state_dir`.
pub fn ask_status(state_dir: &Path) -> anyhow::Result<Status> {
    let connect = || std::os::unix::net::UnixStream::connect(socket_path(&File::open(state_dir)?));
    let mut socket = connect().map_err(|error| {
        anyhow::anyhow!(
            "no agent answers in {} ({error}); start one, or give its --state-dir and run as its user",
            state_dir.display()
        )
    })?;
    socket.set_read_timeout(Some(STATUS_TIMEOUT))?;
    let mut json = Vec::new();
    socket.read_to_end(&mut json).context("the agent does not answer")?;
    serde_json::from_slice(&json).context("the agent's answer is cut short; try again")
}

/// Binds the status socket. The caller holds the folder's lock, so an existing socket is stale.
pub(crate) fn bind_status(state_dir: &Path) -> std::io::Result<UnixListener> {
    let folder = File::open(state_dir)?;
    let _ = std::fs::remove_file(socket_path(&folder));
    UnixListener::bind(socket_path(&folder))
}

pub(crate) async fn serve_status<F: Future<Output = Status>>(
    listener: UnixListener,
    status: impl Fn() -> F,
) {
    loop {
        let Ok((mut socket, _)) = listener.accept().await else {
            tokio::time::sleep(Duration::from_secs(1)).await;
            continue;
        };
        let json = serde_json::to_vec(&status().await).unwrap_or_default();
        // The client may have disconnected.
        let _ = tokio::time::timeout(STATUS_TIMEOUT, socket.write_all(&json)).await;
    }
}

pub(crate) async fn bind_api(
    address: &Address,
    allow_anonymous: bool,
) -> anyhow::Result<TcpListener> {
    ensure!(!address.is_tls(), "--api speaks plain HTTP; drop https://");
    let sockets = tokio::net::lookup_host((address.host(), address.port())).await;
    let socket = sockets.ok().and_then(|sockets| sockets.min_by_key(|socket| socket.is_ipv6()));
    let socket = socket.with_context(|| format!("--api {address}: the name has no address"))?;
    ensure!(
        allow_anonymous || socket.ip().to_canonical().is_loopback(),
        "--api {address} would let other hosts in with no credentials; pass --allow-anonymous \
         to accept that, or use a loopback address"
    );
    TcpListener::bind(socket).await.with_context(|| format!("cannot listen on --api {address}"))
}

/// Serves `/health` and `/metrics`.
pub(crate) async fn serve_api(
    listener: TcpListener,
    allow_anonymous: bool,
    supervisor: Arc<Supervisor>,
    render_metrics: impl Fn() -> String + Clone + Send + Sync + 'static,
) {
    let health = async move || match supervisor.failure() {
        Some(failure) => Err((StatusCode::SERVICE_UNAVAILABLE, failure + "\n")),
        None => Ok("OK\n"),
    };
    let metrics = async move |method: Method, headers: HeaderMap| {
        let policy = WebPolicy::default();
        let is_from_page = policy.check_origin(&headers).is_err()
            || !allow_anonymous && policy.check_host(&method, &headers).is_err();
        if is_from_page {
            return Err((
                StatusCode::FORBIDDEN,
                "web pages may not read this; ask for localhost\n",
            ));
        }
        Ok(([(header::CONTENT_TYPE, metrics::CONTENT_TYPE)], render_metrics()))
    };
    let routes = Router::new().route("/metrics", get(metrics)).route("/health", get(health));
    if let Err(error) = axum::serve(listener, routes).await {
        tracing::error!("--api has stopped: {error}");
    }
}
