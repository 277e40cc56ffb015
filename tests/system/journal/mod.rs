//! The journal, with the real `journalctl`. Files come from a real journald, or from
//! `systemd-journal-remote`, which lets a test choose each entry's machine, boot and times.

mod daemon;
mod entries;
mod machines;
mod upgrade;

use std::os::unix::fs::PermissionsExt;
use std::process::Command;

use crate::support::*;

const FROM_FOLDER: [&str; 3] = ["--journald", "--journal-dir", "journal"];
const SECOND: u64 = 1_000_000;

fn now() -> u64 {
    std::time::UNIX_EPOCH.elapsed().unwrap().as_micros() as u64
}

/// One boot of a machine that logs to a file in the host's `journal` folder.
struct Sender<'a> {
    host: &'a Host,
    file: String,
    name: String,
    machine: String,
    boot: u128,
    realtime: u64,
    monotonic: u64,
    /// The entries that are logged but not yet written, in systemd's export format.
    export: Vec<u8>,
}

impl<'a> Sender<'a> {
    /// Creates another machine, whose clock is a minute slow.
    fn remote(host: &'a Host, name: &str) -> Self {
        Self {
            host,
            file: format!("journal/remote-{name}.journal"),
            name: name.to_owned(),
            machine: format!("{:032x}", fastrand::u128(..)),
            boot: fastrand::u128(..),
            realtime: now() - 60 * SECOND,
            monotonic: SECOND,
            export: Vec::new(),
        }
    }

    /// Creates a sender for the agent's own machine, under a former host name.
    fn local(host: &'a Host) -> Self {
        let machine = std::fs::read_to_string("/etc/machine-id").unwrap().trim().to_owned();
        let file = format!("journal/{machine}/system.journal");
        Self { file, machine, ..Self::remote(host, "former-name") }
    }

    fn reboot(&mut self) {
        (self.boot, self.monotonic) = (fastrand::u128(..), SECOND);
    }

    fn add(&mut self, message: impl AsRef<[u8]>, fields: &[&str]) -> &mut Self {
        (self.realtime, self.monotonic) = (self.realtime + 1000, self.monotonic + 1000);
        let Self { name, machine, boot, realtime, monotonic, .. } = &*self;
        let head = format!(
            "__REALTIME_TIMESTAMP={realtime}\n__MONOTONIC_TIMESTAMP={monotonic}\n\
             _BOOT_ID={boot:032x}\n_MACHINE_ID={machine}\n_HOSTNAME={name}\n{}MESSAGE\n",
            text_of(fields)
        );
        let message = message.as_ref();
        let len = (message.len() as u64).to_le_bytes();
        self.export.extend([head.as_bytes(), &len, message, b"\n\n"].concat());
        self
    }

    fn write(&mut self) {
        let (input, output) = (self.host.path("export"), self.host.path(&self.file));
        std::fs::write(&input, std::mem::take(&mut self.export)).unwrap();
        std::fs::create_dir_all(output.parent().unwrap()).unwrap();
        let mut command = Command::new("/lib/systemd/systemd-journal-remote");
        run(command.arg("--output").arg(output).arg(input)).success();
    }

    /// Writes the lines, and returns them.
    fn log(&mut self, lines: &[impl AsRef<str>]) -> Vec<String> {
        lines.iter().for_each(|line| _ = self.add(line.as_ref(), &[]));
        self.write();
        lines.iter().map(|line| line.as_ref().to_owned()).collect()
    }
}

/// Waits until the server holds just these lines, in any order.
#[track_caller]
fn wait_for_set(server: &Server, expected: &[impl AsRef<str>]) {
    let mut expected: Vec<_> = expected.iter().map(AsRef::as_ref).collect();
    expected.sort_unstable();
    eventually(|| {
        let mut lines = server.lines();
        lines.sort_unstable();
        compare(&lines, &expected)
    });
}

/// Makes `agent` run a shell script in place of `journalctl`. In the script, `$real` is the real
/// program.
fn wrap_journalctl(host: &Host, script: &str, agent: &mut Command) {
    let path = std::env::var("PATH").unwrap();
    let real = super::sh("command -v journalctl").text();
    host.append("bin/journalctl", format!("#!/bin/sh\nreal={real}{script}\n"));
    std::fs::set_permissions(host.path("bin/journalctl"), PermissionsExt::from_mode(0o755))
        .unwrap();
    agent.env("PATH", format!("{}:{path}", host.path("bin").display()));
}
