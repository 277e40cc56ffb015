//! The debs and rpms: built from the binaries under test, and installed on a booted system.

use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::OnceLock;

use super::container::Container;
use super::sh;
use crate::support::*;

const UNITS: &str = "oklog oklog-agent";

/// Runs a command that may take longer than the tests' usual timeout.
#[track_caller]
fn run_to_end(command: &mut Command) {
    let output = command.output().unwrap();
    let [stdout, stderr] = [&output.stdout, &output.stderr].map(|b| String::from_utf8_lossy(b));
    assert!(output.status.success(), "{command:?}\n{stdout}{stderr}");
}

/// Builds the packages once, and returns their folder. Its subfolders `1` and `2` hold two
/// revisions, for an upgrade from one to the other.
fn packages() -> &'static Path {
    static FOLDER: OnceLock<PathBuf> = OnceLock::new();
    FOLDER.get_or_init(|| {
        let folder = Path::new(env!("CARGO_TARGET_TMPDIR")).join("packages");
        let binaries = Path::new(env!("CARGO_BIN_EXE_oklog")).parent().unwrap();
        // The folder does not exist at the first run.
        let _ = std::fs::remove_dir_all(&folder);
        for revision in ["1", "2"] {
            let mut build = Command::new("packaging/build");
            build.args(["--fast", "--revision", revision, "--binaries"]).arg(binaries);
            run_to_end(build.arg("--output").arg(folder.join(revision)));
        }
        folder
    })
}

/// A system whose logs are a file that only adm can read, and the journal.
struct System {
    container: Container,
    written: u32,
}

impl std::ops::Deref for System {
    type Target = Container;

    fn deref(&self) -> &Container {
        &self.container
    }
}

impl System {
    fn boot() -> Self {
        let container = Container::boot(packages());
        container.sh("install -m 640 -g adm /dev/null /var/log/shop.log");
        Self { container, written: 0 }
    }

    fn write_logs(&mut self) {
        let lines = format!("seq -f 'line %07g' {} {}", self.written, self.written + 99);
        self.sh(&format!("{lines} >> /var/log/shop.log; {lines} | systemd-cat -t shop"));
        self.written += 100;
    }

    /// Checks that each line is found once, in order. A duplicate that arrives late fails the next
    /// check.
    #[track_caller]
    fn check_logs(&self) {
        for source in ["--label file=/var/log/shop.log", "--stream journal --regex '^line [0-9]+$'"]
        {
            let query = format!("runuser -u nobody -- oklog query {source}");
            eventually(|| {
                let answer = self.try_sh(&query);
                let verdict = compare(&answer.lines(), &numbered(0..self.written));
                verdict.map_err(|difference| format!("{query}: {difference}\n{}", answer.stderr))
            });
        }
    }

    /// Runs a shell line while lines are being written, before, during and after it.
    #[track_caller]
    fn under_load(&mut self, line: &str) {
        self.write_logs();
        let writer = format!(
            "n={}; until [ -e /run/enough ]; do
                 printf 'line %07d\\n' $n | tee -a /var/log/shop.log; n=$((n + 1)); sleep 0.02
             done | systemd-cat -t shop",
            self.written
        );
        self.sh(&format!(
            "rm -f /run/enough; ({writer}) & trap 'touch /run/enough; wait' EXIT; {line}"
        ));
        self.written = self.sh("wc -l < /var/log/shop.log").parse().unwrap();
        self.write_logs();
        self.check_logs();
    }

    fn main_pids(&self) -> Vec<String> {
        let pids = self.sh(&format!("systemctl show --value -p MainPID {UNITS}"));
        pids.split_whitespace().map(str::to_owned).collect()
    }

    /// Runs the checks that apply to both package formats, from the first install to a restart
    /// after an upgrade.
    fn install_and_upgrade(&mut self, install: impl Fn(u8) -> String) {
        self.sh(&install(1));
        assert_eq!(self.main_pids(), ["0", "0"], "the administrator starts them");
        let modes = "cd /etc/oklog; stat -c '%n %U:%G %a' * /var/lib/oklog*";
        let expected_modes = "agent.toml root:oklog-agent 640\nclient.toml root:root 644\n\
            server.toml root:oklog 640\ntokens root:oklog 640\n\
            /var/lib/oklog oklog:oklog 750\n/var/lib/oklog-agent oklog-agent:oklog-agent 750";
        assert_eq!(self.sh(modes), expected_modes);
        assert_eq!(self.sh("id -Gn oklog"), "oklog");
        self.sh("oklog-tui --version");

        self.sh(&format!("systemctl enable --now {UNITS}"));
        self.write_logs();
        self.check_logs();
        let status = self.sh("oklog-agent status --output json");
        let status: serde_json::Value = serde_json::from_str(&status).unwrap();
        assert_eq!(status["problems"], serde_json::json!([]));

        self.sh("for config in /etc/oklog/*.toml; do echo '# mine' >> $config; done");
        let before = self.main_pids();
        self.under_load(&install(2));
        let after = self.main_pids();
        assert!(
            after.iter().all(|pid| pid != "0" && !before.contains(pid)),
            "{before:?} {after:?}"
        );
        assert_eq!(self.sh("grep -h '# mine' /etc/oklog/* | wc -l"), "3");
        assert_eq!(self.sh(modes), expected_modes);

        self.under_load(&format!("systemctl restart {UNITS}"));
        let failures = self.sh("journalctl --quiet --priority warning --unit 'oklog*'");
        assert_eq!(failures, "");
    }

