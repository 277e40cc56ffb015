//! Watches what each process holds under a steady load.

use std::time::{Duration, Instant};

use super::history::{Event, WRITERS};
use super::system::System;
use super::world::Process;

const SAMPLES: usize = 120;
const MEASURES: [&str; 3] = ["KiB resident", "descriptors", "segments"];
/// Growth counts once it is over a quarter, and over this.
const NOISE: [f64; 3] = [4096.0, 4.0, 4.0];

fn measure(system: &System<'_>, process: &Process<'_>) -> [f64; 3] {
    let folder = format!("/proc/{}", process.id().unwrap());
    let status = std::fs::read_to_string(format!("{folder}/status")).unwrap();
    let resident = status
        .lines()
        .find_map(|line| line.strip_prefix("VmRSS:")?.trim_end_matches("kB").trim().parse().ok());
    let descriptors = std::fs::read_dir(format!("{folder}/fd")).unwrap().count();
    let segments = system.backlog(process.host).len() + system.stored(process.host).len();
    [resident.unwrap(), descriptors as f64, segments as f64]
}

/// Prints the means of the last three quarters of the run, when retention has set in, and compares their ends.
pub(super) fn watch(system: &System<'_>, length: Duration) {
    let lasting = system
        .agents
        .iter()
        .zip(WRITERS)
        .filter(|(_, writer)| !writer.is_once)
        .map(|(agent, _)| agent);
    let processes: Vec<_> =
        system.nodes.iter().chain(lasting).chain([&system.reader, &system.tail]).collect();
    let (started, mut samples) = (Instant::now(), Vec::new());
    for number in 1..=SAMPLES {
        std::thread::sleep(
            (length * number as u32 / SAMPLES as u32).saturating_sub(started.elapsed()),
        );
        samples.push(Vec::from_iter(processes.iter().map(|process| measure(system, process))));
    }
    for (index, process) in processes.iter().enumerate() {
        print!("{:8}", process.name);
        for (kind, name) in MEASURES.iter().enumerate() {
            let [_, early, middle, late] = std::array::from_fn(|quarter| {
                let part = samples.chunks(SAMPLES / 4).nth(quarter).unwrap();
                part.iter().map(|sample| sample[index][kind]).sum::<f64>() / part.len() as f64
            });
            print!("  {early:.0}, {middle:.0}, {late:.0} {name}");
            if late - early > NOISE[kind].max(early / 4.0) {
                system.world.history.record(Event::Failed(format!(
                    "{} grew from {early:.0} to {late:.0} {name}",
                    process.name
                )));
            }
        }
        println!();
    }
}
