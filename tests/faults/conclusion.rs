//! The end of a run, when the load has stopped and every line must be everywhere.

use std::time::Duration;

use rustix::process::Signal;

use super::checker;
use super::history::{Copies, Event, History, Search};
use super::layout::{COPIES, SWITCH};
use super::lines::{LAST_LINE, Line, Lines};
use super::node::ARCHIVE;
use super::plan::Build;
use super::system::{System, Waited};
use super::workload::search;
use super::world::Process;

const TIME_TO_REMOVE_SPARES: Duration = Duration::from_secs(60);
const COPIED_BYTES: &str = "oklog_repair_copied_bytes_total";

pub(super) fn conclude(system: &System<'_>) -> Waited {
    let (plan, history) = (&system.world.plan, &system.world.history);
    system.wait_until_sound()?;
    for node in plan.layout().nodes() {
        system.wait_until("an answer is complete", || {
            search(system, node, Build::Current, Search::default())
        })?;
    }
    finish_reader(system)?;
    finish_tail(system)?;
    if plan.is_soak {
        return Ok(());
    }
    // Once the tail's last lines are stored, no copy is still in transit.
    system.wait_until_stored()?;
    history.record(Event::Kept(Copies { stores: stored(system), archive: archived(system)? }));
    remove_spares(system);
    history.record(Event::Repaired(Copies { stores: stored(system), archive: archived(system)? }));
    repair_once_more(system);
    Ok(())
}

fn finish_reader(system: &System<'_>) -> Waited {
    system.reader.stop(Signal::TERM);
    let last = system.reader.with_flag("--once");
    let caught_up = system.wait_until("the reader has caught up", || last.start().has_finished());
    system.world.history.record(Event::Read(Lines::parse(last.read("out").as_bytes())));
    caught_up
}

fn finish_tail(system: &System<'_>) -> Waited {
    let (world, tail, ingesters) =
        (system.world, &system.tail, system.world.plan.layout().ingesters);
    for ingester in ingesters {
        let line = format!("curl -fsd {LAST_LINE} http://{}/v1/ingest", ingester.api());
        world.run(SWITCH, &line).success();
    }
    let caught_up = system.wait_until("the tail has caught up", || {
        tail.read("out").lines().filter(|line| *line == LAST_LINE).count() >= ingesters.len()
    });
    tail.stop(Signal::TERM);
    let (lines, told_of_gap) =
        (Lines::parse(tail.read("out").as_bytes()), tail.read("log").contains("unseen"));
    world.history.record(Event::Tailed { lines, told_of_gap });
    caught_up
}

/// Returns the lines in each store. All stores are paused, so that no copy moves between two
/// readings.
fn stored(system: &System<'_>) -> Vec<Lines> {
    let stores = system.world.plan.layout().stores.iter().map(|&host| system.node(host));
    let _paused = Vec::from_iter(stores.clone().map(|store| store.pause()));
    stores.map(|store| system.world.lines_in(&store.stored())).collect()
}

/// Returns the lines in the bucket, as a new node reads them.
fn archived(system: &System<'_>) -> Waited<Lines> {
    let world = system.world;
    if !world.plan.has_archive() {
        return Ok(Lines::default());
    }
    let folder = tempfile::tempdir_in(&world.folder).unwrap();
    let line = format!("oklog store {ARCHIVE} --data-dir {}", folder.path().display());
    let fresh = Process::new(world, SWITCH, "fresh", line);
    fresh.set_build(Build::Current);
    fresh.start();
    system.wait_for("a new node has read the archive", || {
        let answer = world.run(SWITCH, "oklog query --all");
        (answer.status == Some(0)).then(|| Lines::parse(&answer.stdout))
    })
}

/// Repeats `oklog repair` until no store holds what it should not, or the time is up.
fn remove_spares(system: &System<'_>) {
    let deleted = checker::deleted_lines(&History::read(&system.world.path("history.jsonl")));
    system.holds_within(TIME_TO_REMOVE_SPARES, || {
        system.administer("repair");
        let mut copies: Vec<Line> = stored(system).iter().flat_map(Lines::to_set).collect();
        copies.sort();
        copies.chunk_by(Line::eq).all(|same| same.len() <= COPIES && !deleted.contains(&same[0]))
    });
}

/// Runs one more repair, which must copy nothing, because the cluster has all its copies.
fn repair_once_more(system: &System<'_>) {
    let copied_bytes = || -> Option<u64> {
        let read = |metrics: String| {
            metrics
                .lines()
                .find_map(|line| line.strip_prefix(COPIED_BYTES)?.trim().parse::<u64>().ok())
        };
        let fetch =
            |api| system.world.run(SWITCH, &format!("curl -fs http://{api}/metrics")).text();
        system.running().map(|node| read(fetch(node.host.api()))).sum()
    };
    let before = copied_bytes();
    system.administer("repair");
    let failure = match before.zip(copied_bytes()) {
        Some((before, after)) if before == after => return,
        Some((before, after)) => {
            format!("the repair of a healthy cluster copied {} bytes", after - before)
        }
        None => format!("a node does not serve {COPIED_BYTES}"),
    };
    system.world.history.record(Event::Failed(failure));
}
