//! The hosts of one run: network namespaces on a bridge with no way out, each with a small disk and
//! a clock of its own.

use std::fs::File;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::sync::Mutex;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

use rustix::process::{Pid, Signal, kill_process};

use super::history::{Event, History};
use super::layout::{Host, SENDER, SPARE, SWITCH};
use super::lines::Lines;
use super::plan::{Build, Plan};
use crate::support::{Finished, append, run, wait_until_stopped};
use crate::system::sh;

pub(super) struct World {
    pub plan: Plan,
    pub history: History,
    pub folder: PathBuf,
    /// The prefix of this run's namespace names, which no other run has.
    name: String,
}

/// Returns a number that is unique within this process.
fn unique_number() -> u32 {
    static NEXT: AtomicU32 = AtomicU32::new(0);
    NEXT.fetch_add(1, Relaxed)
}

impl World {
    pub(super) fn new(plan: Plan, folder: PathBuf) -> Self {
        let name = format!("oklog-faults-{}-{}", std::process::id(), unique_number());
        let world =
            Self { history: History::create(&folder.join("history.jsonl")), plan, folder, name };
        let switch = world.namespace(SWITCH);
        sh(&format!(
            "ip netns add {switch}
             ip -n {switch} link set dev lo up
             ip -n {switch} link add name br0 up type bridge
             ip -n {switch} address add {}/24 dev br0",
            SWITCH.ip()
        ));
        for host in world.plan.layout().nodes().into_iter().chain([SPARE, SENDER]) {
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
        format!("{}-{}", self.name, host.0)
    }

    pub(super) fn path(&self, name: &str) -> PathBuf {
        self.folder.join(name)
    }

    pub(super) fn disk(&self, host: Host) -> PathBuf {
        self.path(&format!("disk-{}", host.0))
    }

    /// Sets a host's clock. The host's processes see the change within a second.
    pub(super) fn set_clock(&self, host: Host, seconds_ahead: i32) {
        std::fs::write(self.path("clock"), format!("{seconds_ahead:+}\n")).unwrap();
        std::fs::rename(self.path("clock"), self.path(&format!("clock-{}", host.0))).unwrap();
    }

    /// Builds a command that runs on `host`, in the run's folder. `line` is split at spaces.
    fn command(&self, host: Host, build: Build, line: &str) -> Command {
        let mut command = Command::new("ip");
        let path =
            format!("{}:{}", self.plan.binaries(build).display(), std::env::var("PATH").unwrap());
        command.args(["netns", "exec", &self.namespace(host), "env"]).current_dir(&self.folder);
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
        self.run_build(host, Build::Current, line)
    }

    pub(super) fn run_build(&self, host: Host, build: Build, line: &str) -> Finished {
        run(&mut self.command(host, build, line))
    }

    pub(super) fn cat(&self, flags: &str, files: &[PathBuf]) -> Finished {
        run(self.command(SWITCH, Build::Current, &format!("oklog cat {flags}")).args(files))
    }

    pub(super) fn lines_in(&self, files: &[PathBuf]) -> Lines {
        Lines::parse(&self.cat("", files).stdout)
    }

    /// Makes the host drop the packets that match these nftables rules.
    pub(super) fn drop_packets(
        &self,
        host: Host,
        inward: &str,
        outward: Option<&str>,
    ) -> Filter<'_> {
        let filter = Filter { world: self, host, table: format!("inet fault{}", unique_number()) };
        let table = &filter.table;
        filter.nft(&format!("add table {table}"));
        for (hook, rule) in [("input", Some(inward)), ("output", outward)] {
            filter.nft(&format!(
                "add chain {table} {hook} {{ type filter hook {hook} priority 0 ; }}"
            ));
            rule.iter()
                .for_each(|rule| filter.nft(&format!("add rule {table} {hook} {rule} drop")));
        }
        filter
    }
}

/// A packet filter, which is removed when this is dropped.
pub(super) struct Filter<'a> {
    world: &'a World,
    host: Host,
    table: String,
}

impl Filter<'_> {
    fn nft(&self, line: &str) {
        self.world.run(self.host, &format!("nft {line}")).success();
    }
}

