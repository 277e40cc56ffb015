//! What belongs to the process as a whole: its log, its limits, its runtime and its signals.

use std::io;
use std::path::PathBuf;

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use tokio::runtime::{Builder, Runtime};
use tokio::signal::unix::{Signal, SignalKind, signal};
use tracing::Level;
use tracing_subscriber::filter::Targets;
use tracing_subscriber::fmt::MakeWriter;
use tracing_subscriber::prelude::*;

/// Sends oklog's own log, and no library's, to `writer`.
pub(crate) fn log_to(writer: impl for<'a> MakeWriter<'a> + Send + Sync + 'static, debug: bool) {
    let own = Targets::new().with_target("oklog", if debug { Level::DEBUG } else { Level::INFO });
    let format = tracing_subscriber::fmt::layer()
        .with_writer(writer)
        .with_target(false)
        .log_internal_errors(false);
    tracing_subscriber::registry().with(format).with(own).init();
}

/// Returns the folder that `variable` names, or else `fallback` within the home folder.
pub(crate) fn xdg_folder(variable: &str, fallback: &str) -> Option<PathBuf> {
    let set = std::env::var_os(variable).map(PathBuf::from).filter(|path| path.is_absolute());
    set.or_else(|| Some(std::env::home_dir()?.join(fallback)))
}

/// Raises the soft limit on file descriptors to the hard limit.
pub(crate) fn raise_descriptor_limit() {
    let limit = getrlimit(Resource::Nofile);
    // A failure is harmless: under the old limit, fewer files are kept open.
    let _ = setrlimit(Resource::Nofile, Rlimit { current: limit.maximum, ..limit });
}

/// Runs `work` to its end, and does not wait for tasks that it leaves behind.
fn run_on<T>(runtime: Runtime, work: impl Future<Output = T>) -> T {
    let outcome = runtime.block_on(work);
    runtime.shutdown_background();
    outcome
}

pub(crate) fn run_single_threaded<T>(work: impl Future<Output = T>) -> io::Result<T> {
    Ok(run_on(Builder::new_current_thread().enable_all().build()?, work))
}

pub(crate) fn run_multi_threaded<T>(work: impl Future<Output = T>) -> io::Result<T> {
    Ok(run_on(Builder::new_multi_thread().enable_all().build()?, work))
}

/// Catches SIGTERM and SIGINT from the moment of its creation.
pub(crate) struct StopSignals([Signal; 2]);

impl StopSignals {
    pub(crate) fn catch() -> io::Result<Self> {
        Ok(Self([signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?]))
    }

    pub(crate) async fn received(&mut self) {
        let [terminate, interrupt] = &mut self.0;
        tokio::select! {
            _ = terminate.recv() => {}
            _ = interrupt.recv() => {}
        }
    }
}

/// Makes SIGTERM a clean exit, for a command that has nothing to save. The signal is awaited on a
/// separate thread, because the command may be blocked on its output.
pub(crate) fn exit_on_sigterm() -> io::Result<()> {
    let runtime = Builder::new_current_thread().enable_io().build()?;
    let mut terminate = runtime.block_on(async { signal(SignalKind::terminate()) })?;
    let wait = move || {
        runtime.block_on(terminate.recv());
        std::process::exit(0);
    };
    std::thread::Builder::new().name("signals".into()).spawn(wait).map(drop)
}
