//! Compares the capacity model in `docs/performance.md` with steady loads.

use std::fs::File;
use std::io::{Read, Write};
use std::net::TcpStream;
use std::path::Path;
use std::time::{Duration, Instant};

use crate::server::Server;

/// In bytes a second: 100 GB, 2.5 TB, 10 TB and 15 TB a day.
const LOADS: [f64; 4] = [1.16e6, 29e6, 116e6, 174e6];
const LENGTH: Duration = Duration::from_secs(12);
const STEP: Duration = Duration::from_millis(20);

/// The model's inputs: CPU seconds for a byte, and what closes an ingest segment.
const INGEST_COST: f64 = 2.5e-9;
const BUILD_COST: f64 = 4.2e-9;
const SEGMENT_TEXT_BYTES: f64 = 57e6;
const SEGMENT_SECONDS: f64 = 3.0;
const GATHER_SECONDS: f64 = 0.1;

pub(crate) fn run(corpus: &Path, scratch: &Path) -> anyhow::Result<()> {
    println!(
        "| Load | Cores: model | Measured | Write to store: model | Measured |\n|---|---|---|---|---|"
    );
    let cores = std::thread::available_parallelism()?.get() as f64;
    for load in LOADS {
        let folder = tempfile::tempdir_in(scratch)?;
        let server = Server::start(folder.path())?;
        let delay = mean_delay(&server, corpus, load)?;
        let (busy, filling) =
            (load * (INGEST_COST + BUILD_COST), SEGMENT_SECONDS.min(SEGMENT_TEXT_BYTES / load));
        let (building, share) = (load * filling * BUILD_COST / cores, busy / cores);
        let expected =
            filling / 2.0 + GATHER_SECONDS + building * (1.0 + share / (2.0 * (1.0 - share)));
        let measured = server.process.cpu()?.as_secs_f64() / LENGTH.as_secs_f64();
        println!(
            "| {:.1} MB/s | {busy:.2} | {measured:.2} | {expected:.2} s | {delay:.2} s |",
            load / 1e6
        );
    }
    Ok(())
}

/// Returns the mean delay until a line is stored, by Little's law: the mean of the bytes that are
/// due and not yet stored, divided by the rate.
fn mean_delay(server: &Server, corpus: &Path, load: f64) -> anyhow::Result<f64> {
    let (mut file, mut socket) = (File::open(corpus)?, TcpStream::connect(&server.fast)?);
    let mut chunk = vec![0; (load * STEP.as_secs_f64()) as usize];
    let (started, steps, mut waiting) =
        (Instant::now(), LENGTH.div_duration_f64(STEP) as u32, Vec::new());
    for step in 1..=steps {
        file.read_exact(&mut chunk)?;
        socket.write_all(&chunk)?;
        // The first quarter of the run is not measured, because the queue is still filling.
        if step % 5 == 0 && step > steps / 4 {
            waiting.push(
                started.elapsed().as_secs_f64()
                    - server.metric("oklog_store_text_bytes")? as f64 / load,
            );
        }
        std::thread::sleep((STEP * step).saturating_sub(started.elapsed()));
    }
    Ok(waiting.iter().sum::<f64>() / waiting.len() as f64)
}
