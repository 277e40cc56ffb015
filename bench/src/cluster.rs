//! What a cluster costs: a rare search on three nodes beside one, and many agents on one ingester.

use std::io::Write;
use std::path::Path;
use std::process::Stdio;

use anyhow::ensure;

use crate::corpus::TRACE_ID;
use crate::process::{Running, built_binary, median_ms, output, wait_until};
use crate::server::Server;

const NODES: u64 = 3;

pub(crate) fn run(corpus: &Path, agents: u64, scratch: &Path) -> anyhow::Result<()> {
    let start = |name: &str, args: &[&str]| {
        std::fs::create_dir(scratch.join(name))?;
        Server::start_with(&scratch.join(name), args)
    };
    let alone = start("alone", &[])?;
    let first = start("first", &[])?;
    let peer = ["--peer", &first.cluster];
    let (second, third) = (start("second", &peer)?, start("third", &peer)?);
    for node in [&first, &second, &third] {
        wait_until("the cluster has formed", || Ok(node.metric("oklog_cluster_size")? == NODES))?;
    }
    output(alone.agent(&scratch.join("agent"), corpus)?.arg("--once"))?;
    output(first.agent(&scratch.join("cluster-agent"), corpus)?.args([
        "--once",
        &second.fast,
        &third.fast,
    ]))?;
    for node in [&alone, &first, &second, &third] {
        wait_until("the stores have it all", || {
            Ok(node.metric("oklog_ingest_backlog_segments")? == 0)
        })?;
    }

    println!("| Search | One node | Three nodes | Ratio |\n|---|---|---|---|");
    for args in [&[TRACE_ID][..], &["ChecksumExc"], &["--last", "100"], &["-c"]] {
        let time = |node: &Server| {
            median_ms(
                built_binary("oklog")?.args(["query", "--all", "--store", &node.api]).args(args),
            )
        };
        let ((one_ms, expected), (three_ms, answer)) = (time(&alone)?, time(&first)?);
        ensure!(answer == expected, "{args:?} gave another answer on three nodes");
        println!(
            "| `{}` | {one_ms:.1} ms | {three_ms:.1} ms | {:.1} |",
            args.join(" "),
            three_ms / one_ms
        );
    }
    drop((alone, first, second, third));
    hold_agents(&start("crowded", &[])?, agents)
}

/// Starts real agents, each of which sends some lines from a pipe and keeps its connection. Prints
/// the server's peak memory.
fn hold_agents(server: &Server, agents: u64) -> anyhow::Result<()> {
    const LINES: u64 = 100;
    let text: String = (0..LINES).map(|number| format!("request {number} is served\n")).collect();
    let start = |_| {
        let mut agent = built_binary("oklog-agent")?;
        Running::start(agent.arg(&server.fast).stdin(Stdio::piped()).stderr(Stdio::null()))
    };
    let mut running: Vec<_> = (0..agents).map(start).collect::<anyhow::Result<_>>()?;
    for stdin in running.iter_mut().filter_map(|agent| agent.0.stdin.as_mut()) {
        stdin.write_all(text.as_bytes())?;
    }
    wait_until("every agent has sent", || {
        Ok(server.metric("oklog_ingest_writer_records_written_total")? >= agents * LINES)
    })?;
    let connected = server.metric("oklog_connected_clients{modality=\"fast\"}")?;
    println!(
        "\nWith {agents} agents on {connected} connections, the server peaks at {:.0} MiB",
        server.process.peak_mebibytes()?
    );
    Ok(())
}
