//! An oklog server on free loopback ports.

use std::fs::File;

use std::path::Path;
use std::process::Command;

use anyhow::Context;

use crate::process::{Running, built_binary, get, send_file, wait_until};

pub(crate) struct Server {
    pub process: Running,
    pub api: String,
    pub fast: String,
    pub cluster: String,
}

impl Server {
    pub(crate) fn start(scratch: &Path) -> anyhow::Result<Self> {
        Self::start_with(scratch, &[])
    }

    pub(crate) fn start_with(scratch: &Path, args: &[&str]) -> anyhow::Result<Self> {
        Self::start_as("ingeststore", scratch, args)
    }

    pub(crate) fn start_as(role: &str, scratch: &Path, args: &[&str]) -> anyhow::Result<Self> {
        Self::start_program(built_binary("oklog")?, role, scratch, args)
    }

    /// Starts a server. `command` names the `oklog` binary to run.
    pub(crate) fn start_program(
        mut command: Command,
        role: &str,
        scratch: &Path,
        args: &[&str],
    ) -> anyhow::Result<Self> {
        std::fs::create_dir_all(scratch)?;
        let log = scratch.join("server.log");
        command
            .arg(role)
            .args(args)
            .arg("--data-dir")
            .arg(scratch.join("data"))
            .stderr(File::create(&log)?);
        for flag in ["--api", "--ingest.fast", "--ingest.durable", "--ingest.bulk", "--cluster"] {
            command.args([flag, "127.0.0.1:0"]);
        }
        let process = Running::start(&mut command)?;
        wait_until("the server listens", || {
            Ok(std::fs::read_to_string(&log)?.contains("cluster="))
        })?;
        let log = std::fs::read_to_string(&log)?;
        let address =
            |key| log.split_whitespace().find_map(|word| word.strip_prefix(key)).map(str::to_owned);
        Ok(Self {
            process,
            api: address("api=").context("no API")?,
            cluster: address("cluster=").context("no gossip")?,
            fast: address("fast=").context("no port")?,
        })
    }

    pub(crate) fn metric(&self, name: &str) -> anyhow::Result<u64> {
        let text = get(&self.api, "/metrics")?;
        let value = text.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(' '));
        Ok(value.with_context(|| format!("there is no metric {name}"))?.parse()?)
    }

    /// Returns an `oklog query` command over all time.
    pub(crate) fn query(&self, args: &[&str]) -> anyhow::Result<Command> {
        let mut command = built_binary("oklog")?;
        command.args(["query", "--all", "--store", &self.api]).args(args);
        Ok(command)
    }

    /// Sends the file as plain lines, and waits until they are stored and indexed.
    pub(crate) fn load(&self, file: &Path) -> anyhow::Result<()> {
        send_file(file, &self.fast)?;
        self.wait_until_none("oklog_ingest_backlog_segments")
    }

    pub(crate) fn wait_until_none(&self, gauge: &str) -> anyhow::Result<()> {
        wait_until(&format!("{gauge} is 0"), || Ok(self.metric(gauge)? == 0))
    }

    /// Returns the command of an agent that ships to this server.
    pub(crate) fn agent(&self, state_dir: &Path, files: &Path) -> anyhow::Result<Command> {
        let mut command = built_binary("oklog-agent")?;
        command.arg(&self.fast).arg("--state-dir").arg(state_dir).arg("--file").arg(files);
        Ok(command)
    }
}
