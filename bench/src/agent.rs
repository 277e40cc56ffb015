//! What the agent costs: tailing the corpus beside Fluent Bit or another build, and idle.

use std::fs::File;
use std::io::{BufRead, BufReader};
use std::net::TcpListener;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, Instant};

use crate::process::{Running, built_binary, wait_until};
use crate::server::Server;

const RECORDS_METRIC: &str = "oklog_ingest_writer_records_written_total";
const BYTES_METRIC: &str = "oklog_ingest_writer_bytes_written_total";
const ROUNDS: usize = 5;
const IDLE_FILES: u64 = 1000;
const IDLE_TIME: Duration = Duration::from_secs(30);

const SHAPINGS: [&[&str]; 3] =
    [&[], &["--timestamp", "auto"], &["--timestamp", "auto", "--multiline", "auto"]];

/// One build of the agent.
#[derive(Clone, Copy)]
struct Build<'a> {
    name: &'static str,
    /// The agent to run. If `None`, it is the one beside this program.
    program: Option<&'a Path>,
}

#[derive(Clone, Copy)]
struct AgentCost {
    cpu_seconds_per_gigabyte: f64,
    peak_mebibytes: f64,
    megabytes_per_second: f64,
}

impl AgentCost {
    fn median(costs: &[Self]) -> Self {
        let median_of = |figure: fn(&Self) -> f64| {
            let mut figures = Vec::from_iter(costs.iter().map(figure));
            figures.sort_by(f64::total_cmp);
            figures[figures.len() / 2]
        };
        Self {
            cpu_seconds_per_gigabyte: median_of(|cost| cost.cpu_seconds_per_gigabyte),
            peak_mebibytes: median_of(|cost| cost.peak_mebibytes),
            megabytes_per_second: median_of(|cost| cost.megabytes_per_second),
        }
    }

    fn print(self, name: &str) {
        let (cpu, memory) = (self.cpu_seconds_per_gigabyte, self.peak_mebibytes);
        println!(
            "| {name} | {cpu:.2} s/GB | {memory:.1} MiB | {:.0} MB/s |",
            self.megabytes_per_second
        );
    }
}

impl Build<'_> {
    /// Evicts the binary from the page cache. A binary that was just written gets more of its pages
    /// mapped, and those count as its memory.
    fn drop_from_page_cache(self) -> anyhow::Result<()> {
        let own = built_binary("oklog-agent")?;
        let file = File::open(self.program.map_or(own.get_program(), Path::as_os_str))?;
        file.sync_all()?;
        Ok(rustix::fs::fadvise(&file, 0, None, rustix::fs::Advice::DontNeed)?)
    }

    fn command(self, server: &Server, state_dir: &Path, files: &Path) -> anyhow::Result<Command> {
        let own = server.agent(state_dir, files)?;
        let mut command = Command::new(self.program.map_or(own.get_program(), Path::as_os_str));
        command.args(own.get_args()).stderr(Stdio::null());
        Ok(command)
    }
}

pub(crate) fn run(
    corpus: &Path,
    fluent_bit: Option<&Path>,
    baseline: Option<&Path>,
    scratch: &Path,
) -> anyhow::Result<()> {
    let lines = AtomicU64::new(0);
    count_lines(File::open(corpus)?, &lines)?;
    let (lines, bytes) = (lines.into_inner(), corpus.metadata()?.len());
    let gigabytes = bytes as f64 / 1e9;
    let measure = |process: &Running, started: Instant| {
        anyhow::Ok(AgentCost {
            cpu_seconds_per_gigabyte: process.cpu()?.as_secs_f64() / gigabytes,
            peak_mebibytes: process.peak_mebibytes()?,
            megabytes_per_second: gigabytes * 1000.0 / started.elapsed().as_secs_f64(),
        })
    };
    println!("| Tailing {lines} lines | CPU | Peak memory | Speed |\n|---|---|---|---|");

    let server = Server::start(scratch)?;
    let wait_for_more = |before: u64| {
        wait_until("the server has every line", || {
            Ok(server.metric(RECORDS_METRIC)? >= before + lines)
        })
    };
    if let Some(program) = fluent_bit {
        let started = Instant::now();
        measure(&fluent_bit_raw(program, corpus, lines)?, started)?
            .print("Fluent Bit, raw TCP, no disk buffer");
        let started = Instant::now();
        let process = fluent_bit_spooling(program, corpus, &server, scratch)?;
        wait_for_more(0)?;
        measure(&process, started)?.print("Fluent Bit, with disk buffer and zstd");
    }
    let baseline = baseline.map(|program| Build { name: "The baseline", program: Some(program) });
    let builds =
        Vec::from_iter(baseline.into_iter().chain([Build { name: "oklog-agent", program: None }]));
    builds.iter().try_for_each(|build| build.drop_from_page_cache())?;
    for flags in SHAPINGS {
        let mut costs = vec![Vec::new(); builds.len()];
        // The builds take turns, so that a slow minute of the machine weighs on both.
        for (index, build) in (0..ROUNDS).flat_map(|_| builds.iter().enumerate()) {
            // Progress is measured in bytes, because joining lines changes the number of records.
            let (state_dir, expected) =
                (scratch.join("agent"), server.metric(BYTES_METRIC)? + bytes);
            let started = Instant::now();
            let agent = Running::start(build.command(&server, &state_dir, corpus)?.args(flags))?;
            wait_until("the server has every line", || {
                Ok(server.metric(BYTES_METRIC)? >= expected)
            })?;
            costs[index].push(measure(&agent, started)?);
            drop(agent);
            std::fs::remove_dir_all(state_dir)?;
        }
        for (build, costs) in builds.iter().zip(costs) {
            AgentCost::median(&costs)
                .print(format!("{} {}", build.name, flags.join(" ")).trim_end());
        }
    }
    let folder = write_idle_files(scratch)?;
    println!();
    builds.iter().try_for_each(|&build| idle(build, &server, &folder, scratch))
}

