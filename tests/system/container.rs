//! A booted system with a real systemd, and no network but its own loopback.

use std::path::{Path, PathBuf};
use std::process::Command;

use rustix::process::{Pid, Signal, kill_process};

use super::sh;
use crate::support::*;

pub(super) struct Container {
    nspawn: Running,
    init: Pid,
    _cgroups: Cgroups,
    _host: Host,
}

/// New cgroups below this process's own, in the trees that systemd tracks its services with.
/// Without them, two containers would take each other's services for their own.
struct Cgroups(Vec<PathBuf>);

impl Cgroups {
    fn new() -> Self {
        let name = format!("oklog-test-{:016x}", fastrand::u64(..));
        let own = std::fs::read_to_string("/proc/self/cgroup").unwrap();
        let trees = [("", "0::/"), ("unified", "0::/"), ("systemd", ":name=systemd:/")];
        let create = |(tree, mark): (&str, &str)| {
            let (_, path) = own.lines().find_map(|line| line.split_once(mark))?;
            let parent = Path::new("/sys/fs/cgroup").join(tree).join(path);
            let cgroup = parent.join("cgroup.procs").exists().then(|| parent.join(&name))?;
            std::fs::create_dir(&cgroup).unwrap();
            Some(cgroup)
        };
        Self(trees.into_iter().filter_map(create).collect())
    }
}

impl Drop for Cgroups {
    fn drop(&mut self) {
        for cgroup in &self.0 {
            run(Command::new("find").arg(cgroup).args(["-type", "d", "-delete"]));
        }
    }
}

impl Container {
    /// Boots a container, with the folder `shared` mounted at `/mnt`.
    pub(super) fn boot(shared: &Path) -> Self {
        let pristine = std::env::var("SYSTEM_TEST_ROOT").expect("run this with tests/system/run");
        let host = Host::new();
        let folder = host.path("").display().to_string();
        sh(&format!("cp -a '{pristine}' '{folder}/root'"));
        std::fs::write(host.path("root/etc/hosts"), "127.0.0.1 localhost\n::1 localhost\n")
            .unwrap();
        // With its own cgroups and /run, the container shares nothing with the host's systemd or
        // with other containers.
        let script = r#"echo $$ > pid; mount -t tmpfs none /run
            for cgroup; do echo $$ > "$cgroup/cgroup.procs"; done
            exec systemd-nspawn --quiet --boot --directory root --machine "oklog-$$" --bind-ro "$0:/mnt" \
                --private-network --register no --keep-unit --link-journal no --console pipe"#;
        let (cgroups, mut command) = (Cgroups::new(), Command::new("unshare"));
        command.args(["--mount", "sh", "-ec", script]).arg(shared).args(&cgroups.0);
        let nspawn = Running::start(command.current_dir(&folder));

        let read = |path: String| std::fs::read_to_string(path).unwrap_or_default();
        let init = eventually(|| {
            let pid = read(format!("{folder}/pid")).trim().to_owned();
            let children = read(format!("/proc/{pid}/task/{pid}/children"));
            let mut children = children.split_whitespace();
            let init = children.find(|child| read(format!("/proc/{child}/comm")) == "systemd\n");
            init.and_then(|pid| Pid::from_raw(pid.parse().ok()?)).ok_or_else(|| nspawn.log())
        });
        let container = Self { nspawn, init, _cgroups: cgroups, _host: host };
        container.wait_for("systemctl is-active multi-user.target", "active");
        container
    }

    /// Runs a shell line as root in the container.
    #[track_caller]
    pub(super) fn try_sh(&self, line: &str) -> Finished {
        let mut command = Command::new("nsenter");
        command.env_clear().env("PATH", "/usr/sbin:/usr/bin:/sbin:/bin").env("HOME", "/root");
        command.args(["--all", "--root", "--wd", "--target", &self.init.as_raw_pid().to_string()]);
        run(command.args(["sh", "-ec", line]).stdin(std::process::Stdio::null()))
    }

    /// Runs a shell line that must succeed, and returns its trimmed output.
    #[track_caller]
    pub(super) fn sh(&self, line: &str) -> String {
        let finished = self.try_sh(line);
        assert_eq!(finished.status, Some(0), "{line}\n{}{}", finished.text(), finished.stderr);
        finished.text().trim().to_owned()
    }

    #[track_caller]
    pub(super) fn wait_for(&self, line: &str, expected: &str) {
        eventually(|| {
            let finished = self.try_sh(line);
            let (text, errors) = (finished.text(), &finished.stderr);
            (text.trim() == expected).then_some(()).ok_or(format!("{line}: {text}{errors}"))
        });
    }
}

impl Drop for Container {
    fn drop(&mut self) {
        if std::thread::panicking() && self.nspawn.is_running() {
            eprintln!("{}", self.try_sh("journalctl --no-pager --lines 60 --unit 'oklog*'").text());
        }
        // Killing init makes the kernel end all processes in the namespace, and nspawn then cleans
        // up.
        if self.nspawn.is_running() && kill_process(self.init, Signal::KILL).is_ok() {
            wait_until("the container has ended", || !self.nspawn.is_running());
        }
    }
}
