//! A server in a scratch folder.

use std::io::{Read, Write};
use std::net::{Shutdown, SocketAddr, TcpStream};
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::atomic::{AtomicU32, Ordering};

use reqwest::blocking::{Client, RequestBuilder};
use tempfile::TempDir;

use super::{Finished, Running, TIMEOUT, clean, compare, eventually, oklog, run, wait_until};

const LISTENER_FLAGS: [&str; 4] = ["--api", "--ingest.fast", "--ingest.durable", "--ingest.bulk"];

pub(crate) struct Server {
    pub process: Running,
    pub api: SocketAddr,
    pub fast: SocketAddr,
    pub durable: SocketAddr,
    pub bulk: SocketAddr,
    /// The `oklog` that a restart runs.
    pub program: PathBuf,
    folder: TempDir,
    args: Vec<String>,
}

/// Returns a loopback address that no other test has, so that a port stays free while its server
/// restarts.
fn own_address() -> SocketAddr {
    static NEXT: AtomicU32 = AtomicU32::new(0);
    let (pid, number) = (std::process::id(), NEXT.fetch_add(1, Ordering::Relaxed));
    let [_, a, b, c] = (((pid % 30_000 + 200) << 9) + number % 500).to_be_bytes();
    SocketAddr::from(([127, a, b, c], 0))
}

pub(crate) fn http() -> Client {
    Client::builder().no_proxy().tls_certs_only([]).timeout(TIMEOUT).build().unwrap()
}

pub(crate) fn metric_at(address: SocketAddr, name: &str) -> u64 {
    let text = http().get(format!("http://{address}/metrics")).send().unwrap().text().unwrap();
    let value = text.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(' '));
    value.unwrap_or_else(|| panic!("no {name} in {text}")).parse().unwrap()
}

fn launch(
    program: &Path,
    folder: &Path,
    args: &[String],
    addresses: [SocketAddr; 4],
) -> (Running, [SocketAddr; 4]) {
    let mut command = clean(program);
    // Words such as `NAME=value` before the role are variables, as in a shell.
    let variables: Vec<_> = args.iter().map_while(|arg| arg.split_once('=')).collect();
    let args = &args[variables.len()..];
    command.envs(variables).args(args).arg("--data-dir").arg(folder);
    // A store has only the API, whose address stands in for the others.
    let ports = if args[0] == "store" { 1 } else { LISTENER_FLAGS.len() };
    for (flag, address) in LISTENER_FLAGS.into_iter().zip(addresses).take(ports) {
        command.args([flag, &address.to_string()]);
    }
    let process = Running::start(&mut command);
    let line = process.wait_for_log("listening");
    let bound: Vec<_> =
        line.split(' ').filter_map(|word| word.split_once('=')?.1.parse().ok()).collect();
    (process, std::array::from_fn(|index| bound[index % ports]))
}

impl Server {
    /// Starts a server whose store takes records at once.
    pub(crate) fn start() -> Self {
        Self::with(&["ingeststore", "--ingest.segment-flush-age", "50ms"])
    }

    /// Starts a server whose store takes records only after a restart.
    pub(crate) fn start_holding() -> Self {
        Self::with(&["ingeststore", "--ingest.segment-flush-age", "1h"])
    }

    pub(crate) fn with(args: &[&str]) -> Self {
        Self::in_folder(TempDir::new().unwrap(), args)
    }

    pub(crate) fn in_folder(folder: TempDir, args: &[&str]) -> Self {
        Self::of_program(env!("CARGO_BIN_EXE_oklog").into(), folder, args)
    }

    pub(crate) fn of_program(program: PathBuf, folder: TempDir, args: &[&str]) -> Self {
        let args: Vec<_> = args.iter().map(|&arg| arg.to_owned()).collect();
        let (process, [api, fast, durable, bulk]) =
            launch(&program, folder.path(), &args, [own_address(); 4]);
        Self { process, api, fast, durable, bulk, program, folder, args }
    }

