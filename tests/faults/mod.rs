//! The fault harness: a whole system under load and faults, and a checker of what it did.
//! `tests/faults/run` starts it, and `docs/reliability.md` describes it.

mod checker;
mod history;
mod layout;
mod nemesis;
mod soak;
mod system;
mod workload;
mod world;

use std::path::{Path, PathBuf};
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use rustix::process::Signal;

use self::history::{Event, History, LAST_LINE, Lines, WRITERS};
use self::layout::{Layout, SWITCH};
use self::nemesis::Nemesis;
use self::system::System;
use self::world::World;

#[derive(Clone)]
struct Plan {
    seed: u64,
    layout: Layout,
    length: Duration,
    is_soak: bool,
    binaries: PathBuf,
    /// It stays if the run fails.
    folder: PathBuf,
}

impl Plan {
    fn from_environment() -> Self {
        let number = |name, usual| {
            std::env::var(name).map_or(usual, |value| value.parse().expect("a whole number"))
        };
        let (seed, own) =
            (number("FAULTS_SEED", 1), Path::new(env!("CARGO_BIN_EXE_oklog")).parent().unwrap());
        Self {
            seed,
            layout: Layout::of_seed(seed),
            length: Duration::from_secs(number("FAULTS_SECONDS", 45)),
            is_soak: std::env::var_os("FAULTS_SOAK").is_some(),
            binaries: std::env::var_os("FAULTS_BINARIES").map_or(own.to_owned(), PathBuf::from),
            folder: tempfile::Builder::new()
                .prefix(&format!("oklog-faults-{seed}-"))
                .tempdir()
                .unwrap()
                .keep(),
        }
    }
}

/// Ends the workload, also when the thread that holds it panics.
struct Ending<'a>(&'a AtomicBool);

impl Drop for Ending<'_> {
    fn drop(&mut self) {
        self.0.store(true, Relaxed);
    }
}

fn perform(system: &System<'_>) {
    let (plan, is_over) = (&system.world.plan, &AtomicBool::new(false));
    let (mut rng, mut nemesis) =
        (fastrand::Rng::with_seed(plan.seed), Nemesis::new(system, plan.seed));
    std::thread::scope(|scope| {
        let (_ending, started) = (Ending(is_over), Instant::now());
        for writer in 0..WRITERS.len() {
            let rng = rng.fork();
            scope.spawn(move || workload::write(system, writer, rng, is_over));
        }
        scope.spawn(move || workload::keep_searching(system, rng, is_over));
        if plan.is_soak {
            soak::watch(system, plan.length);
        }
        while started.elapsed() < plan.length && nemesis.round() {}
    });
    if nemesis.wait_until_sound() {
        conclude(system);
    }
}

/// After the healing, everything must be everywhere.
fn conclude(system: &System<'_>) {
    let (history, layout) = (&system.world.history, system.world.plan.layout);
    for node in layout.nodes() {
        system.wait_until("an answer is complete", || workload::search(system, node, None));
    }
    system.reader.stop(Signal::TERM);
    let last = system.reader.with_flag("--once");
    system.wait_until("the reader has caught up", || last.start().has_finished());
    let read = |path| std::fs::read(path).unwrap();
    history.record(Event::Read(Lines::parse(&read(last.file("out")))));
    for ingester in layout.ingesters {
        system
            .world
            .run(SWITCH, &format!("curl -fsd {LAST_LINE} http://{}:7650/v1/ingest", ingester.ip()))
            .success();
    }
    system.wait_until("the tail has caught up", || {
        String::from_utf8_lossy(&read(system.tail.file("out")))
            .lines()
            .filter(|line| *line == LAST_LINE)
            .count()
            >= layout.ingesters.len()
    });
    system.tail.stop(Signal::TERM);
    let told_of_gap = String::from_utf8_lossy(&read(system.tail.file("log"))).contains("unseen");
    history
        .record(Event::Tailed { lines: Lines::parse(&read(system.tail.file("out"))), told_of_gap });
    if !system.world.plan.is_soak {
        history.record(system.take_stock());
    }
}

#[test]
#[ignore = "needs root, nftables, dnsmasq, libfaketime and an S3-compatible server"]
fn no_promise_is_broken() {
    let plan = Plan::from_environment();
    let Plan { seed, length, folder, .. } = plan.clone();
    perform(&System::start(&World::new(plan)));
    let mut verdict = checker::check(&History::read(&folder.join("history.jsonl")));
    for log in crate::support::files_in(&folder, "log") {
        let panicked = std::fs::read_to_string(&log).unwrap().contains("panicked");
        verdict.violations.extend(panicked.then(|| format!("{} has a panic", log.display())));
    }
    let checker::Verdict {
        faults,
        lines,
        records_checked,
        complete_answers,
        partial_answers,
        violations,
    } = verdict;
    println!(
        "seed {seed}: {faults} faults, {lines} lines, {complete_answers} complete and {partial_answers} other answers, \
         {records_checked} records checked, {} violations",
        violations.len()
    );
    assert!(
        violations.is_empty(),
        "{}\nThe history, logs and disks are in {}. The same faults again: tests/faults/run {seed} {}",
        violations[..violations.len().min(20)].join("\n"),
        folder.display(),
        length.as_secs()
    );
    std::fs::remove_dir_all(folder).unwrap();
}