impl Drop for Filter<'_> {
    fn drop(&mut self) {
        self.nft(&format!("delete table {}", self.table));
    }
}

impl Drop for World {
    fn drop(&mut self) {
        for host in self.plan.layout().nodes().into_iter().chain([SPARE, SENDER, SWITCH]) {
            run(Command::new("ip").args(["netns", "delete", &self.namespace(host)]));
            // Unmount the disk, and leave a copy of its files for investigating a failure.
            let disk = self.disk(host);
            run(Command::new("sh").args([
                "-c",
                &format!("cp -a {disk:?} {disk:?}.kept; umount {disk:?}; rmdir {disk:?}"),
            ]));
        }
    }
}

/// A program whose output is appended to `<name>.out` and `<name>.log`. It is killed when this is
/// dropped.
pub(super) struct Process<'a> {
    world: &'a World,
    pub host: Host,
    pub name: String,
    line: Mutex<String>,
    build: Mutex<Build>,
    child: Mutex<Option<Child>>,
}

impl<'a> Process<'a> {
    pub(super) fn new(world: &'a World, host: Host, name: &str, line: String) -> Self {
        let (line, build) = (Mutex::new(line), Mutex::new(world.plan.first_build()));
        Self { world, host, name: name.to_owned(), line, build, child: Mutex::default() }
    }

    fn line(&self) -> String {
        self.line.lock().unwrap().clone()
    }

    pub(super) fn build(&self) -> Build {
        *self.build.lock().unwrap()
    }

    /// Sets the command line for the process's next start.
    pub(super) fn set_line(&self, line: String) {
        *self.line.lock().unwrap() = line;
    }

    /// Sets the binaries for the process's next start.
    pub(super) fn set_build(&self, build: Build) {
        *self.build.lock().unwrap() = build;
    }

    pub(super) fn with_flag(&self, flag: &str) -> Self {
        let other = Self::new(self.world, self.host, &self.name, format!("{} {flag}", self.line()));
        other.set_build(self.build());
        other
    }

    pub(super) fn file(&self, extension: &str) -> PathBuf {
        self.world.path(&format!("{}.{extension}", self.name))
    }

    pub(super) fn read(&self, extension: &str) -> String {
        String::from_utf8_lossy(&std::fs::read(self.file(extension)).unwrap()).into_owned()
    }

    /// Starts the process, unless it is running.
    pub(super) fn start(&self) -> &Self {
        let open = |path: &Path| {
            append(path, "");
            File::options().append(true).open(path).unwrap()
        };
        self.child.lock().unwrap().get_or_insert_with(|| {
            let mut command = self.world.command(self.host, self.build(), &self.line());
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

    /// Pauses the process, and waits until all of its threads have stopped.
    pub(super) fn pause(&self) -> Paused<'_> {
        self.signal(Signal::STOP);
        self.id().into_iter().for_each(wait_until_stopped);
        Paused(self)
    }

    pub(super) fn stop(&self, signal: Signal) {
        self.has_finished();
        self.signal(signal);
        self.child.lock().unwrap().take().iter_mut().for_each(|child| _ = child.wait());
    }

    /// Returns true, once, if the process has exited by itself with success. An exit is recorded as
    /// a failure unless it is the successful end of a `--once` command.
    pub(super) fn has_finished(&self) -> bool {
        let mut child = self.child.lock().unwrap();
        let Some(status) = child.as_mut().and_then(|child| child.try_wait().unwrap()) else {
            return false;
        };
        *child = None;
        if !(status.success() && self.line().contains("--once")) {
            self.world
                .history
                .record(Event::Failed(format!("{} ended by itself, with {status}", self.name)));
        }
        status.success()
    }
}

/// A paused process, which resumes when this is dropped.
pub(super) struct Paused<'a>(&'a Process<'a>);

impl Drop for Paused<'_> {
    fn drop(&mut self) {
        self.0.signal(Signal::CONT);
    }
}

impl Drop for Process<'_> {
    fn drop(&mut self) {
        self.stop(Signal::KILL);
    }
}
