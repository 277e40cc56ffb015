//! Runs programs, and measures what they use.

use std::fs::File;
use std::io::{Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::path::Path;
use std::process::{Child, Command};
use std::thread::ScopedJoinHandle;
use std::time::{Duration, Instant};

use anyhow::{Context, ensure};

const WAIT_TIMEOUT: Duration = Duration::from_secs(600);

/// Returns a command for one of the binaries that lie beside this one.
pub(crate) fn built_binary(name: &str) -> anyhow::Result<Command> {
    let path = std::env::current_exe()?.with_file_name(name);
    ensure!(path.exists(), "{} is missing; run cargo build --release --workspace", path.display());
    Ok(Command::new(path))
}

/// Runs a command to its end, and returns its stdout.
pub(crate) fn output(command: &mut Command) -> anyhow::Result<Vec<u8>> {
    let output = command.output().with_context(|| format!("cannot run {command:?}"))?;
    ensure!(
        output.status.success(),
        "{command:?} failed: {}",
        String::from_utf8_lossy(&output.stderr)
    );
    Ok(output.stdout)
}

/// Sends a GET, and returns the whole answer with its headers.
pub(crate) fn get(address: &str, target: &str) -> anyhow::Result<String> {
    let (mut socket, mut text) = (TcpStream::connect(address)?, String::new());
    write!(socket, "GET {target} HTTP/1.0\r\n\r\n")?;
    socket.read_to_string(&mut text)?;
    Ok(text)
}

/// Writes a file to a socket, and waits until the other end has closed it.
pub(crate) fn send_file(file: &Path, address: &str) -> anyhow::Result<()> {
    let (file, mut socket) = (File::open(file)?, TcpStream::connect(address)?);
    while rustix::fs::sendfile(&socket, &file, None, 1 << 30)? > 0 {}
    socket.shutdown(Shutdown::Write)?;
    Ok(socket.read_to_end(&mut Vec::new()).map(drop)?)
}

/// Returns a loopback address that is free at the moment.
pub(crate) fn free_address() -> anyhow::Result<String> {
    Ok(TcpListener::bind("127.0.0.1:0")?.local_addr()?.to_string())
}

/// Returns the CPU time of a process, including all its threads and the children that it has waited
/// for.
pub(crate) fn cpu_of(process_id: u32) -> anyhow::Result<Duration> {
    let stat = std::fs::read_to_string(format!("/proc/{process_id}/stat"))?;
    let after_name = stat.rsplit(')').next().unwrap_or_default();
    let ticks: u64 = after_name
        .split_whitespace()
        .skip(11)
        .take(4)
        .map(str::parse::<u64>)
        .sum::<Result<_, _>>()?;
    Ok(Duration::from_secs_f64(ticks as f64 / rustix::param::clock_ticks_per_second() as f64))
}

pub(crate) fn wait_until(
    what: &str,
    mut holds: impl FnMut() -> anyhow::Result<bool>,
) -> anyhow::Result<()> {
    let started = Instant::now();
    while !holds()? {
        ensure!(started.elapsed() < WAIT_TIMEOUT, "gave up waiting until {what}");
        std::thread::sleep(Duration::from_millis(20));
    }
    Ok(())
}

/// A process that is killed when this is dropped.
pub(crate) struct Running(pub Child);

impl Running {
    pub(crate) fn start(command: &mut Command) -> anyhow::Result<Self> {
        command.spawn().map(Self).with_context(|| format!("cannot run {command:?}"))
    }

    /// Returns the user and system time of all threads so far.
    pub(crate) fn cpu(&self) -> anyhow::Result<Duration> {
        cpu_of(self.0.id())
    }

    pub(crate) fn peak_mebibytes(&self) -> anyhow::Result<f64> {
        peak_mebibytes(self.0.id())
    }
}

/// Returns the peak resident memory of a running process.
pub(crate) fn peak_mebibytes(process_id: u32) -> anyhow::Result<f64> {
    let status = std::fs::read_to_string(format!("/proc/{process_id}/status"))?;
    let line = status
        .lines()
        .find_map(|line| line.strip_prefix("VmHWM:"))
        .context("the process has ended")?;
    Ok(line.trim_end_matches("kB").trim().parse::<f64>()? / 1024.0)
}

impl Drop for Running {
    fn drop(&mut self) {
        // The process may have ended by itself.
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

/// Returns the median time of a command, after one run to warm the caches, and the command's
/// output.
pub(crate) fn median_ms(command: &mut Command) -> anyhow::Result<(f64, Vec<u8>)> {
    const RUNS: usize = 7;
    let answer = output(command)?;
    let mut times = Vec::new();
    for _ in 0..RUNS {
        let started = Instant::now();
        output(command)?;
        times.push(started.elapsed().as_secs_f64() * 1000.0);
    }
    times.sort_by(f64::total_cmp);
    Ok((times[RUNS / 2], answer))
}

pub(crate) fn join_thread<T>(thread: ScopedJoinHandle<'_, T>) -> T {
    thread.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
}
