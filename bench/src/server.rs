//! An oklog server on free loopback ports.

use std::fs::File;
use std::io::{Read, Write};
use std::net::TcpStream;
use std::path::Path;
use std::process::Command;

use anyhow::Context;

use crate::process::{Running, own, wait_until};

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
        let log = scratch.join("server.log");
        let mut command = own("oklog")?;
        command
            .arg("ingeststore")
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
        let mut socket = TcpStream::connect(&self.api)?;
        write!(socket, "GET /metrics HTTP/1.0\r\n\r\n")?;
        let mut text = String::new();
        socket.read_to_string(&mut text)?;
        let value = text.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(' '));
        Ok(value.with_context(|| format!("there is no metric {name}"))?.parse()?)
    }

    /// An agent that ships to this server.
    pub(crate) fn agent(&self, state_dir: &Path, files: &Path) -> anyhow::Result<Command> {
        let mut command = own("oklog-agent")?;
        command.arg(&self.fast).arg("--state-dir").arg(state_dir).arg("--file").arg(files);
        Ok(command)
    }
}