    fn check_that_it_is_removed_but_for_its_state(&self) {
        assert_eq!(self.sh("grep -lx 'oklog.*' /proc/[0-9]*/comm || true"), "");
        self.sh("[ ! -e /usr/bin/oklog ]; [ -d /var/lib/oklog/store ]; [ -s /var/lib/oklog-agent/positions ]");
    }
}

#[test]
#[ignore = "needs root, systemd-nspawn and dpkg-dev"]
fn the_debs_keep_each_line_once_from_install_to_purge() {
    let mut system = System::boot();
    system.install_and_upgrade(|revision| format!("dpkg --install /mnt/{revision}/*.deb"));

    system.sh("dpkg --remove oklog oklog-agent oklog-tui");
    system.check_that_it_is_removed_but_for_its_state();
    system.under_load(&format!("dpkg --install /mnt/2/*.deb; systemctl start {UNITS}"));

    system.sh("dpkg --purge oklog; grep '# mine' /etc/oklog/client.toml");
    system.sh("dpkg --purge oklog-agent oklog-tui");
    assert_eq!(
        system.sh(
            "find /etc /usr /var -name '*oklog*'; dpkg-statoverride --list | grep oklog || true"
        ),
        ""
    );
}

#[test]
#[ignore = "needs root, systemd-nspawn and rpm"]
fn the_rpms_keep_each_line_once_from_install_to_erasure() {
    let mut system = System::boot();
    // This system's libraries came from debs, so rpm has no record of them.
    let install = |revision| format!("rpm --upgrade --nodeps /mnt/{revision}/*.rpm");
    system.install_and_upgrade(install);
    system.sh("rpm --verify --nodeps --noconfig oklog oklog-agent oklog-tui");
    for name in ["oklog", "oklog-agent", "oklog-tui"] {
        let needs = system.sh(&format!("rpm --query --requires {name}"));
        assert!(needs.contains("libc.so.6(GLIBC_2.34)") && needs.contains("libgcc_s"), "{needs}");
        assert_eq!(needs.contains("shadow-utils"), name != "oklog-tui", "{needs}");
    }

    system.sh("rpm --erase oklog oklog-agent oklog-tui");
    system.check_that_it_is_removed_but_for_its_state();
    assert_eq!(system.sh("find /etc/systemd /usr -name '*oklog*'"), "");
    system.under_load(&format!("{}; systemctl start {UNITS}", install(2)));
}

#[test]
#[ignore = "needs root, systemd-nspawn and dpkg-dev"]
fn the_units_are_hardened_reload_safely_and_restart_a_hung_process() {
    let mut system = System::boot();
    system.sh("dpkg --install /mnt/1/*.deb");
    for (unit, config) in [("oklog", "server"), ("oklog-agent", "agent")] {
        // The system has no `man` program with which to check the pages.
        assert_eq!(system.sh(&format!("systemd-analyze verify --man=no {unit}.service 2>&1")), "");
        let rating = system.sh(&format!("systemd-analyze security --threshold 29 {unit}"));
        println!("{}", rating.lines().last().unwrap());

        let spoil = format!("sed -i '1i no-such-key = 1' /etc/oklog/{config}.toml");
        let mend = format!("sed -i 1d /etc/oklog/{config}.toml");
        system.sh(&spoil);
        assert_ne!(system.try_sh(&format!("systemctl start {unit}")).status, Some(0));
        system.sh(&format!("systemctl stop {unit}; {mend}"));
        let log = format!("journalctl --unit {unit} | grep -m 1 -o 'line 1: unknown key'");
        system.wait_for(&log, "line 1: unknown key");

        system.sh(&format!(
            "mkdir /run/systemd/system/{unit}.service.d; cd /run/systemd/system/{unit}.service.d
             printf '[Service]\\nWatchdogSec=8s\\nLimitCORE=0\\n' > short.conf
             systemctl daemon-reload; systemctl start {unit}"
        ));
        let before = system.main_pids();
        system.sh(&spoil);
        assert_ne!(system.try_sh(&format!("systemctl reload {unit}")).status, Some(0));
        system.sh(&format!("{mend}; systemctl reload {unit}"));
        assert_eq!(system.main_pids(), before);
    }

    system.sh(
        "echo 'label = { env = \"new\" }' >> /etc/oklog/agent.toml; systemctl reload oklog-agent",
    );
    system.wait_for(
        "echo hello >> /var/log/other.log; oklog query --label env=new --limit 1 hello",
        "hello",
    );

    for unit in ["oklog", "oklog-agent"] {
        let state = format!("systemctl show -p NRestarts -p SubState {unit}");
        // By the agent's iteration, it has run for longer than its watchdog's period.
        assert_eq!(system.sh(&state), "NRestarts=0\nSubState=running");
        system.sh(&format!("systemctl kill --kill-who main --signal STOP {unit}"));
        system.write_logs();
        system.wait_for(&state, "NRestarts=1\nSubState=running");
        system.check_logs();
    }
}

