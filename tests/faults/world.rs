//! The hosts of one run: network namespaces on a bridge with no way out, each with a small disk and a clock of its own.

use std::fs::File;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::sync::Mutex;

use rustix::process::{Pid, Signal, kill_process};

use super::Plan;
use super::history::{Event, History};
use super::layout::{Host, SENDER, SWITCH};
use crate::support::{Finished, append, run};
use crate::system::sh;

pub(super) struct World {
    pub plan: Plan,
    pub history: History,
}

impl World {
    pub(super) fn new(plan: Plan) -> Self {
        let world = Self { history: History::create(&plan.folder.join("history.jsonl")), plan };
        let switch = world.namespace(SWITCH);
        sh(&format!(
            "ip netns add {switch}
             ip -n {switch} link set dev lo up
             ip -n {switch} link add name br0 up type bridge
             ip -n {switch} address add {}/24 dev br0",
            SWITCH.ip()
        ));
        for host in world.plan.layout.nodes().into_iter().chain([SENDER]) {
            let (own, number, disk) = (world.namespace(host), host.0, world.disk(host));
            sh(&format!(
                "ip netns add {own}
                 ip -n {switch} link add name port{number} type veth peer name eth0 netns {own}
                 ip -n {switch} link set dev port{number} master br0 up
                 ip -n {own} address add {}/24 dev eth0
                 ip -n {own} link set dev eth0 up
                 ip -n {own} link set dev lo up
                 mkdir {disk:?}
                 mount -t tmpfs -o size=192m none {disk:?}",
                host.ip()
            ));
            world.set_clock(host, 0);
        }
        world
    }

    fn namespace(&self, host: Host) -> String {
        format!("oklog-faults-{}-{}", std::process::id(), host.0)
    }

    pub(super) fn path(&self, name: &str) -> PathBuf {
        self.plan.folder.join(name)
    }

    pub(super) fn disk(&self, host: Host) -> PathBuf {
        self.path(&format!("disk-{}", host.0))
    }

    /// Its processes follow within a second.
    pub(super) fn set_clock(&self, host: Host, seconds_ahead: i32) {
        std::fs::write(self.path("clock"), format!("{seconds_ahead:+}\n")).unwrap();
        std::fs::rename(self.path("clock"), self.path(&format!("clock-{}", host.0))).unwrap();
    }

    /// `line` is split at spaces, and runs in the run's folder.
    pub(super) fn command(&self, host: Host, line: &str) -> Command {
        let mut command = Command::new("ip");
        let path = format!("{}:{}", self.plan.binaries.display(), std::env::var("PATH").unwrap());
        command
            .args(["netns", "exec", &self.namespace(host), "env"])
            .current_dir(&self.plan.folder);
        command
            .env_clear()
            .env("PATH", path)
            .env("OKLOG_CLIENT_CONFIG", "/dev/null")
            .stdin(Stdio::null());
        command.env("AWS_ENDPOINT", format!("http://{}:9000", SWITCH.ip()));
        command.env("AWS_ACCESS_KEY_ID", "dummy").env("AWS_SECRET_ACCESS_KEY", "dummy");
        if host != SWITCH && line.starts_with("oklog") && !self.plan.is_soak {
            command.args([
                "LD_PRELOAD=/usr/$LIB/faketime/libfaketimeMT.so.1",
                "DONT_FAKE_MONOTONIC=1",
                "NO_FAKE_STAT=1",
                "FAKETIME_CACHE_DURATION=1",
            ]);
            command.args([
                "FAKETIME_DISABLE_SHM=1",
                &format!("FAKETIME_TIMESTAMP_FILE=clock-{}", host.0),
            ]);
        }
        command.args(line.split_whitespace());
        command
    }

    pub(super) fn run(&self, host: Host, line: &str) -> Finished {
        run(&mut self.command(host, line))
    }
}

impl Drop for World {
    fn drop(&mut self) {
        for host in self.plan.layout.nodes().into_iter().chain([SENDER, SWITCH]) {
            run(Command::new("ip").args(["netns", "delete", &self.namespace(host)]));
            // The disk goes, and a copy stays in its place for whoever looks into a failure.
            let disk = self.disk(host);
            run(Command::new("sh").args([
                "-c",
                &format!("cp -a {disk:?} {disk:?}.kept; umount {disk:?}; rmdir {disk:?}"),
            ]));
        }
    }
}

/// A program whose output is appended to `<name>.out` and `<name>.log`. It is killed when this is dropped.
pub(super) struct Process<'a> {
    world: &'a World,
    pub host: Host,
    pub name: String,
    line: String,
    child: Mutex<Option<Child>>,
}

impl<'a> Process<'a> {
    pub(super) fn new(world: &'a World, host: Host, name: &str, line: String) -> Self {
        Self { world, host, name: name.to_owned(), line, child: Mutex::default() }
    }

    pub(super) fn with_flag(&self, flag: &str) -> Self {
        Self::new(self.world, self.host, &self.name, format!("{} {flag}", self.line))
    }

    pub(super) fn file(&self, extension: &str) -> PathBuf {
        self.world.path(&format!("{}.{extension}", self.name))
    }

    /// Unless it runs.
    pub(super) fn start(&self) -> &Self {
        let open = |path: &Path| {
            append(path, "");
            File::options().append(true).open(path).unwrap()
        };
        self.child.lock().unwrap().get_or_insert_with(|| {
            let mut command = self.world.command(self.host, &self.line);
            command.stdout(open(&self.file("out"))).stderr(open(&self.file("log"))).spawn().unwrap()
        });
        self
    }

    pub(super) fn id(&self) -> Option<u32> {
        self.child.lock().unwrap().as_ref().map(Child::id)
    }

    pub(super) fn signal(&self, signal: Signal) {
        self.child
            .lock()
            .unwrap()
            .iter()
            .for_each(|child| kill_process(Pid::from_child(child), signal).unwrap());
    }

    pub(super) fn stop(&self, signal: Signal) {
        self.has_finished();
        self.signal(signal);
        self.child.lock().unwrap().take().iter_mut().for_each(|child| _ = child.wait());
    }

    /// True, once, if it has ended by itself with success. Any other end by itself is recorded as a failure.
    pub(super) fn has_finished(&self) -> bool {
        let mut child = self.child.lock().unwrap();
        let Some(status) = child.as_mut().and_then(|child| child.try_wait().unwrap()) else {
            return false;
        };
        *child = None;
        if !(status.success() && self.line.contains("--once")) {
            self.world
                .history
                .record(Event::Failed(format!("{} ended by itself, with {status}", self.name)));
        }
        status.success()
    }
}

impl Drop for Process<'_> {
    fn drop(&mut self) {
        self.stop(Signal::KILL);
    }
}
