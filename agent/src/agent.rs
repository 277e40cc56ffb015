//! A running agent: start it, reload it, and stop it.

use std::path::Path;
use std::sync::{Arc, mpsc};
use std::thread::JoinHandle;
use std::time::Duration;

use anyhow::{Context, bail, ensure};
use oklog_common::disk::{Disk, FolderLock, RealDisk};
use oklog_common::time_text::format_duration;
use oklog_common::visible::Visible;
use parking_lot::Mutex;
use tokio::sync::oneshot;
use tokio::time::{Instant, sleep_until, timeout};
use tokio_util::sync::CancellationToken;
use tokio_util::task::AbortOnDropHandle;

use crate::notices::Topic;
use crate::read::{Command, InputReader, Inputs};
use crate::settings::AgentSettings;
use crate::shared::Shared;
use crate::ship::Shipper;
use crate::spool::{MemoryDisk, Queue, Spool};
use crate::status::{SpoolStatus, Status};
use crate::{control, metrics};

/// How long a stop waits for the reading thread. It then waits `DRAIN_TIMEOUT` for
/// acknowledgements.
const STOP_READING_TIMEOUT: Duration = Duration::from_secs(2);
const DRAIN_TIMEOUT: Duration = Duration::from_secs(2);
/// A stop waits this long to hear which batches are stored.
const LAST_REVIEW_TIMEOUT: Duration = Duration::from_millis(400);
const LIST_FILES_TIMEOUT: Duration = Duration::from_secs(3);

/// How much an agent has read and sent.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Progress {
    pub read_bytes: u64,
    /// Bytes of the files that are still to be read.
    pub unread_bytes: u64,
    pub sent_records: u64,
}

/// The parts of an agent that the status socket and the metrics endpoint read.
#[derive(Debug)]
struct Parts {
    shared: Shared,
    queue: Arc<Queue>,
    commands: mpsc::Sender<Command>,
    current: Mutex<Current>,
}

/// The parts of an agent that a reload replaces.
#[derive(Debug)]
struct Current {
    shipper: Arc<Shipper>,
    capacity: u64,
    _shipping: AbortOnDropHandle<()>,
}

/// A running agent. It needs a tokio runtime.
#[derive(Debug)]
pub struct Agent {
    settings: AgentSettings,
    parts: Arc<Parts>,
    started_at: Instant,
    reader: JoinHandle<()>,
    inputs_ended: CancellationToken,
    reader_stopped: CancellationToken,
    _servers: Vec<AbortOnDropHandle<()>>,
    _lock: Option<FolderLock>,
}

impl Agent {
    /// Recovers the state folder, and starts reading and sending.
    pub async fn start(settings: AgentSettings) -> anyhow::Result<Self> {
        let in_folder = |folder: &Path| format!("cannot use the state folder {}", folder.display());
        settings.validate()?;
        let state_dir = settings.state_dir.as_deref();
        let lock = state_dir
            .map(|dir| FolderLock::acquire(dir).with_context(|| in_folder(dir)))
            .transpose()?;
        // The state folder's real path is known only once the folder exists, so the inputs are
        // compiled again here.
        let inputs = Inputs::new(&settings)?;

        let shared = Shared::default();
        let disk: Arc<dyn Disk> =
            if lock.is_some() { Arc::new(RealDisk) } else { Arc::new(MemoryDisk::default()) };
        let folder = state_dir.unwrap_or(Path::new("memory"));
        let spool =
            Spool::open(disk, folder, inputs.policy, &shared).with_context(|| in_folder(folder))?;
        let queue = Arc::clone(spool.queue());
        let (commands, command_receiver) = mpsc::channel();
        let current = Mutex::new(Current::start(&settings, &inputs, &queue, &shared));
        let parts = Arc::new(Parts { shared: shared.clone(), queue, commands, current });
        let servers = start_servers(&settings, &parts).await?;

        let (inputs_ended, reader_stopped) = (CancellationToken::new(), CancellationToken::new());
        let (ended, stopped) = (inputs_ended.clone(), reader_stopped.clone().drop_guard());
        let reader = InputReader::new(inputs, spool, shared.clone())?;
        let Shared { supervisor, waker, .. } = shared;
        let reader = std::thread::Builder::new().name("reader".into()).spawn(move || {
            let (_stopped, _watched) = (stopped, supervisor.watch("reading"));
            waker.register_current_thread();
            reader.run(&command_receiver, || ended.cancel());
        })?;
        Ok(Self {
            settings,
            parts,
            started_at: Instant::now(),
            reader,
            inputs_ended,
            reader_stopped,
            _servers: servers,
            _lock: lock,
        })
    }

