//! The programs under test, and the conditions for which the harness waits.

use std::sync::Mutex;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use oklog_agent::Status;
use oklog_common::id::NodeId;
use oklog_common::status::ClusterStatus;
use rustix::process::Signal;

use super::history::Event;
use super::layout::{Host, Role, SENDER, SPARE, SWITCH, addresses};
use super::lines::{DURABLE_ONCE, Line, Lines, RESENDING, WRITERS};
use super::node::Node;
use super::plan::Build;
use super::world::{Process, World};
use crate::support::append;

/// The timeout of the harness's waits. It exceeds all of oklog's own timeouts, with a margin for a
/// busy machine.
const HEALING_TIME: Duration = Duration::from_secs(100);
/// Part of a status note that is tolerated, because a node distrusts its clock for a day if the
/// clock was wrong across a restart.
const CLOCK_NOTE: &str = "clock has jumped";

/// A wait timed out. The history says which, and the run ends.
#[derive(Debug)]
pub(super) struct GaveUp;

pub(super) type Waited<T = ()> = Result<T, GaveUp>;

pub(super) struct System<'a> {
    pub world: &'a World,
    /// The nodes of the layout, and the spare.
    nodes: Vec<Node<'a>>,
    /// The agents, in the order of [`WRITERS`].
    pub agents: Vec<Process<'a>>,
    pub reader: Process<'a>,
    pub tail: Process<'a>,
    name_server: Process<'a>,
    bucket: Process<'a>,
    has_given_up: AtomicBool,
    /// While this is set, the resending writers pause, so that their spools can drain.
    pub awaits_resends: AtomicBool,
    /// The IDs that nodes had when a file of their backlog was damaged.
    pub damaged_ingesters: Mutex<Vec<NodeId>>,
}

impl<'a> System<'a> {
    pub(super) fn start(world: &'a World) -> Waited<Self> {
        let layout = world.plan.layout();
        let (switch, all) = (SWITCH.ip(), addresses(&layout.nodes()));
        let on_switch = |name, line| Process::new(world, SWITCH, name, line);
        let nodes =
            layout.nodes().into_iter().map(|host| Node::new(world, host, layout.role(host)));
        let agent = |index: usize| {
            let (name, flags) = (WRITERS[index].name, WRITERS[index].flags);
            append(&world.path(&format!("{name}.lines")), "");
            let own =
                format!("--file {name}.lines --stream {name} --state-dir disk-{}/{name}", SENDER.0);
            Process::new(
                world,
                SENDER,
                name,
                format!(
                    "oklog-agent ingest.test --dns-server {switch} --ack-timeout 4s --buffer-size 256KiB {own} {flags}"
                ),
            )
        };
        let names = "--no-daemon --conf-file=/dev/null --no-resolv --no-hosts --local=/#/";
        let system = Self {
            damaged_ingesters: Mutex::default(),
            world,
            nodes: nodes.chain([Node::new(world, SPARE, Role::Store)]).collect(),
            agents: (0..WRITERS.len()).map(agent).collect(),
            reader: on_switch(
                "reader",
                format!("oklog stream --store {all} --cursor cursor --all -v"),
            ),
            tail: on_switch("tail", format!("oklog stream --store {all} -v")),
            name_server: on_switch(
                "dns",
                format!("dnsmasq {names} --addn-hosts={}", world.path("hosts").display()),
            ),
            bucket: on_switch("bucket", format!("moto_server --host {switch} --port 9000")),
            has_given_up: AtomicBool::new(false),
            awaits_resends: AtomicBool::new(false),
        };
        system.point_name_at(layout.ingesters);
        system.name_server.start();
        if world.plan.has_archive() {
            system.bucket.start();
            let make = format!("curl -fsX PUT http://{switch}:9000/logs");
            system
                .wait_until("the bucket is made", || world.run(SWITCH, &make).status == Some(0))?;
        }
        layout.nodes().into_iter().for_each(|host| _ = system.node(host).start());
        system.wait_until_whole()?;
        for follower in [&system.tail, &system.reader] {
            follower.start();
            system.wait_until("it follows", || follower.read("log").contains("following"))?;
        }
        Ok(system)
    }

