//! Measures the questions about many lines on the corpus's JSON lines: beside VictoriaLogs in both
//! of its forms, beside the count of a word, and on three nodes beside one.

use std::collections::BTreeMap;
use std::fs::File;
use std::io::{BufRead, BufReader, BufWriter, Write};
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::{Duration, Instant};

use anyhow::{Context, ensure};
use serde_json::Value;

use crate::compare::{LineForm, VictoriaLogs};
use crate::process::{built_binary, median_ms, output, wait_until};
use crate::server::Server;

const SETTLING: [&str; 2] = ["--store.settle-after", "5s"];
/// CPU time is counted in ticks of 10 ms, so each turn takes at least this long.
const TURN: Duration = Duration::from_millis(700);
const CPU_TURNS: u32 = 4;

const PERCENTILE: &str = "top service --all --calc p99(duration_ms) -o json";
const FAILURES: &str = "top service --all --where status>=500 -o json";
const WORD: &str = "query --all -c ERROR";

pub(crate) fn run(
    corpus: &Path,
    victoria_logs: Option<&Path>,
    scratch: &Path,
) -> anyhow::Result<()> {
    let lines = json_lines(corpus, scratch)?;
    let alone = [Server::start_with(&scratch.join("alone"), &SETTLING)?];
    load(&alone, &lines, &scratch.join("agent"))?;

    let statistics = output(&mut command(&alone[0], "query --all --stats -o json")?)?;
    let statistics: Value = serde_json::from_slice(&statistics)?;
    let histogram = &statistics["histogram"];
    let start: jiff::Timestamp = histogram["start"].as_str().context("no start")?.parse()?;
    let buckets = histogram["counts"].as_array().context("no counts")?.len() as u64;
    let middle =
        start + Duration::from_millis(histogram["step_ms"].as_u64().unwrap_or(0) * buckets / 2);
    let changes = format!("changes --from {middle} --baseline {start}..{middle}");
    let questions = [WORD, PERCENTILE, FAILURES, "patterns --all", &changes, "fields --all"];

    let mut times = BTreeMap::new();
    for question in questions {
        times.insert(question, median_ms(&mut command(&alone[0], question)?)?);
    }

    let first = Server::start_with(&scratch.join("first"), &SETTLING)?;
    let peer = [&SETTLING[..], &["--peer", &first.cluster]].concat();
    let second = Server::start_with(&scratch.join("second"), &peer)?;
    let third = Server::start_with(&scratch.join("third"), &peer)?;
    let cluster = [first, second, third];
    for node in &cluster {
        wait_until("the cluster writes columns", || {
            Ok(node.metric("oklog_cluster_size")? == 3 && node.metric("oklog_store_format")? == 2)
        })?;
    }
    load(&cluster, &lines, &scratch.join("cluster-agent"))?;

    println!(
        "| Question | Time | Times a word's count | CPU, one node | Three nodes, two copies | Ratio |"
    );
    println!("|---|---|---|---|---|---|");
    for question in questions {
        let (ms, answer) = &times[question];
        if [WORD, PERCENTILE, FAILURES].contains(&question) {
            let in_cluster = output(&mut command(&cluster[0], question)?)?;
            ensure!(in_cluster == *answer, "`{question}` gave another answer on three nodes");
        }
        // The machine's speed drifts, so the two are measured by turns.
        let (mut one, mut three, words) = (0.0, 0.0, ms / times[WORD].0);
        for _ in 0..CPU_TURNS {
            one += cpu_of(&alone, question)? / f64::from(CPU_TURNS);
            three += cpu_of(&cluster, question)? / f64::from(CPU_TURNS);
        }
        println!(
            "| `{question}` | {ms:.0} ms | {words:.1} | {one:.0} ms | {three:.0} ms | {:.2} |",
            three / one
        );
    }
    drop((alone, cluster));

    let Some(program) = victoria_logs else { return Ok(()) };
    println!(
        "\n| Question | VictoriaLogs | Its time | oklog | Times faster |\n|---|---|---|---|---|"
    );
    for (form, name, unpack) in [
        (LineForm::Parsed, "fields parsed", ""),
        (LineForm::Whole, "lines whole", "| unpack_json fields (service, status, duration_ms)"),
    ] {
        let peer = VictoriaLogs::settled(program, &lines, form, &scratch.join(name))?;
        for (question, pipe) in [
            (PERCENTILE, "| stats by (service) count() count, quantile(0.99, duration_ms) p99"),
            (FAILURES, "| filter status:>=500 | stats by (service) count() count"),
        ] {
            let (own_ms, own) = &times[question];
            let (ms, rows) = median_of(|| peer.rows(&format!("* {unpack} {pipe}")))?;
            ensure!(
                counts(&rows)? == counts(str::from_utf8(own)?)?,
                "the counts of `{question}` differ"
            );
            println!(
                "| `{question}` | {name} | {ms:.0} ms | {own_ms:.0} ms | {:.1} |",
                ms / own_ms
            );
        }
    }
    Ok(())
}

fn json_lines(corpus: &Path, scratch: &Path) -> anyhow::Result<PathBuf> {
    let path = scratch.join("lines.json");
    let mut file = BufWriter::new(File::create(&path)?);
    for line in BufReader::new(File::open(corpus)?).split(b'\n') {
        if let line @ [b'{', ..] = &line?[..] {
            file.write_all(&[line, b"\n"].concat())?;
        }
    }
    file.flush()?;
    Ok(path)
}

/// Ships the lines under their own times, and waits until every store has settled.
fn load(nodes: &[Server], lines: &Path, state_dir: &Path) -> anyhow::Result<()> {
    let others = nodes[1..].iter().map(|node| &node.fast);
    output(nodes[0].agent(state_dir, lines)?.args(["--once", "--timestamp", "auto"]).args(others))?;
    for gauge in ["oklog_ingest_backlog_segments", "oklog_store_unsettled_segments"] {
        nodes.iter().try_for_each(|node| node.wait_until_none(gauge))?;
    }
    Ok(())
}

fn command(node: &Server, question: &str) -> anyhow::Result<Command> {
    let mut command = built_binary("oklog")?;
    command.args(question.split(' ')).args(["--store", &node.api]);
    Ok(command)
}

/// Returns the milliseconds of CPU that all nodes together take for one answer.
fn cpu_of(nodes: &[Server], question: &str) -> anyhow::Result<f64> {
    let so_far = || nodes.iter().map(|node| node.process.cpu()).sum::<anyhow::Result<Duration>>();
    let (before, started, mut runs) = (so_far()?, Instant::now(), 0);
    while started.elapsed() < TURN {
        runs += 1;
        output(&mut command(&nodes[0], question)?)?;
    }
    Ok((so_far()? - before).as_secs_f64() * 1000.0 / f64::from(runs))
}

fn median_of(ask: impl Fn() -> anyhow::Result<String>) -> anyhow::Result<(f64, String)> {
    let (answer, mut times) = (ask()?, Vec::new());
    for _ in 0..5 {
        let started = Instant::now();
        ask()?;
        times.push(started.elapsed());
    }
    times.sort();
    Ok((times[times.len() / 2].as_secs_f64() * 1000.0, answer))
}

/// Returns the count of each service in either product's rows.
fn counts(rows: &str) -> anyhow::Result<BTreeMap<String, String>> {
    let pair = |line| {
        let row: Value = serde_json::from_str(line)?;
        let service = row.get("service").unwrap_or(&row["by"]["service"]);
        Ok((service.to_string(), row["count"].to_string().replace('"', "")))
    };
    rows.lines().map(pair).collect()
}