    /// Changes the settings without losing or repeating a line. On an error, the old settings stay
    /// in force.
    pub fn reload(&mut self, settings: AgentSettings) -> anyhow::Result<()> {
        settings.credentials.check()?;
        let inputs = Inputs::new(&settings)?;
        let fixed = |s: &AgentSettings| {
            (
                s.state_dir.clone(),
                s.api.clone(),
                s.once,
                s.sources.iter().any(|source| source.stdin),
            )
        };
        ensure!(
            fixed(&settings) == fixed(&self.settings),
            "state-dir, api, once and stdin change only with a restart"
        );
        let Parts { queue, shared, current, .. } = &*self.parts;
        *current.lock() = Current::start(&settings, &inputs, queue, shared);
        self.parts.send_command(Command::Reload(Box::new(inputs)));
        self.settings = settings;
        Ok(())
    }

    pub fn progress(&self) -> Progress {
        let stats = &self.parts.shared.stats;
        Progress {
            read_bytes: stats.read_bytes.get(),
            unread_bytes: stats.files().lag_bytes,
            sent_records: stats.sent_records.get(),
        }
    }

    /// Resolves once the inputs have ended and every batch is acknowledged, the deadline has
    /// passed, or a worker has died. Inputs that are followed never end.
    pub async fn finished(&self) {
        let all_sent = async {
            self.inputs_ended.cancelled().await;
            self.parts.shipper().wait_until_idle().await;
        };
        let deadline = self.settings.deadline.and_then(|limit| self.started_at.checked_add(limit));
        tokio::select! {
            _ = self.reader_stopped.run_until_cancelled(all_sent) => {}
            () = sleep_until(deadline.unwrap_or(self.started_at)), if deadline.is_some() => {}
            _ = self.failed() => {}
        }
    }

    /// Resolves if a background worker dies. The agent must then be stopped, and started anew.
    pub async fn failed(&self) -> anyhow::Error {
        anyhow::Error::msg(self.parts.shared.supervisor.failed().await)
    }

    /// Stops the agent within five seconds. An error says what was not shipped and never will be.
    pub async fn stop(self) -> anyhow::Result<()> {
        let Parts { shared, queue, .. } = &*self.parts;
        let has_ended = self.inputs_ended.is_cancelled();
        let missed = self.settings.deadline.filter(|&limit| self.started_at.elapsed() >= limit);
        // Batches that are acknowledged before the positions are saved need no resend at the next
        // start.
        if self.parts.has_healthy_target() {
            let _ = timeout(DRAIN_TIMEOUT / 8, queue.wait_until_sent()).await;
            let _ = timeout(LAST_REVIEW_TIMEOUT, self.parts.shipper().review()).await;
        }
        self.parts.send_command(Command::Stop);
        if timeout(STOP_READING_TIMEOUT, self.reader_stopped.cancelled()).await.is_ok() {
            // The supervisor reports a panic of the thread.
            let _ = self.reader.join();
        }
        if let Some(failure) = shared.supervisor.failure() {
            bail!("{failure}, which then sends what is in the spool");
        }
        let has_state = self.settings.state_dir.is_some();
        if missed.is_none() && (!has_state || self.parts.has_healthy_target()) {
            let _ = timeout(DRAIN_TIMEOUT, queue.wait_until_sent()).await;
        }

        let is_sent = queue.is_sent();
        log_what_is_left(&self.parts, has_state);
        if let Some(limit) = missed.filter(|_| !has_ended || !is_sent) {
            let cause = shared.notices.active_of([Topic::Target, Topic::Dns, Topic::Copies]);
            let cause = cause.first().map_or(String::new(), |cause| format!(": {cause}"));
            let rest = if has_state { "; run it again to ship the rest" } else { "" };
            bail!("not all was shipped within --deadline {}{cause}{rest}", format_duration(limit));
        }
        if has_ended {
            let refused = shared.stats.refused_records.get();
            ensure!(refused == 0, "{refused} records were refused for good");
            let unread = [Topic::Unreadable, Topic::Read, Topic::NoMatch, Topic::Journal];
            ensure!(
                !unread.into_iter().any(|topic| shared.notices.is_active(topic)),
                "not every input could be read"
            );
        }
        Ok(())
    }
}

impl Current {
    fn start(
        settings: &AgentSettings,
        inputs: &Inputs,
        queue: &Arc<Queue>,
        shared: &Shared,
    ) -> Self {
        inputs.warnings.iter().for_each(|warning| tracing::warn!("{}", Visible::line(warning)));
        let shipper = Arc::new(Shipper::new(settings, queue, shared));
        let shipping = shared.supervisor.run("shipping", Arc::clone(&shipper).run());
        Self {
            shipper,
            capacity: inputs.policy.capacity,
            _shipping: AbortOnDropHandle::new(tokio::spawn(shipping)),
        }
    }
}

