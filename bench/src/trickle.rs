//! A week of a few lines a minute, with a second for each hour.

use std::io::Write;
use std::net::TcpStream;
use std::path::Path;
use std::time::{Duration, Instant};

use crate::server::Server;

const HOURS: u64 = 7 * 24;
/// The default ages and waits, divided by 3,600.
const FLAGS: &str = "--store.window 1s --store.settle-after 83ms --store.segment-retain 168s --store.segment-purge 24s --ingest.segment-flush-age 1ms --store.segment-target-age 1ms";

pub(crate) fn run(scratch: &Path) -> anyhow::Result<()> {
    let server = Server::start_with(scratch, &FLAGS.split(' ').collect::<Vec<_>>())?;
    let (mut socket, started) = (TcpStream::connect(&server.fast)?, Instant::now());
    let files = || {
        anyhow::Ok(
            scratch.join("data/store").read_dir()?.count()
                + scratch.join("data/ingest").read_dir()?.count(),
        )
    };
    let (mut lines, mut most_files) = (0, 0);
    while started.elapsed().as_secs() < HOURS {
        socket.write_all(format!("line {lines}\n").as_bytes())?;
        (lines, most_files) = (lines + 1, most_files.max(files()?));
        std::thread::sleep(Duration::from_millis(5));
    }
    println!("{lines} lines end in {} files; there were never more than {most_files}.", files()?);
    Ok(())
}
