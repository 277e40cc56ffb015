//! The programs under test, on limits so small that compaction, repair and archiving never rest.

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use rustix::process::Signal;

use super::history::{Event, Lines, WRITERS};
use super::layout::{Host, SENDER, SWITCH};
use super::world::{Process, World};
use crate::support::{append, files_in};

/// Longer than any of the product's own waits, with room for a busy machine.
const HEALING_TIME: Duration = Duration::from_secs(100);
const ARCHIVE: &str = "--archive s3://logs";
const INGEST_LIMITS: &str = "--ingest.segment-flush-age 300ms --ingest.segment-pending-timeout 4s --ingest.drain-timeout 2s";
const STORE_LIMITS: &str = "--archive-keep-local 20s --store.settle-after 1s --store.segment-target-age 300ms \
    --store.repair-after 4s --store.repair-interval 10s --store.segment-purge 5s";

pub(super) struct System<'a> {
    pub world: &'a World,
    /// In the order of their hosts.
    pub nodes: Vec<Process<'a>>,
    /// In the order of [`WRITERS`].
    pub agents: Vec<Process<'a>>,
    pub reader: Process<'a>,
    pub tail: Process<'a>,
    name_server: Process<'a>,
    bucket: Process<'a>,
    has_given_up: AtomicBool,
}

fn addresses(hosts: &[Host]) -> String {
    hosts.iter().map(|host| host.ip()).collect::<Vec<_>>().join(",")
}

impl<'a> System<'a> {
    pub(super) fn start(world: &'a World) -> Self {
        let layout = world.plan.layout;
        let (switch, all) = (SWITCH.ip(), addresses(&layout.nodes()));
        let on_switch = |name, line| Process::new(world, SWITCH, name, line);
        let node = |host: Host| {
            let role = match (layout.ingesters.contains(&host), layout.stores.contains(&host)) {
                (true, true) => format!("ingeststore {INGEST_LIMITS} {ARCHIVE} {STORE_LIMITS}"),
                (true, false) => format!("ingest {INGEST_LIMITS}"),
                (false, _) => format!("store {ARCHIVE} {STORE_LIMITS}"),
            };
            let age = if world.plan.is_soak { "90s" } else { "forever" };
            let shared = format!(
                "--allow-anonymous --peer {all} --store.window 5s --store.segment-retain {age} --store.segment-replication-factor 2"
            );
            Process::new(
                world,
                host,
                &format!("node-{}", host.0),
                format!("oklog {role} {shared} --data-dir disk-{}/data", host.0),
            )
        };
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
            world,
            nodes: layout.nodes().into_iter().map(node).collect(),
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
            has_given_up: AtomicBool::new(false),
            bucket: on_switch("bucket", format!("moto_server --host {switch} --port 9000")),
        };
        system.point_name_at(layout.ingesters);
        system.name_server.start();
        system.bucket.start();
        system.wait_until("the bucket is made", || {
            world.run(SWITCH, &format!("curl -fsX PUT http://{switch}:9000/logs")).status == Some(0)
        });
        system.nodes.iter().for_each(|node| _ = node.start());
        system.wait_until_whole();
        system.start_follower(&system.tail);
        system.start_follower(&system.reader);
        system
    }

    fn start_follower(&self, follower: &Process<'_>) {
        let log = follower.start().file("log");
        self.wait_until("it follows", || {
            std::fs::read_to_string(&log).unwrap().contains("following")
        });
    }

    pub(super) fn node(&self, host: Host) -> &Process<'a> {
        &self.nodes[usize::from(host.0) - 1]
    }

    pub(super) fn point_name_at(&self, hosts: &[Host]) {
        let entries: String =
            hosts.iter().map(|host| format!("{} ingest.test\n", host.ip())).collect();
        std::fs::write(self.world.path("hosts"), entries).unwrap();
        self.name_server.signal(Signal::HUP);
    }

    /// False, and a failure in the history, if it does not come about.
    pub(super) fn wait_until(&self, what: &str, mut holds: impl FnMut() -> bool) -> bool {
        let started = Instant::now();
        while !holds() {
            if self.has_given_up.load(Relaxed) || started.elapsed() > HEALING_TIME {
                if !self.has_given_up.swap(true, Relaxed) {
                    self.world
                        .history
                        .record(Event::Failed(format!("gave up waiting until {what}")));
                }
                return false;
            }
            std::thread::sleep(Duration::from_millis(250));
        }
        true
    }

    /// Until every node finds all others up, and nothing wrong. Nobody helps them to get there.
    pub(super) fn wait_until_whole(&self) -> bool {
        let is_whole = |host: Host| {
            let status =
                self.world.run(SWITCH, &format!("oklog status -o json --store {}", host.ip()));
            std::fs::write(self.world.path("status.json"), &status.stdout).unwrap();
            status.json_lines().pop().is_some_and(|status| {
                let nodes = status["nodes"].as_array().unwrap();
                // A clock that was wrong over a restart is doubted for a day.
                status["problems"]
                    .as_array()
                    .unwrap()
                    .iter()
                    .all(|problem| problem.to_string().contains("clock has jumped"))
                    && nodes.iter().filter(|node| node["state"] == "up").count() == self.nodes.len()
                    && nodes.iter().all(|node| node["is_under_replicated"] == false)
            })
        };
        self.wait_until("the cluster is whole; see status.json", || {
            self.nodes.iter().all(|node| is_whole(node.host))
        })
    }

    /// The paths of the segments that its ingester holds.
    pub(super) fn backlog(&self, host: Host) -> Vec<String> {
        self.files(host, "data/ingest", &["active", "flushed", "pending"])
    }

    /// The paths of the segments that its store holds.
    pub(super) fn stored(&self, host: Host) -> Vec<String> {
        self.files(host, "data/store", &["seg"])
    }

    fn files(&self, host: Host, folder: &str, extensions: &[&str]) -> Vec<String> {
        let folder = self.world.disk(host).join(folder);
        let paths = extensions.iter().flat_map(|extension| files_in(&folder, extension));
        paths.map(|path| path.display().to_string()).collect()
    }

    /// Until the stores have all that the ingesters hold now.
    pub(super) fn wait_until_stored(&self) -> bool {
        let stems = || {
            let paths = self.nodes.iter().flat_map(|node| self.backlog(node.host));
            paths.map(|path| path.rsplit_once('.').unwrap().0.to_owned()).collect::<Vec<_>>()
        };
        let held = stems();
        self.wait_until("the backlog is drained", || {
            stems().iter().all(|stem| !held.contains(stem))
        })
    }

    pub(super) fn lines_in(&self, files: &[String]) -> Lines {
        Lines::parse(&self.world.run(SWITCH, &format!("oklog cat {}", files.join(" "))).stdout)
    }

    /// Stops the cluster, and reads its disks, and the bucket through a new node.
    pub(super) fn take_stock(&self) -> Event {
        self.nodes.iter().for_each(|node| node.stop(Signal::KILL));
        let stores = self.world.plan.layout.stores.iter();
        let stores = stores.map(|&host| self.lines_in(&self.stored(host))).collect();
        let fresh = Process::new(
            self.world,
            SWITCH,
            "fresh",
            format!("oklog store {ARCHIVE} --data-dir fresh"),
        );
        let mut archive = Lines::default();
        fresh.start();
        self.wait_until("a new node has read the archive", || {
            let answer = self.world.run(SWITCH, "oklog query --all");
            archive = Lines::parse(&answer.stdout);
            answer.status == Some(0)
        });
        Event::Kept { stores, archive }
    }
}