/// Logs which records are not yet stored as the agent stops, and what becomes of them.
fn log_what_is_left(parts: &Parts, has_state: bool) {
    let Parts { shared: Shared { stats, .. }, queue, .. } = parts;
    let unsent = stats.unsent_records();
    if !has_state && unsent > 0 {
        tracing::error!(
            "{unsent} records were not acknowledged, and may be lost; --state-dir would keep them"
        );
    } else if let waiting @ 1.. = queue.waiting_bytes()
        && (unsent > 0 || !parts.has_healthy_target())
    {
        tracing::info!("{waiting} bytes of the spool are not yet sent; the next run sends them");
    }
    if let kept @ 1.. = queue.kept_records() {
        let fate = match has_state {
            true => "they stay in the spool, and the next run resends any that are lost",
            false => "their ingester holds them, and --mode bulk would wait for the stores",
        };
        tracing::info!("{kept} records are acknowledged, but not yet stored; {fate}");
    }
    if let displaced @ 1.. = stats.displaced_records.get() {
        tracing::info!(
            "{displaced} acknowledged records gave way to new ones before they were stored; a larger --buffer-size would keep them"
        );
    }
    if let dropped @ 1.. = stats.dropped_records.get() {
        tracing::warn!("{dropped} records were dropped because the spool was full");
    }
}

async fn start_servers(
    settings: &AgentSettings,
    parts: &Arc<Parts>,
) -> anyhow::Result<Vec<AbortOnDropHandle<()>>> {
    let mut tasks = Vec::new();
    if let Some(address) = &settings.api {
        let listener = control::bind_api(address, settings.allow_anonymous).await?;
        tracing::info!("serving metrics on {}", listener.local_addr()?);
        let (scraped, supervisor) = (Arc::clone(parts), Arc::clone(&parts.shared.supervisor));
        let render = move || scraped.render_metrics();
        let api = control::serve_api(listener, settings.allow_anonymous, supervisor, render);
        tasks.push(tokio::spawn(parts.shared.supervisor.run("API", api)));
    }
    match settings.state_dir.as_deref().map(control::bind_status) {
        Some(Ok(listener)) => {
            let asked = Arc::clone(parts);
            let status = control::serve_status(listener, move || Arc::clone(&asked).status());
            tasks.push(tokio::spawn(parts.shared.supervisor.run("status", status)));
        }
        Some(Err(error)) => tracing::warn!("`oklog-agent status` will not work: {error}"),
        None => {}
    }
    Ok(tasks.into_iter().map(AbortOnDropHandle::new).collect())
}

impl Parts {
    fn shipper(&self) -> Arc<Shipper> {
        Arc::clone(&self.current.lock().shipper)
    }

    fn has_healthy_target(&self) -> bool {
        self.shipper().targets.healthy_count() > 0
    }

    fn render_metrics(&self) -> String {
        metrics::render(&self.shared.stats, &self.queue, &self.shipper().targets)
    }

    fn send_command(&self, command: Command) {
        // If the reading thread is gone, `finished` resolves.
        let _ = self.commands.send(command);
        self.shared.waker.wake();
    }

    async fn status(self: Arc<Self>) -> Status {
        let (reply, files) = oneshot::channel();
        self.send_command(Command::ListFiles(reply));
        let files = timeout(LIST_FILES_TIMEOUT, files).await.ok().and_then(Result::ok);
        let mut problems = self.shared.notices.problems();
        if files.is_none() {
            problems.push("reading does not respond; a file system may be hanging".to_owned());
        }
        let (stats, current) = (&self.shared.stats, self.current.lock());
        Status {
            problems,
            notices: self.shared.notices.active_of([Topic::Undated]),
            files: files.unwrap_or_default(),
            spool: SpoolStatus {
                bytes: self.queue.waiting_bytes(),
                capacity: current.capacity,
                dropped_records: stats.dropped_records.get(),
                refused_records: stats.refused_records.get(),
                damaged_bytes: stats.damaged_spool_bytes.get(),
                kept_records: self.queue.kept_records(),
                kept_bytes: self.queue.kept_bytes(),
                displaced_records: stats.displaced_records.get(),
                resent_records: stats.resent_records.get(),
            },
            targets: current.shipper.targets.status(),
            read_records: stats.read_records.get(),
            sent_records: stats.sent_records.get(),
            pinned_bytes: stats.files().pinned_bytes,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::settings::SourceSettings;

    #[tokio::test]
    async fn a_worker_that_dies_ends_the_agent_with_an_error() {
        let folder = tempfile::tempdir().unwrap();
        let ingester = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
        let files = vec![folder.path().join("*.log").display().to_string()];
        let settings = AgentSettings {
            ingesters: vec![ingester.local_addr().unwrap().to_string().parse().unwrap()],
            sources: vec![SourceSettings { files, ..SourceSettings::default() }],
            ..AgentSettings::default()
        };
        let agent = Agent::start(settings).await.unwrap();
        tokio::spawn(agent.parts.shared.supervisor.run("doomed", async { panic!("on purpose") }));
        agent.finished().await;
        assert!(agent.stop().await.unwrap_err().to_string().contains("the doomed worker"));
    }
}
