//! Runs `journalctl`, one process at a time, and passes on the lines that it prints.
//!
//! `journalctl` is never given `--follow` or `--boot`, whose meanings differ between versions of
//! systemd.

use std::ffi::OsString;
use std::io::{self, BufRead, BufReader, Read};
use std::ops::ControlFlow;
use std::os::unix::ffi::OsStringExt;
use std::path::Path;
use std::process::{Child, ChildStdout, Command, Stdio};
use std::sync::Arc;

use parking_lot::Mutex;

use super::entry::FIELDS;
use super::files::JournalFile;

/// Enough for a message of 128 MiB of text, or of 32 MiB that `journalctl` prints as numbers.
const MAX_LINE_BYTES: u64 = 129 << 20;
const MAX_COMPLAINT_BYTES: u64 = 1000;

/// A line that `journalctl` printed.
#[derive(Clone, Copy, Debug)]
pub(super) enum OutputLine<'a> {
    Line(&'a [u8]),
    TooLong,
}

#[derive(Default)]
struct Process {
    child: Option<Child>,
    is_cancelled: bool,
}

#[derive(Clone)]
pub(super) struct Journalctl {
    matches: Vec<String>,
    process: Arc<Mutex<Process>>,
}

impl Journalctl {
    pub(super) fn new(matches: &[String]) -> Self {
        Self { matches: matches.to_vec(), process: Arc::default() }
    }

    pub(super) fn has_matches(&self) -> bool {
        !self.matches.is_empty()
    }

    /// Kills the running process, and prevents any other from starting.
    pub(super) fn cancel(&self) {
        let mut process = self.process.lock();
        process.is_cancelled = true;
        // The process may already have exited.
        process.child.iter_mut().for_each(|child| _ = child.kill());
    }

    pub(super) fn is_cancelled(&self) -> bool {
        self.process.lock().is_cancelled
    }

    /// Returns the arguments that select the entries of one file after a sequence number.
    pub(super) fn of_file(file: &JournalFile, after: u64) -> Vec<OsString> {
        let mut arguments = vec!["--file".into(), without_wildcards(&file.path)];
        // A cursor selects the first entry at or after it.
        let cursor = format!("--cursor=s={};i={:x}", file.header.series, after.saturating_add(1));
        arguments.extend((after > 0).then(|| cursor.into()));
        arguments
    }

    /// Passes each line to `take` until `take` breaks. Returns what the process wrote to stderr.
    pub(super) fn run(
        &self,
        selection: &[OsString],
        take: impl FnMut(OutputLine<'_>) -> ControlFlow<()>,
    ) -> io::Result<String> {
        let mut process = self.process.lock();
        if process.is_cancelled {
            return Err(io::ErrorKind::Interrupted.into());
        }
        let child = self.command(selection).spawn().map_err(|error| {
            io::Error::other(format!("cannot run journalctl: {error}; it must be on the PATH"))
        })?;
        let child = process.child.insert(child);
        let (stdout, stderr) = (child.stdout.take(), child.stderr.take());
        drop(process);

        let (ending, complaint) = std::thread::scope(|scope| {
            let listen = move || stderr.map(first_words).unwrap_or_default();
            let listener = std::thread::Builder::new().spawn_scoped(scope, listen);
            let ending = stdout.map_or(Ok(OutputEnd::Whole), |stdout| read_lines(stdout, take));
            if matches!(ending, Ok(OutputEnd::Abandoned) | Err(_)) {
                self.process.lock().child.iter_mut().for_each(|child| _ = child.kill());
            }
            (ending, listener.ok().and_then(|listener| listener.join().ok()).unwrap_or_default())
        });
        let child = self.process.lock().child.take();
        let status = child.map(|mut child| child.wait()).transpose()?;
        let said = if complaint.is_empty() { String::new() } else { format!(" ({complaint})") };
        match (ending?, status) {
            (OutputEnd::Abandoned, _) => Ok(complaint),
            (_, Some(status)) if !status.success() => {
                Err(io::Error::other(format!("journalctl ended with {status}{said}")))
            }
            (OutputEnd::MidLine, _) => {
                Err(io::Error::other(format!("journalctl stopped in the middle of a line{said}")))
            }
            (OutputEnd::Whole, _) => Ok(complaint),
        }
    }

    fn command(&self, selection: &[OsString]) -> Command {
        let mut command = Command::new("journalctl");
        command.args(["--output=json", "--all", "--no-pager", "--no-tail", "--merge"]);
        command.arg(format!("--output-fields={FIELDS}")).args(selection).args(&self.matches);
        command.env("SYSTEMD_COLORS", "0");
        // If `journalctl` inherited the agent's socket it would notify systemd, which logs its
        // refusal of each notification.
        for name in ["NOTIFY_SOCKET", "SYSTEMD_LOG_LEVEL", "SYSTEMD_LOG_TARGET"] {
            command.env_remove(name);
        }
        command.stdin(Stdio::null()).stdout(Stdio::piped()).stderr(Stdio::piped());
        command
    }
}

/// How the reading of the output ended.
enum OutputEnd {
    Whole,
    MidLine,
    Abandoned,
}

fn read_lines(
    stdout: ChildStdout,
    mut take: impl FnMut(OutputLine<'_>) -> ControlFlow<()>,
) -> io::Result<OutputEnd> {
    let (mut output, mut line) = (BufReader::with_capacity(64 << 10, stdout), Vec::new());
    loop {
        line.clear();
        line.shrink_to(1 << 20);
        let len = (&mut output).take(MAX_LINE_BYTES).read_until(b'\n', &mut line)?;
        let printed = match line.last() {
            None => return Ok(OutputEnd::Whole),
            Some(b'\n') if line.trim_ascii().is_empty() => continue,
            Some(b'\n') => OutputLine::Line(&line),
            Some(_) if len as u64 == MAX_LINE_BYTES => {
                output.skip_until(b'\n')?;
                OutputLine::TooLong
            }
            Some(_) => return Ok(OutputEnd::MidLine),
        };
        if take(printed).is_break() {
            return Ok(OutputEnd::Abandoned);
        }
    }
}

/// Returns the start of stderr on one line. Reads to the end, so that the process never blocks.
fn first_words(mut stderr: impl Read) -> String {
    let mut start = Vec::new();
    _ = (&mut stderr).take(MAX_COMPLAINT_BYTES).read_to_end(&mut start);
    _ = io::copy(&mut stderr, &mut io::sink());
    String::from_utf8_lossy(&start).trim().replace('\n', " ")
}

/// Escapes the wildcards in a path, because `--file` takes a glob.
fn without_wildcards(path: &Path) -> OsString {
    let mut escaped = Vec::new();
    for &byte in path.as_os_str().as_encoded_bytes() {
        escaped.extend(br"\*?[]{}".contains(&byte).then_some(b'\\'));
        escaped.push(byte);
    }
    OsString::from_vec(escaped)
}