#[test]
#[ignore = "needs root, systemd-nspawn and dpkg-dev"]
fn tokens_work_as_the_packaged_configs_and_the_manual_describe_them() {
    let mut system = System::boot();
    system.sh("dpkg --install /mnt/1/*.deb
        sed -i 's/^#tokens-file/tokens-file/' /etc/oklog/*.toml
        sed -i 's/^#token-file/token-file/' /etc/oklog/*.toml
        install -m 640 -g oklog-agent /dev/null /etc/oklog/agent.token
        oklog token ingest --append /etc/oklog/tokens > /etc/oklog/agent.token
        systemctl start oklog oklog-agent
        oklog token read --append /etc/oklog/tokens > /etc/oklog/read.token
        systemctl reload oklog");
    system.write_logs();
    system.check_logs();
    assert_ne!(system.try_sh("oklog query --client-config /dev/null").status, Some(0));

    system.under_load(
        "cd /etc/oklog; sed -i '/^tokens*-file/d' server.toml agent.toml
         chown root:root tokens agent.token
         credential() {
             mkdir /etc/systemd/system/$1.service.d
             printf '[Service]\\nLoadCredential=%s\\n' $2 > /etc/systemd/system/$1.service.d/secret.conf
         }
         credential oklog oklog.tokens:/etc/oklog/tokens
         credential oklog-agent oklog.token:/etc/oklog/agent.token
         systemctl daemon-reload; systemctl restart oklog oklog-agent; systemctl reload oklog oklog-agent",
    );
    assert_ne!(system.try_sh("oklog query --client-config /dev/null").status, Some(0));
}

#[test]
#[ignore = "needs lintian and dpkg-dev"]
fn lintian_finds_no_errors() {
    let debs = files_in(&packages().join("1"), "deb");
    assert_eq!(debs.len(), 3);
    run_to_end(Command::new("lintian").args(["--allow-root", "--fail-on", "error"]).args(debs));
}

#[test]
#[ignore = "needs dpkg-dev and rpm"]
fn a_binary_that_needs_a_newer_glibc_is_not_packaged() {
    let host = Host::new();
    // A custom library makes the program require GLIBC_2.100, whatever this host's glibc is.
    host.append("new.c", "int new(void) { return 0; }");
    host.append("new.map", "GLIBC_2.100 { new; };");
    host.append("main.c", "int new(void); int main(void) { return new(); }");
    sh(&format!(
        "cd {}; cc -shared -Wl,--version-script,new.map -o libnew.so new.c; cc -o oklog main.c libnew.so",
        host.path("").display()
    ));
    let refusal = run(Command::new("packaging/build").arg("--binaries").arg(host.path("")));
    assert_eq!(refusal.status, Some(1));
    assert!(refusal.stderr.contains("needs glibc 2.100"), "{}", refusal.stderr);
}

#[test]
#[ignore = "needs man, zsh and fish"]
fn man_renders_every_page_and_the_shells_take_the_completions() {
    let pages =
        "for page in man/*; do LC_ALL=C.UTF-8 MANWIDTH=100 man --warnings --local-file $page; done";
    let rendered = sh(pages);
    assert_eq!(rendered.stderr, "");
    assert!(rendered.text().contains("oklog query --all -C 5 7f3a9c1e5b2d"));

    let host = Host::new();
    run(oklog().args(["manual", "--completions"]).arg(host.path(""))).success();
    let in_host =
        |line: &str| sh(&format!("cd {}; export HOME=$PWD; {line}", host.path("").display()));
    in_host("for script in _oklog*; do zsh -n $script; done");
    for (typed, offer) in [
        ("oklog ingests", "ingeststore"),
        ("oklog query --ign", "--ignore-case"),
        ("oklog-agent --when-full drop-o", "drop-oldest"),
        ("oklog-agent check --conf", "--config"),
        ("oklog-agent --tls.ke", "--tls.key"),
        ("oklog ingeststore --cluster.sec", "--cluster.secret-file"),
        ("oklog-tui --reg", "--regex"),
    ] {
        let program = typed.split(' ').next().unwrap();
        let bash = in_host(&format!(
            r#"bash -c '. ./{program}.bash; COMP_WORDS=({typed}); COMP_CWORD=$((${{#COMP_WORDS[@]}} - 1))
               $(complete -p {program} | grep -o "_oklog[^ ]*") {program} "${{COMP_WORDS[-1]}}" "${{COMP_WORDS[-2]}}"
               echo "${{COMPREPLY[@]}}"'"#
        ));
        assert_eq!(bash.lines(), [offer], "bash: {typed}");
        let fish = in_host(&format!(
            "fish -c 'source {program}.fish; complete -C \"{typed}\"' | cut -f 1"
        ));
        assert_eq!(fish.lines(), [offer], "fish: {typed}");
    }
}
