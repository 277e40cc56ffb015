//! VictoriaLogs as a peer. It gets each line whole, as `_msg`.

use std::fs::File;
use std::io::{BufRead, BufReader, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::path::Path;
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use anyhow::{Context, ensure};

use crate::process::{Running, get, wait_until};

const REQUEST_BYTES: usize = 4 << 20;
/// Its merges count as done when none has run for this long.
const QUIET: Duration = Duration::from_secs(8);

pub(crate) struct VictoriaLogs {
    _process: Running,
    address: String,
}

impl VictoriaLogs {
    pub(crate) fn start(program: &Path, folder: &Path) -> anyhow::Result<Self> {
        let address = TcpListener::bind("127.0.0.1:0")?.local_addr()?.to_string();
        let mut command = Command::new(program);
        command
            .args(["-httpListenAddr", &address, "-storageDataPath"])
            .arg(folder)
            .stderr(Stdio::null());
        let process = Running::start(&mut command)?;
        wait_until("VictoriaLogs listens", || Ok(get(&address, "/health").is_ok()))?;
        Ok(Self { _process: process, address })
    }

    pub(crate) fn load(&self, corpus: &Path) -> anyhow::Result<()> {
        let mut body = Vec::new();
        for line in BufReader::new(File::open(corpus)?).lines() {
            serde_json::to_writer(&mut body, &serde_json::json!({ "_msg": line? }))?;
            body.push(b'\n');
            if body.len() >= REQUEST_BYTES {
                self.post(&std::mem::take(&mut body))?;
            }
        }
        self.post(&body)
    }

    fn post(&self, body: &[u8]) -> anyhow::Result<()> {
        let (mut socket, mut answer) = (TcpStream::connect(&self.address)?, String::new());

        write!(
            socket,
            "POST /insert/jsonline HTTP/1.0\r\ncontent-type: application/stream+json\r\ncontent-length: {}\r\n\r\n",
            body.len()
        )?;
        socket.write_all(body)?;
        socket.read_to_string(&mut answer)?;
        ensure!(answer.contains(" 200 "), "VictoriaLogs refused lines: {answer}");
        Ok(())
    }

    /// The sum over all labels.
    fn metric(&self, name: &str) -> anyhow::Result<u64> {
        let text = get(&self.address, "/metrics")?;
        let values = text
            .lines()
            .filter(|line| line.starts_with(name))
            .filter_map(|line| line.rsplit(' ').next()?.parse::<f64>().ok());
        Ok(values
            .reduce(|a, b| a + b)
            .with_context(|| format!("VictoriaLogs has no metric {name}"))? as u64)
    }

    /// Has it merge all that it can, and returns the disk that it then takes.
    pub(crate) fn settled_bytes(&self) -> anyhow::Result<u64> {
        get(&self.address, "/internal/force_flush")?;
        get(&self.address, "/internal/force_merge")?;
        let mut busy_at = Instant::now();
        wait_until("VictoriaLogs has merged", || {
            if self.metric("vl_active_merges")? > 0 {
                busy_at = Instant::now();
            }
            Ok(busy_at.elapsed() >= QUIET)
        })?;
        self.metric("vl_data_size_bytes")
    }
}