    /// Returns the address of another listener, such as `syslog_udp`, from the server's log.
    pub(crate) fn port(&self, name: &str) -> SocketAddr {
        let line = self.process.wait_for_log("listening");
        line.split(' ')
            .find_map(|word| word.strip_prefix(name)?.strip_prefix('=')?.parse().ok())
            .unwrap()
    }

    pub(crate) fn folder(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    /// Kills the server with SIGKILL if it is running, and starts it again on the same ports.
    pub(crate) fn restart(&mut self) {
        self.process.kill();
        self.process = launch(
            &self.program,
            self.folder.path(),
            &self.args,
            [self.api, self.fast, self.durable, self.bulk],
        )
        .0;
    }

    pub(crate) fn restart_with(&mut self, args: &[&str]) {
        self.args = args.iter().map(|&arg| arg.to_owned()).collect();
        self.restart();
    }

    pub(crate) fn command(&self, name: &str) -> Command {
        let mut command = oklog();
        command.args([name, "--store", &self.api.to_string()]);
        command
    }

    /// Runs `oklog query --all`, which must succeed.
    #[track_caller]
    pub(crate) fn query(&self, args: &[&str]) -> Finished {
        run(self.command("query").arg("--all").args(args)).success()
    }

    #[track_caller]
    pub(crate) fn lines(&self) -> Vec<String> {
        self.query(&[]).lines()
    }

    pub(crate) fn records(&self) -> Vec<serde_json::Value> {
        self.query(&["--output", "json"]).json_lines()
    }

    pub(crate) fn count(&self) -> usize {
        self.query(&["-c"]).text().trim().parse().unwrap()
    }

    /// Waits until the server holds just these lines, in this order.
    #[track_caller]
    pub(crate) fn wait_for_lines(&self, expected: &[impl AsRef<str>]) {
        eventually(|| compare(&self.lines(), expected));
    }

    /// Works as [`Self::wait_for_lines`] does, but tolerates partial answers while it waits.
    #[track_caller]
    pub(crate) fn wait_for_complete(&self, expected: &[String]) {
        eventually(|| {
            let answer = run(self.command("query").arg("--all"));
            compare(&answer.lines(), expected)?;
            (answer.status == Some(0)).then_some(()).ok_or(answer.stderr)
        });
    }

    /// Returns an `oklog stream` command with a cursor file.
    pub(crate) fn reader(&self, cursor: &Path, args: &[&str]) -> Command {
        let mut command = self.command("stream");
        command.arg("--cursor").arg(cursor).args(args);
        command
    }

    pub(crate) fn wait_until_stored(&self) {
        wait_until("the store has it all", || self.metric("oklog_ingest_backlog_segments") == 0);
    }

    pub(crate) fn metric(&self, name: &str) -> u64 {
        metric_at(self.api, name)
    }

    pub(crate) fn request(&self, method: &str, target: &str) -> RequestBuilder {
        http().request(method.parse().unwrap(), format!("http://{}{target}", self.api))
    }

    /// Posts lines to `/v1/ingest`, and returns the acknowledgement.
    #[track_caller]
    pub(crate) fn ingest(&self, parameters: &str, body: impl Into<Vec<u8>>) -> serde_json::Value {
        let response = self
            .request("POST", &format!("/v1/ingest?{parameters}"))
            .body(body.into())
            .send()
            .unwrap();
        let (status, text) = (response.status(), response.text().unwrap());
        assert_eq!(status, 200, "{text}");
        serde_json::from_str(&text).unwrap()
    }

    /// Writes to a line port as `nc -N` does, and returns the reply.
    pub(crate) fn send_lines(port: SocketAddr, bytes: &[u8]) -> String {
        let mut socket = TcpStream::connect(port).unwrap();
        socket.set_read_timeout(Some(TIMEOUT)).unwrap();
        socket.write_all(bytes).unwrap();
        socket.shutdown(Shutdown::Write).unwrap();
        let mut reply = String::new();
        socket.read_to_string(&mut reply).unwrap();
        reply
    }
}

/// Sends a request, and returns the response's status and body.
pub(crate) fn answer(request: RequestBuilder) -> (u16, String) {
    let response = request.send().unwrap();
    (response.status().as_u16(), response.text().unwrap())
}
