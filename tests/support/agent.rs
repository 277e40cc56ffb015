//! A host with logs, on which agents run.

use std::ffi::OsStr;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::process::Command;

use tempfile::TempDir;

use super::{Finished, Running, agent, append, eventually, run, text_of};

pub(crate) struct Host(TempDir);

impl Host {
    pub(crate) fn new() -> Self {
        Self(TempDir::new().unwrap())
    }

    pub(crate) fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    pub(crate) fn append(&self, name: &str, bytes: impl AsRef<[u8]>) {
        append(&self.path(name), bytes);
    }

    pub(crate) fn append_lines(&self, name: &str, lines: &[impl AsRef<str>]) {
        self.append(name, text_of(lines));
    }

    pub(crate) fn rename(&self, from: &str, to: &str) {
        std::fs::rename(self.path(from), self.path(to)).unwrap();
    }

    pub(crate) fn remove(&self, name: &str) {
        std::fs::remove_file(self.path(name)).unwrap();
    }

    /// Returns the command for an agent that runs in this folder, with its state in `state`.
    pub(crate) fn command(&self, args: &[impl AsRef<OsStr>]) -> Command {
        let mut command = agent();
        command.current_dir(self.0.path()).args(["--state-dir", "state"]).args(args);
        command
    }

    pub(crate) fn follow(&self, ingester: SocketAddr, args: &[&str]) -> Running {
        Running::start(self.command(args).arg(ingester.to_string()))
    }

    /// Runs an agent with `--once`, which must succeed. Its log is [`Finished::agent_log`].
    #[track_caller]
    pub(crate) fn ship(&self, ingester: SocketAddr, args: &[&str]) -> Finished {
        let finished = self.ship_verbatim(ingester, args);
        Finished { stderr: finished.agent_log(), ..finished }
    }

    #[track_caller]
    pub(crate) fn ship_verbatim(&self, ingester: SocketAddr, args: &[&str]) -> Finished {
        run(self.command(args).args(["--once", &ingester.to_string()])).success()
    }

    /// Waits until the running agent's status is as wanted, and returns it.
    #[track_caller]
    pub(crate) fn wait_for_status(
        &self,
        is_wanted: impl Fn(&serde_json::Value) -> bool,
    ) -> serde_json::Value {
        eventually(|| {
            let answer = run(&mut self.command(&["status", "--output", "json"]));
            answer
                .json_lines()
                .pop()
                .filter(&is_wanted)
                .ok_or_else(|| format!("{}{}", answer.text(), answer.stderr))
        })
    }
}
