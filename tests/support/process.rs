//! Runs the binaries, isolated from the developer's environment.

use std::io::{BufRead, BufReader, Write};
use std::process::{Child, Command, Stdio};
use std::sync::{Arc, Mutex};

use rustix::process::{Pid, Resource, Rlimit, Signal, kill_process, prlimit};

use super::eventually;

pub(crate) fn clean(program: impl AsRef<std::ffi::OsStr>) -> Command {
    let mut command = Command::new(program);
    command.env_clear().envs(std::env::var_os("PATH").map(|path| ("PATH", path)));
    command.env("OKLOG_CLIENT_CONFIG", "/dev/null");
    command.env("TZ", "UTC").env("HOME", "/dev/null").stdin(Stdio::null());
    command
}

pub(crate) fn oklog() -> Command {
    clean(env!("CARGO_BIN_EXE_oklog"))
}

pub(crate) fn agent() -> Command {
    clean(env!("CARGO_BIN_EXE_oklog-agent"))
}

#[derive(Debug)]
pub(crate) struct Finished {
    /// The exit status, or `None` if a signal ended the process.
    pub status: Option<i32>,
    pub stdout: Vec<u8>,
    pub stderr: String,
}

impl Finished {
    #[track_caller]
    pub(crate) fn success(self) -> Self {
        assert_eq!(self.status, Some(0), "{}", self.stderr);
        self
    }

    /// Returns an agent's stderr without its notes on records that are not yet stored, which depend
    /// on timing.
    pub(crate) fn agent_log(&self) -> String {
        let lines = self.stderr.split_inclusive('\n');
        lines.filter(|line| !line.contains("but not yet stored")).collect()
    }

    pub(crate) fn text(&self) -> String {
        String::from_utf8_lossy(&self.stdout).into_owned()
    }

    pub(crate) fn lines(&self) -> Vec<String> {
        self.text().split_terminator('\n').map(str::to_owned).collect()
    }

    pub(crate) fn json_lines(&self) -> Vec<serde_json::Value> {
        self.lines().iter().map(|line| serde_json::from_str(line).unwrap()).collect()
    }
}

pub(crate) fn run(command: &mut Command) -> Finished {
    Running::start(command).wait()
}

pub(crate) fn run_with_input(command: &mut Command, input: impl AsRef<[u8]>) -> Finished {
    let mut running = Running::start(command.stdin(Stdio::piped()));
    running.write(input);
    running.wait()
}

/// Waits until SIGSTOP has reached every thread of the process.
pub(crate) fn wait_until_stopped(process: u32) {
    super::wait_until("the process has stopped", || {
        let mut threads = std::fs::read_dir(format!("/proc/{process}/task")).unwrap().flatten();
        threads.all(|thread| {
            std::fs::read_to_string(thread.path().join("stat")).map_or(true, |s| s.contains(") T "))
        })
    });
}

/// A process that is killed when this is dropped.
pub(crate) struct Running {
    child: Child,
    stdout: Captured,
    stderr: Captured,
}

struct Captured {
    bytes: Arc<Mutex<Vec<u8>>>,
    reader: Option<std::thread::JoinHandle<()>>,
}

impl Captured {
    fn new(pipe: impl std::io::Read + Send + 'static) -> Self {
        let bytes = Arc::<Mutex<Vec<u8>>>::default();
        let shared = Arc::clone(&bytes);
        let read_all = move || {
            let (mut pipe, mut line) = (BufReader::new(pipe), Vec::new());
            while pipe.read_until(b'\n', &mut line).is_ok_and(|read| read > 0) {
                shared.lock().unwrap().append(&mut line);
            }
        };
        Self { bytes, reader: Some(std::thread::spawn(read_all)) }
    }

    fn text(&self) -> String {
        String::from_utf8_lossy(&self.bytes.lock().unwrap()).into_owned()
    }

    fn wait(&mut self) {
        self.reader.take().into_iter().for_each(|reader| reader.join().unwrap());
    }
}

impl Running {
    pub(crate) fn start(command: &mut Command) -> Self {
        let mut child = command.stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
        let (stdout, stderr) = (
            Captured::new(child.stdout.take().unwrap()),
            Captured::new(child.stderr.take().unwrap()),
        );
        Self { child, stdout, stderr }
    }

    pub(crate) fn write(&mut self, input: impl AsRef<[u8]>) {
        self.child.stdin.as_mut().unwrap().write_all(input.as_ref()).unwrap();
    }

    pub(crate) fn take_stdin(&mut self) -> std::process::ChildStdin {
        self.child.stdin.take().unwrap()
    }

    /// Returns the complete lines of stdout so far.
    pub(crate) fn output_lines(&self) -> Vec<String> {
        self.stdout.text().lines().map(str::to_owned).collect()
    }

    pub(crate) fn log(&self) -> String {
        self.stderr.text()
    }

    /// Waits for a line of stderr that holds `text`, and returns it.
    #[track_caller]
    pub(crate) fn wait_for_log(&self, text: &str) -> String {
        eventually(|| {
            let log = self.log();
            let line = log.lines().find(|line| line.contains(text));
            line.map(str::to_owned).ok_or_else(|| format!("for {text:?} in {log}"))
        })
    }

    pub(crate) fn signal(&self, signal: Signal) {
        kill_process(Pid::from_child(&self.child), signal).unwrap();
    }

    /// Sends SIGSTOP, and waits until every thread of the process has stopped.
    pub(crate) fn pause(&self) {
        self.signal(Signal::STOP);
        wait_until_stopped(self.child.id());
    }

    /// Limits the process's memory. The process dies if it allocates more.
    pub(crate) fn cap_memory(&self, bytes: u64) {
        let limit = Rlimit { current: Some(bytes), maximum: Some(bytes) };
        prlimit(Some(Pid::from_child(&self.child)), Resource::Data, limit).unwrap();
    }

    pub(crate) fn is_running(&mut self) -> bool {
        self.child.try_wait().unwrap().is_none()
    }

    /// Closes the process's stdin, and waits for it to end.
    #[track_caller]
    pub(crate) fn wait(mut self) -> Finished {
        self.child.stdin = None;
        let status = eventually(|| {
            self.child
                .try_wait()
                .unwrap()
                .ok_or_else(|| format!("for an exit: {}", self.stderr.text()))
        });
        self.stdout.wait();
        self.stderr.wait();
        let (stdout, stderr) =
            (std::mem::take(&mut *self.stdout.bytes.lock().unwrap()), self.log());
        assert!(!stderr.contains("panicked"), "{stderr}");
        Finished { status: status.code(), stdout, stderr }
    }

    /// Sends SIGTERM, and asserts that the process exits successfully.
    #[track_caller]
    pub(crate) fn terminate(mut self) -> Finished {
        self.signal(Signal::TERM);
        // Keep stdin open, so that only the signal can end the process.
        let _stdin = self.child.stdin.take();
        self.wait().success()
    }

    /// Sends SIGTERM, and waits until the process has ended.
    pub(crate) fn stop(&mut self) {
        self.signal(Signal::TERM);
        super::wait_until("the process has ended", || !self.is_running());
    }

    pub(crate) fn kill(&mut self) {
        // The process may have ended by itself.
        let _ = self.child.kill();
        self.child.wait().unwrap();
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        self.kill();
        if std::thread::panicking() {
            eprintln!("stderr of process {}:\n{}", self.child.id(), self.log());
        }
    }
}