    pub(super) fn node(&self, host: Host) -> &Node<'a> {
        self.nodes.iter().find(|node| node.host == host).unwrap()
    }

    /// Returns the nodes that were started, and have not been stopped since.
    pub(super) fn running(&self) -> impl Iterator<Item = &Node<'a>> {
        self.nodes.iter().filter(|node| node.id().is_some())
    }

    /// Starts a node, and waits until it answers.
    pub(super) fn start_node(&self, node: &Node<'_>) -> Waited {
        self.step(format!("{} starts as {:?}", node.name, node.setup()));
        node.start();
        self.wait_until("a node has started", || self.status(node.host).is_some())
    }

    pub(super) fn stop_node(&self, node: &Node<'_>, signal: Signal) {
        self.step(format!("{} is stopped with {signal:?}", node.name));
        node.stop(signal);
    }

    pub(super) fn point_name_at(&self, hosts: &[Host]) {
        let entries: String =
            hosts.iter().map(|host| format!("{} ingest.test\n", host.ip())).collect();
        std::fs::write(self.world.path("hosts"), entries).unwrap();
        self.name_server.signal(Signal::HUP);
    }

    pub(super) fn holds_within(&self, time: Duration, mut holds: impl FnMut() -> bool) -> bool {
        let started = Instant::now();
        while !holds() {
            if self.has_given_up.load(Relaxed) || started.elapsed() > time {
                return false;
            }
            std::thread::sleep(Duration::from_millis(250));
        }
        true
    }

    /// Polls until there is a value. The first wait that times out is recorded as a failure, and
    /// ends all other waits.
    pub(super) fn wait_for<T>(
        &self,
        what: &str,
        mut probe: impl FnMut() -> Option<T>,
    ) -> Waited<T> {
        let mut found = None;
        let is_found = self.holds_within(HEALING_TIME, || {
            found = probe();
            found.is_some()
        });
        if !is_found && !self.has_given_up.swap(true, Relaxed) {
            self.world.history.record(Event::Failed(format!("gave up waiting until {what}")));
        }
        found.ok_or(GaveUp)
    }

    pub(super) fn wait_until(&self, what: &str, mut holds: impl FnMut() -> bool) -> Waited {
        self.wait_for(what, || holds().then_some(()))
    }

    /// Returns whether every node reports that all others are up, and that there are no problems.
    pub(super) fn is_whole(&self) -> bool {
        let is_whole = |status: ClusterStatus| {
            let up = status.nodes.iter().filter(|node| node.state == "up");
            status.problems.iter().all(|problem| problem.contains(CLOCK_NOTE))
                && up.count() == self.running().count()
                && status.nodes.iter().all(|node| !node.is_under_replicated)
        };
        self.running().all(|node| self.status(node.host).is_some_and(is_whole))
    }

    /// Waits until the cluster is whole. The only help that it gets is that the loss of a damaged
    /// backlog is accepted.
    pub(super) fn wait_until_whole(&self) -> Waited {
        self.wait_until("the cluster is whole; see status.json", || {
            self.accept_damaged_backlogs();
            self.is_whole()
        })
    }

    /// Waits until the stores have all that the ingesters hold at the time of the call.
    pub(super) fn wait_until_stored(&self) -> Waited {
        let stems = || {
            let paths = self.running().flat_map(Node::backlog);
            paths.map(|path| path.with_extension("")).collect::<Vec<_>>()
        };
        let held = stems();
        self.wait_until("the backlog is drained", || {
            stems().iter().all(|stem| !held.contains(stem))
        })
    }

    /// Waits until the cluster could lose any one disk without losing a line.
    pub(super) fn wait_until_sound(&self) -> Waited {
        let is_intact = |node: &Node<'_>| {
            let files = node.stored();
            files.is_empty() || self.world.cat("--verify", &files).status == Some(0)
        };
        self.wait_until("the damage is repaired", || self.running().all(is_intact))?;
        self.wait_until_stored()?;
        self.wait_until_whole()
    }

    /// Waits until the agents that keep running have resent their part of a lost backlog, and the
    /// stores have it. From then on, that loss excuses none of their lines. An agent of the first
    /// release resends nothing.
    pub(super) fn wait_until_resent(&self, backlog: &Lines) -> Waited {
        self.awaits_resends.store(true, Relaxed);
        let wait_for_agent = |writer: usize| {
            let newest = backlog.iter().filter(|line| line.writer == writer).max();
            let Some(newest) = newest.filter(|_| self.agents[writer].build() == Build::Current)
            else {
                return Ok(());
            };
            let state = format!("disk-{}/{}", SENDER.0, WRITERS[writer].name);
            let line = format!("oklog-agent status --output json --state-dir {state}");
            self.wait_until("an agent's batches are stored", || {
                let status = serde_json::from_slice(&self.world.run(SWITCH, &line).stdout);
                status
                    .is_ok_and(|status: Status| status.spool.bytes + status.spool.kept_records == 0)
            })?;
            self.world.history.record(Event::Resent { writer, lines: newest.number + 1 });
            Ok(())
        };
        let waited = RESENDING.into_iter().try_for_each(wait_for_agent);
        self.awaits_resends.store(false, Relaxed);
        waited
    }

    /// Waits until a few more seconds' worth of the load has been acknowledged.
    pub(super) fn wait_for_more_lines(&self) -> Waited {
        let progress = || self.world.history.progress(DURABLE_ONCE);
        let wanted = progress().written + 50;
        self.wait_until("more lines are acknowledged", || progress().acknowledged >= wanted)
    }

    /// Waits until the reader has all that was acknowledged at the time of the call.
    pub(super) fn wait_until_read(&self) -> Waited {
        let number = self.world.history.progress(DURABLE_ONCE).acknowledged - 1;
        let newest = Line { writer: DURABLE_ONCE, number }.text();
        self.wait_until("the reader has caught up", || self.reader.read("out").contains(&newest))
    }
}
