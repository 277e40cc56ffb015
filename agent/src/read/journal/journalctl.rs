//! Runs `journalctl`, again whenever it ends, and parses what it prints.

use std::io::{self, BufRead, BufReader, Read};
use std::process::{Child, Command, Stdio};
use std::sync::Arc;
use std::sync::mpsc::{Receiver, SyncSender, sync_channel};
use std::time::Duration;

use oklog_common::retry::Backoff;
use oklog_common::time::UnixMillis;
use parking_lot::Mutex;
use serde_json::Value;

use crate::agent::Shared;
use crate::notices::Topic;
use crate::settings::SourceSettings;

/// With this many entries untaken, `journalctl` waits.
const MAX_QUEUED_ENTRIES: usize = 512;
/// A longer entry, such as a core dump, is skipped and reported.
const MAX_ENTRY_BYTES: u64 = 16 << 20;
const NO_PRIORITY: u8 = u8::MAX;
/// The first of these that an entry has is its `unit` label.
const UNIT_FIELDS: [&str; 4] = ["UNIT", "_SYSTEMD_USER_UNIT", "_SYSTEMD_UNIT", "SYSLOG_IDENTIFIER"];

#[derive(Clone, Debug)]
pub(super) enum Start {
    Oldest,
    Since(UnixMillis),
    After(String),
}

#[derive(Debug, PartialEq, Eq, Hash)]
pub(super) struct Origin {
    pub unit: String,
    pub priority: u8,
}

#[derive(Debug)]
pub(super) struct Entry {
    pub cursor: String,
    pub time: UnixMillis,
    pub origin: Origin,
    pub message: Vec<u8>,
}

#[derive(Default)]
struct Process {
    child: Option<Child>,
    is_unwanted: bool,
}

/// Dropping it ends the process.
pub(super) struct Journalctl {
    pub entries: Receiver<Entry>,
    process: Arc<Mutex<Process>>,
}

struct Runner {
    settings: SourceSettings,
    start: Start,
    once: bool,
    sender: SyncSender<Entry>,
    process: Arc<Mutex<Process>>,
    shared: Arc<Shared>,
}

impl Journalctl {
    pub(super) fn start(
        settings: SourceSettings,
        start: Start,
        once: bool,
        shared: Arc<Shared>,
    ) -> Self {
        let (sender, entries) = sync_channel(MAX_QUEUED_ENTRIES);
        let process = Arc::<Mutex<Process>>::default();
        let runner = Runner {
            settings,
            start,
            once,
            sender,
            process: Arc::clone(&process),
            shared: Arc::clone(&shared),
        };
        let waker = Arc::clone(&shared);
        let run = move || {
            let _watched = waker.supervisor.watch("journal");
            runner.run();
            waker.wake_reader();
        };
        if let Err(error) = std::thread::Builder::new().name("journal".into()).spawn(run) {
            shared.notices.raise(Topic::Journal, "", &format!("cannot read the journal: {error}"));
        }
        Self { entries, process }
    }
}

impl Drop for Journalctl {
    fn drop(&mut self) {
        let mut process = self.process.lock();
        process.is_unwanted = true;
        // It may have ended by itself.
        process.child.iter_mut().for_each(|child| _ = child.kill());
    }
}

impl Runner {
    fn run(mut self) {
        let mut backoff = Backoff::new(Duration::from_millis(200), Duration::from_secs(10));
        loop {
            let outcome = self.run_once();
            if self.process.lock().is_unwanted {
                return;
            }
            if let Err(error) = outcome {
                let message = format!(
                    "cannot read the journal: {error}; journalctl must be on the PATH, and the \
                     agent's user in the group systemd-journal"
                );
                self.shared.notices.raise(Topic::Journal, "", &message);
            }
            if self.once {
                return;
            }
            std::thread::sleep(backoff.next_pause());
        }
    }

