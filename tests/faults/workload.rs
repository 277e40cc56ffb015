//! The writing and searching that goes on throughout.

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use fastrand::Rng;

use super::history::{Event, Lines, WRITERS, line};
use super::layout::{Host, SWITCH};
use super::system::System;
use crate::support::append;

/// Appends bursts of lines until `is_over`, and keeps their agent running.
pub(super) fn write(system: &System<'_>, writer: usize, mut rng: Rng, is_over: &AtomicBool) {
    let (world, agent, is_once) = (system.world, &system.agents[writer], WRITERS[writer].is_once);
    let (mut written, most) = (0, if world.plan.is_soak { 400 } else { 30 });
    while !is_over.load(Relaxed) {
        let burst = written..written + rng.u32(1..most);
        written = burst.end;
        world.history.record(Event::Written { writer, lines: written });
        append(
            &agent.file("lines"),
            burst.map(|number| line(writer, number) + "\n").collect::<String>(),
        );
        agent.has_finished();
        agent.start();
        if is_once
            && system.wait_until("an agent has shipped its lines", || agent.start().has_finished())
        {
            world.history.record(Event::Acknowledged { writer, lines: written });
        }
        std::thread::sleep(Duration::from_millis(rng.u64(..if is_once { 1000 } else { 500 })));
    }
    if !is_once {
        agent.stop(rustix::process::Signal::TERM);
        let last = agent.with_flag("--once");
        if system.wait_until("an agent has shipped its last lines", || last.start().has_finished())
        {
            world.history.record(Event::Acknowledged { writer, lines: written });
        }
    }
}

pub(super) fn keep_searching(system: &System<'_>, mut rng: Rng, is_over: &AtomicBool) {
    let nodes = system.world.plan.layout.nodes();
    while !is_over.load(Relaxed) {
        search(
            system,
            nodes[rng.usize(..nodes.len())],
            rng.bool().then(|| rng.usize(..WRITERS.len())),
        );
        std::thread::sleep(Duration::from_millis(rng.u64(..800)));
    }
}

/// True if the answer says that it is complete.
pub(super) fn search(system: &System<'_>, node: Host, only: Option<usize>) -> bool {
    let (world, selection) =
        (system.world, only.map(|writer| format!("--stream {}", WRITERS[writer].name)));
    world.history.record(Event::Asked);
    let line = format!(
        "timeout 45 oklog query --all --store {} {}",
        node.ip(),
        selection.unwrap_or_default()
    );
    let mut answer = world.run(SWITCH, &line);
    // One that is cut off may end in the middle of a line.
    answer
        .stdout
        .truncate(answer.stdout.iter().rposition(|&byte| byte == b'\n').map_or(0, |end| end + 1));
    // In a soak, records expire.
    let is_complete = answer.status == Some(0) && !world.plan.is_soak;
    world.history.record(Event::Answer { only, is_complete, lines: Lines::parse(&answer.stdout) });
    answer.status == Some(0)
}
