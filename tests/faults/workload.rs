//! The writing and searching that goes on throughout.

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use fastrand::Rng;

use super::history::{Answer, Event, Search, Take};
use super::layout::{Host, SENDER, SWITCH};
use super::lines::{DURABLE_ONCE, Line, Lines, RESENDING, WRITERS};
use super::plan::Build;
use super::system::System;
use crate::support::{append, files_in};

/// Long enough for gossip to spread a change, so that searches fall before and after that.
const TIME_TO_SEARCH_EVERYWHERE: Duration = Duration::from_secs(2);

/// Appends bursts of lines until `is_over`, and keeps their agent running.
pub(super) fn write(system: &System<'_>, writer: usize, mut rng: Rng, is_over: &AtomicBool) {
    let (world, agent, is_once) = (system.world, &system.agents[writer], WRITERS[writer].is_once);
    let (mut written, most) = (0, if world.plan.is_soak { 400 } else { 30 });
    while !is_over.load(Relaxed) {
        let is_resting = RESENDING.contains(&writer) && system.awaits_resends.load(Relaxed);
        let burst = written..written + if is_resting { 0 } else { rng.u32(1..most) };
        written = burst.end;
        world.history.record(Event::Written { writer, lines: written });
        append(
            &agent.file("lines"),
            burst.map(|number| Line { writer, number }.text() + "\n").collect::<String>(),
        );
        agent.has_finished();
        agent.start();
        if is_once
            && system
                .wait_until("an agent has shipped its lines", || agent.start().has_finished())
                .is_ok()
        {
            world.history.record(Event::Acknowledged { writer, lines: written });
            if writer == DURABLE_ONCE {
                let spool = files_in(&world.disk(SENDER).join(WRITERS[writer].name), "spool");
                spool.iter().for_each(|file| std::fs::remove_file(file).unwrap());
            }
        }
        std::thread::sleep(Duration::from_millis(rng.u64(..if is_once { 1000 } else { 500 })));
    }
    if !is_once {
        agent.stop(rustix::process::Signal::TERM);
        let last = agent.with_flag("--once");
        if system
            .wait_until("an agent has shipped its last lines", || last.start().has_finished())
            .is_ok()
        {
            world.history.record(Event::Acknowledged { writer, lines: written });
        }
    }
}

pub(super) fn keep_searching(system: &System<'_>, mut rng: Rng, is_over: &AtomicBool) {
    let nodes = system.world.plan.layout().nodes();
    while !is_over.load(Relaxed) {
        search_at_random(system, nodes[rng.usize(..nodes.len())], &mut rng);
        std::thread::sleep(Duration::from_millis(rng.u64(..800)));
    }
}

/// Sends each running node a search for everything, its groups, and a random search, at least once.
pub(super) fn search_everywhere(system: &System<'_>, rng: &mut Rng) {
    let started = Instant::now();
    while started.elapsed() < TIME_TO_SEARCH_EVERYWHERE {
        for node in system.running() {
            search(system, node.host, Build::Current, Search::default());
            search(
                system,
                node.host,
                Build::Current,
                Search { is_grouped: true, ..Search::default() },
            );
            search_at_random(system, node.host, rng);
        }
        std::thread::sleep(Duration::from_millis(250));
    }
}

fn search_at_random(system: &System<'_>, node: Host, rng: &mut Rng) {
    let only = rng.bool().then(|| rng.usize(..WRITERS.len()));
    // Limits of every magnitude end a search within one batch, or after many segments.
    let magnitude = rng.u32(1..14);
    let limit = rng.usize(1..1 << magnitude);
    let take = rng.choice([Take::All, Take::All, Take::First(limit), Take::Last(limit)]).unwrap();
    let client = if rng.bool() { system.world.plan.first_build() } else { Build::Current };
    let is_grouped = take == Take::All && client == Build::Current && rng.bool();
    search(system, node, client, Search { only, take, is_grouped });
}

/// Runs a search, and records its answer. Returns true if the answer says that it is complete.
pub(super) fn search(system: &System<'_>, node: Host, client: Build, search: Search) -> bool {
    let world = system.world;
    let stream = search.only.map(|writer| format!("--stream {}", WRITERS[writer].name));
    let limit = match search.take {
        Take::All => String::new(),
        Take::First(limit) => format!("--limit {limit}"),
        Take::Last(limit) => format!("--last {limit}"),
    };
    let (node, stream) = (node.ip(), stream.unwrap_or_default());
    let command = match search.is_grouped {
        true => "top stream trace --where trace --limit 1000000 --output csv",
        false => "query",
    };
    let line = format!("timeout 45 oklog {command} --all --store {node} {stream} {limit}");
    let asked = world.history.now();
    let answer = world.run_build(SWITCH, client, &line);
    // An answer that is cut off may end in the middle of a line.
    let end = answer.stdout.iter().rposition(|&byte| byte == b'\n').map_or(0, |end| end + 1);
    let lines =
        if search.is_grouped { Lines::of_groups } else { Lines::parse }(&answer.stdout[..end]);
    // No answer counts as complete in a soak, because records expire there.
    let is_complete =
        answer.status == Some(0) && !world.plan.is_soak && !answer.stderr.contains("approximate");
    world.history.record(Event::Answer(Answer { node, search, asked, is_complete, lines }));
    answer.status == Some(0)
}
