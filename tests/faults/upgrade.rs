//! The upgrade of a cluster under load, from the older binaries on which it started.

use fastrand::Rng;
use rustix::process::Signal;

use super::history::Event;
use super::nemesis::Nemesis;
use super::plan::Build;
use super::system::{System, Waited};
use super::workload::search_everywhere;

/// Upgrades the nodes one at a time, and then the reader and every second agent. The remaining
/// agents, the tail and half of the searches stay on the older binaries.
pub(super) fn node_by_node(
    system: &System<'_>,
    nemesis: &mut Nemesis<'_>,
    rng: &mut Rng,
) -> Waited {
    let (plan, history) = (&system.world.plan, &system.world.history);
    let mut hosts = plan.layout().nodes();
    rng.shuffle(&mut hosts);
    for node in hosts.into_iter().map(|host| system.node(host)) {
        system.wait_for_more_lines()?;
        if plan.has_faults {
            nemesis.passing_round();
        }
        system.wait_until_whole()?;
        history.record(Event::Act(format!("upgrade at {}", node.host.0)));
        system.stop_node(node, Signal::TERM);
        search_everywhere(system, &mut rng.fork());
        node.change(|setup| setup.build = Build::Current);
        system.start_node(node)?;
        search_everywhere(system, &mut rng.fork());
    }
    system.wait_until_whole()?;

    history.record(Event::Act("upgrade of the reader and some agents".to_owned()));
    system.reader.stop(Signal::TERM);
    system.reader.set_build(Build::Current);
    system.reader.start();
    for agent in system.agents.iter().skip(rng.usize(..2)).step_by(2) {
        agent.set_build(Build::Current);
        // The writer's thread restarts the agent, on the spool that the older agent left.
        agent.stop(Signal::KILL);
    }
    system.wait_for_more_lines()
}
