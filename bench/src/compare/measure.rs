//! Measures one contender's loading and searching.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use anyhow::ensure;
use rustix::fs::{Advice, fadvise};

use super::contender::{Contender, Form, Store};
use super::searches::{Answer, Search};
use crate::process::{cpu_of, join_thread};

/// A search is repeated at least this often, and for at least `LEAST_TIME`, so that its CPU time is
/// measurable.
const LEAST_RUNS: usize = 3;
const LEAST_TIME: Duration = Duration::from_millis(700);

/// What some work cost. Less is better.
#[derive(Clone, Debug)]
pub(super) struct Cost {
    pub work: &'static str,
    pub who: &'static str,
    pub form: String,
    pub unit: &'static str,
    /// `None` if the contender's answer was wrong.
    pub amount: Option<f64>,
    pub cpu_ms: Option<f64>,
    pub cold_ms: Option<f64>,
}

pub(super) fn loading(
    contender: &dyn Contender,
    store: &dyn Store,
    corpus: &Path,
) -> anyhow::Result<Vec<Cost>> {
    let gigabytes = corpus.metadata()?.len() as f64 / 1e9;
    // Flush earlier writes and cache the corpus, so that the contender pays for neither.
    rustix::fs::sync();
    std::io::copy(&mut File::open(corpus)?, &mut std::io::sink())?;
    let started = Instant::now();
    store.load()?;
    let (seconds, cpu, memory) = (
        started.elapsed().as_secs_f64(),
        store.process().cpu()?,
        store.process().peak_mebibytes()?,
    );
    store.settle()?;
    let disk: u64 = files_under(contender.data())
        .iter()
        .flat_map(|path| path.metadata())
        .map(|file| file.len())
        .sum();
    let costs = [
        ("Ingest, until stored and indexed", "s/GB", seconds / gigabytes),
        ("CPU of that", "s/GB", cpu.as_secs_f64() / gigabytes),
        ("Peak memory in that", "MiB", memory),
        ("CPU until settled", "s/GB", store.process().cpu()?.as_secs_f64() / gigabytes),
        ("Peak memory until settled", "MiB", store.process().peak_mebibytes()?),
        ("Disk, settled", "MiB", disk as f64 / f64::from(1 << 20)),
    ];
    let who = contender.name();
    Ok(costs
        .map(|(work, unit, amount)| Cost {
            work,
            who,
            form: String::new(),
            unit,
            amount: Some(amount),
            cpu_ms: None,
            cold_ms: None,
        })
        .into())
}

pub(super) fn searching(
    contender: &dyn Contender,
    search: &Search,
    form: Form<'_>,
    expected: &Answer,
) -> anyhow::Result<Cost> {
    let time = || {
        let started = Instant::now();
        (form.run)().map(|answer| (started.elapsed().as_secs_f64() * 1000.0, answer))
    };
    rustix::fs::sync();
    for file in files_under(contender.data()).iter().flat_map(File::open) {
        fadvise(file, 0, None, Advice::DontNeed)?;
    }
    let ((cold_ms, answer), is_own) = (time()?, contender.name() == "oklog");
    let is_right = search.is_right(&answer, expected, is_own);
    ensure!(is_right || !is_own, "oklog's answer to `{}` is not grep's", form.words);

    let server_cpu = || contender.store().map_or(Ok(Duration::ZERO), |store| store.process().cpu());
    let cpu = || anyhow::Ok(server_cpu()? + cpu_of(std::process::id())?);
    let (cpu_before, started, mut times) = (cpu()?, Instant::now(), Vec::new());
    while times.len() < LEAST_RUNS || started.elapsed() < LEAST_TIME {
        times.push(time()?.0);
    }
    times.sort_by(f64::total_cmp);
    Ok(Cost {
        work: search.name,
        who: contender.name(),
        form: form.words,
        unit: "ms",
        amount: is_right.then_some(times[times.len() / 2]),
        cpu_ms: Some((cpu()? - cpu_before).as_secs_f64() * 1000.0 / times.len() as f64),
        cold_ms: Some(cold_ms),
    })
}

/// Measures how long all cores take to decompress the corpus from memory, in blocks like those of a
/// settled segment. The best run counts.
pub(super) fn decompressing(corpus: &Path, search: &Search) -> anyhow::Result<Cost> {
    const BLOCK_BYTES: usize = 256 << 10;
    const SAMPLED_BLOCKS: u64 = 256;
    let (file, cores) = (File::open(corpus)?, std::thread::available_parallelism()?.get());
    let (size, mut compressor) = (file.metadata()?.len(), zstd::bulk::Compressor::new(9)?);
    compressor.set_parameter(zstd::stream::raw::CParameter::MinMatch(6))?;
    let mut pack = |number| {
        let mut block = vec![0; BLOCK_BYTES];
        let len = file.read_at(&mut block, size / SAMPLED_BLOCKS * number)?;
        compressor.compress(&block[..len])
    };
    let blocks: Vec<_> = (0..SAMPLED_BLOCKS).map(&mut pack).collect::<Result<_, _>>()?;
    let unpack_share = || {
        let (mut decompressor, mut text) =
            (zstd::bulk::Decompressor::new()?, Vec::with_capacity(BLOCK_BYTES));
        let mut share = blocks.iter().cycle().take(size as usize / BLOCK_BYTES / cores);
        share.try_for_each(|block| decompressor.decompress_to_buffer(block, &mut text).map(drop))
    };
    let mut times = Vec::new();
    for _ in 0..LEAST_RUNS {
        let started = Instant::now();
        std::thread::scope(|scope| {
            let threads: Vec<_> = (0..cores).map(|_| scope.spawn(unpack_share)).collect();
            threads.into_iter().try_for_each(join_thread)
        })?;
        times.push(started.elapsed().as_secs_f64() * 1000.0);
    }
    let amount = times.into_iter().reduce(f64::min);
    Ok(Cost {
        work: search.name,
        who: "zstd alone",
        form: String::new(),
        unit: "ms",
        amount,
        cpu_ms: None,
        cold_ms: None,
    })
}

fn files_under(path: &Path) -> Vec<PathBuf> {
    match path.read_dir() {
        Ok(entries) => entries.flatten().flat_map(|entry| files_under(&entry.path())).collect(),
        Err(_) => vec![path.to_owned()],
    }
}
