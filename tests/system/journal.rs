//! A real journald, in a mount namespace with a `/run` of its own.

use std::process::Command;

use super::sh;
use crate::support::*;

/// The host's `run` folder is the daemon's `/run`.
fn start_journald(host: &Host) -> Running {
    std::fs::create_dir_all(host.path("run/systemd/journal")).unwrap();
    host.append("machine-id", "0123456789abcdef0123456789abcdef\n");
    let script = "mount --bind run /run; mount -t tmpfs none /var/log; mount -t tmpfs none /etc; cp machine-id /etc; \
                  mkdir /etc/systemd; printf '[Journal]\\nStorage=volatile\\nReadKMsg=no\\nAudit=no\\nRateLimitBurst=0\\n' > /etc/systemd/journald.conf; \
                  exec /lib/systemd/systemd-journald";
    let journald = Running::start(
        Command::new("unshare").args(["--mount", "sh", "-ec", script]).current_dir(host.path("")),
    );
    wait_until("journald has a file", || {
        !files_in(&host.path("run/log/journal/0123456789abcdef0123456789abcdef"), "journal")
            .is_empty()
    });
    journald
}

fn log(host: &Host, priority: &str, text: impl AsRef<[u8]>) {
    std::fs::write(host.path("message"), text).unwrap();
    let folder = host.path("");
    sh(&format!(
        "cd {} && unshare --mount sh -ec 'mount --bind run /run; systemd-cat -t demo -p {priority} cat message'",
        folder.display()
    ));
}

#[test]
#[ignore = "needs root and systemd"]
fn the_journal_is_followed_with_its_labels_and_resumes_after_a_kill() {
    let (server, host) = (Server::start(), Host::new());
    let _journald = start_journald(&host);
    let args = [
        "--journald",
        "--journal-dir",
        "run/log/journal",
        "--journal-match",
        "SYSLOG_IDENTIFIER=demo",
    ];
    log(&host, "info", text_of(&numbered(0..100)));
    let mut agent = host.follow(server.fast, &args);
    server.wait_for_lines(&numbered(0..100));
    log(&host, "info", text_of(&numbered(100..200)));
    server.wait_for_lines(&numbered(0..200));

    agent.kill();
    log(&host, "info", text_of(&numbered(200..300)));
    let agent = host.follow(server.fast, &args);
    server.wait_for_lines(&numbered(0..300));
    log(&host, "err", b"bad \xff byte\n");
    wait_until("the error arrives", || {
        server.query(&["--label", "priority=err"]).stdout == b"bad \xff byte\n"
    });
    assert!(server.records()[0]["labels"]["unit"].is_string());
    assert_eq!(agent.terminate().stderr, "");
    host.ship(server.fast, &args);
    assert_eq!(server.count(), 301);

    let late = Host::new();
    let journal = host.path("run/log/journal");
    let from_end = [
        "--journald",
        "--journal-dir",
        journal.to_str().unwrap(),
        "--from-end",
        "--stream",
        "late",
    ];
    late.ship(server.fast, &from_end);
    log(&host, "info", "after\n");
    wait_until("only the new line is shipped", || {
        late.ship(server.fast, &from_end);
        server.query(&["--stream", "late"]).text() == "after\n"
    });
}