fn count_lines(input: impl std::io::Read, lines: &AtomicU64) -> std::io::Result<()> {
    let mut input = BufReader::with_capacity(1 << 20, input);
    while input.skip_until(b'\n')? > 0 {
        lines.fetch_add(1, Ordering::Relaxed);
    }
    Ok(())
}

/// Runs Fluent Bit in its cheapest mode, which sends raw lines over TCP. Returns once all lines
/// have arrived.
fn fluent_bit_raw(program: &Path, corpus: &Path, lines: u64) -> anyhow::Result<Running> {
    let sink = TcpListener::bind("127.0.0.1:0")?;
    let port = sink.local_addr()?.port();
    let received = Arc::new(AtomicU64::new(0));
    let counter = Arc::clone(&received);
    std::thread::spawn(move || {
        for socket in sink.incoming().flatten() {
            let counter = Arc::clone(&counter);
            std::thread::spawn(move || count_lines(socket, &counter));
        }
    });

    let output = ["tcp", "host=127.0.0.1", &format!("port={port}"), "raw_message_key=$log"];
    let process =
        Running::start(&mut fluent_bit(program, corpus, &["mem_buf_limit=32M"], &output))?;
    wait_until("Fluent Bit has sent every line", || Ok(received.load(Ordering::Relaxed) >= lines))?;
    Ok(process)
}

/// Starts Fluent Bit on the same job as the agent: a buffer on disk, saved positions, and
/// compressed, acknowledged batches.
fn fluent_bit_spooling(
    program: &Path,
    corpus: &Path,
    server: &Server,
    scratch: &Path,
) -> anyhow::Result<Running> {
    let (host, port) = server.api.split_once(':').unwrap_or_default();
    let [host, port] = [format!("host={host}"), format!("port={port}")];
    let output = [
        "http",
        &host,
        &port,
        "uri=/v1/ingest",
        "format=json_lines",
        "json_date_key=false",
        "compress=zstd",
    ];
    let positions = format!("db={}", scratch.join("fluent-bit.db").display());
    let mut command =
        fluent_bit(program, corpus, &["storage.type=filesystem", &positions], &output);
    Running::start(command.arg("--storage_path").arg(scratch.join("fluent-bit")))
}

/// Builds a Fluent Bit command. `output` is the output plugin's name, followed by its properties.
fn fluent_bit(program: &Path, corpus: &Path, tail: &[&str], output: &[&str]) -> Command {
    let path = format!("path={}", corpus.display());
    // Fluent Bit's default read buffer of 32 KiB costs more CPU than these sizes.
    let input =
        ["tail", &path, "read_from_head=true", "buffer_chunk_size=256k", "buffer_max_size=1M"];
    let mut command = Command::new(program);
    for (kind, words) in [("-i", [&input, tail].concat()), ("-o", [output, &["match=*"]].concat())]
    {
        command
            .args([kind, words[0]])
            .args(words[1..].iter().flat_map(|property| ["-p", property]));
    }
    command.args(["-f", "0.1"]).stdout(Stdio::null()).stderr(Stdio::null());
    command
}

fn write_idle_files(scratch: &Path) -> anyhow::Result<PathBuf> {
    let folder = scratch.join("idle");
    std::fs::create_dir(&folder)?;
    for number in 0..IDLE_FILES {
        std::fs::write(
            folder.join(format!("service{number}.log")),
            format!("service {number} is up\n"),
        )?;
    }
    Ok(folder)
}

fn idle(build: Build<'_>, server: &Server, folder: &Path, scratch: &Path) -> anyhow::Result<()> {
    let expected = server.metric(RECORDS_METRIC)? + IDLE_FILES;
    let state_dir = scratch.join(format!("idle {}", build.name));
    let agent = Running::start(&mut build.command(server, &state_dir, &folder.join("*.log"))?)?;
    wait_until("the server has every line", || Ok(server.metric(RECORDS_METRIC)? >= expected))?;
    let before = agent.cpu()?;
    std::thread::sleep(IDLE_TIME);
    let share = (agent.cpu()? - before).as_secs_f64() / IDLE_TIME.as_secs_f64();
    println!(
        "{}, idle on {IDLE_FILES} files: {:.2}% of a core, {:.1} MiB",
        build.name,
        share * 100.0,
        agent.peak_mebibytes()?
    );
    Ok(())
}
