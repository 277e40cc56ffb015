//! Watches each process's memory, descriptors and files for growth under a steady load.

use std::time::{Duration, Instant};

use super::history::Event;
use super::lines::WRITERS;
use super::system::System;
use super::world::Process;

/// The number of samples. Memory rises and falls with periodic jobs, so a few samples that fell in
/// step with those jobs would show a false trend.
const SAMPLES: usize = 1000;

/// A measure of a process. The run fails if it grows by more than a tenth, and by more than
/// `noise`.
struct Gauge {
    unit: &'static str,
    noise: f64,
    read: fn(&System<'_>, &Process<'_>) -> usize,
}

const GAUGES: [Gauge; 3] = [
    Gauge { unit: "KiB resident", noise: 1024.0, read: resident_kib },
    Gauge { unit: "descriptors", noise: 4.0, read: descriptors },
    Gauge { unit: "files", noise: 4.0, read: files },
];

fn resident_kib(_: &System<'_>, process: &Process<'_>) -> usize {
    let status =
        std::fs::read_to_string(format!("/proc/{}/status", process.id().unwrap())).unwrap();
    let resident = status.lines().find_map(|line| line.strip_prefix("VmRSS:")).unwrap();
    resident.trim_end_matches("kB").trim().parse().unwrap()
}

fn descriptors(_: &System<'_>, process: &Process<'_>) -> usize {
    std::fs::read_dir(format!("/proc/{}/fd", process.id().unwrap())).unwrap().count()
}

/// Counts all files on the process's disk: segments, spools, drafts, trash and state.
fn files(system: &System<'_>, process: &Process<'_>) -> usize {
    let (mut folders, mut count) = (vec![system.world.disk(process.host)], 0);
    while let Some(folder) = folders.pop() {
        // A folder may be removed while it is read.
        for entry in std::fs::read_dir(folder).into_iter().flatten().flatten() {
            if entry.file_type().is_ok_and(|kind| kind.is_dir()) {
                folders.push(entry.path());
            } else {
                count += 1;
            }
        }
    }
    count
}

/// Prints each gauge's mean for the last three quarters of the run, when retention has set in, and
/// compares the first of those means with the last.
pub(super) fn watch(system: &System<'_>, length: Duration) {
    let lasting = system
        .agents
        .iter()
        .zip(WRITERS)
        .filter(|(_, writer)| !writer.is_once)
        .map(|(agent, _)| agent);
    let processes: Vec<_> = system
        .running()
        .map(|node| &**node)
        .chain(lasting)
        .chain([&system.reader, &system.tail])
        .collect();
    let measure = |process| GAUGES.each_ref().map(|gauge| (gauge.read)(system, process));
    let (started, mut samples) = (Instant::now(), Vec::new());
    for number in 1..=SAMPLES {
        std::thread::sleep(
            (length * number as u32 / SAMPLES as u32).saturating_sub(started.elapsed()),
        );
        samples.push(Vec::from_iter(processes.iter().copied().map(measure)));
    }
    for (index, process) in processes.iter().enumerate() {
        print!("{:8}", process.name);
        for (kind, Gauge { unit, noise, .. }) in GAUGES.iter().enumerate() {
            let [_, early, middle, late] = std::array::from_fn(|quarter| {
                let part = samples.chunks(SAMPLES / 4).nth(quarter).unwrap();
                part.iter().map(|sample| sample[index][kind]).sum::<usize>() as f64
                    / part.len() as f64
            });
            print!("  {early:.0}, {middle:.0}, {late:.0} {unit}");
            if late - early > noise.max(early / 10.0) {
                system.world.history.record(Event::Failed(format!(
                    "{} grew from {early:.0} to {late:.0} {unit}",
                    process.name
                )));
            }
        }
        println!();
    }
}