    fn command(&self) -> Command {
        let mut command = Command::new("journalctl");
        command.args((!self.once).then_some("--follow"));
        // Without --merge, --follow keeps to this boot, so a reboot would lose lines. In systemd 252
        // it does so despite --boot=all and --cursor.
        command.args(["--output=json", "--all", "--no-pager", "--no-tail", "--merge"]);
        command.arg(format!("--output-fields=MESSAGE,PRIORITY,{}", UNIT_FIELDS.join(",")));
        command.args(match &self.start {
            Start::Oldest => None,
            Start::Since(time) => {
                Some(format!("--since=@{}.{:03}", time.get() / 1000, time.get() % 1000))
            }
            // Not --after-cursor, which skips an unread entry when the cursor's own has been vacuumed.
            Start::After(cursor) => Some(format!("--cursor={cursor}")),
        });
        if let Some(folder) = &self.settings.journal_dir {
            command.arg("--directory").arg(folder);
        }
        command.args(&self.settings.journal_matches);
        command.stdin(Stdio::null()).stdout(Stdio::piped()).stderr(Stdio::piped());
        command
    }

    fn run_once(&mut self) -> io::Result<()> {
        let mut process = self.process.lock();
        if process.is_unwanted {
            return Ok(());
        }
        let child = process.child.insert(self.command().spawn()?);
        let (stdout, stderr) = (child.stdout.take(), child.stderr.take());
        drop(process);

        let shared = Arc::clone(&self.shared);
        let forwarded = std::thread::scope(|scope| {
            let lines = stderr.map(|stderr| BufReader::new(stderr).lines().map_while(Result::ok));
            scope.spawn(|| {
                for line in lines.into_iter().flatten() {
                    shared.notices.warn(Topic::Journal, &format!("journalctl: {}", line.trim()));
                }
            });
            stdout.map_or(Ok(()), |stdout| self.forward(BufReader::new(stdout)))
        });
        let child = self.process.lock().child.take();
        match child.map(|mut child| child.wait()).transpose()? {
            Some(status) if !status.success() => {
                Err(io::Error::other(format!("journalctl ended with {status}")))
            }
            _ => forwarded,
        }
    }

    fn forward(&mut self, mut output: impl BufRead) -> io::Result<()> {
        let mut line = Vec::new();
        loop {
            line.clear();
            if (&mut output).take(MAX_ENTRY_BYTES).read_until(b'\n', &mut line)? == 0 {
                return Ok(());
            }
            if line.len() as u64 == MAX_ENTRY_BYTES {
                output.skip_until(b'\n')?;
                self.shared.notices.warn(Topic::Loss, "a journal entry over 16 MiB was skipped");
            }
            let Some(entry) = parse(&line) else { continue };
            if matches!(&self.start, Start::After(cursor) if *cursor == entry.cursor) {
                continue;
            }
            self.start = Start::After(entry.cursor.clone());
            self.shared.notices.clear(Topic::Journal, "", None);
            if self.sender.send(entry).is_err() {
                return Ok(());
            }
            self.shared.wake_reader();
        }
    }
}

fn parse(line: &[u8]) -> Option<Entry> {
    let fields: serde_json::Map<String, Value> = serde_json::from_slice(line).ok()?;
    let text = |name: &str| fields.get(name)?.as_str();
    let priority = text("PRIORITY").and_then(|priority| priority.parse().ok());
    Some(Entry {
        cursor: text("__CURSOR")?.to_owned(),
        time: UnixMillis::new(text("__REALTIME_TIMESTAMP")?.parse::<u64>().ok()? / 1000),
        origin: Origin {
            unit: UNIT_FIELDS.into_iter().find_map(text).unwrap_or_default().to_owned(),
            priority: priority.unwrap_or(NO_PRIORITY),
        },
        message: fields.get("MESSAGE").map(bytes_of).unwrap_or_default(),
    })
}

/// A value is a string, an array of bytes if it is not text, or an array of values if it is repeated.
fn bytes_of(value: &Value) -> Vec<u8> {
    match value {
        Value::String(text) => text.clone().into_bytes(),
        Value::Array(items) if items.iter().all(Value::is_number) => {
            items.iter().filter_map(Value::as_u64).map(|byte| byte as u8).collect()
        }
        Value::Array(items) => items.iter().map(bytes_of).collect::<Vec<_>>().join(&b'\n'),
        _ => Vec::new(),
    }
}
