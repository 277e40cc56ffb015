//! Files that are saved anew, by an editor or by a tool such as `sed -i`.

use crate::support::*;

#[derive(Clone, Copy, Debug)]
pub(super) enum Save {
    /// As vim does: the file becomes the backup, and a new one is written.
    RenameAway,
    /// As vim does with `backupcopy=yes`.
    CopyAndRewrite,
    /// As nano does.
    Rewrite,
    /// As `sed -i` and rsync do.
    RenameOver,
    /// As `sed -i.bak` does.
    KeepBackup,
}

impl Save {
    pub(super) const ALL: [Self; 5] =
        [Self::RenameAway, Self::CopyAndRewrite, Self::Rewrite, Self::RenameOver, Self::KeepBackup];

    /// Gives `logs/app.log` the new text, and calls `pause` between the steps.
    pub(super) fn run(self, host: &Host, text: &[u8], pause: &mut dyn FnMut()) {
        let (log, backup, draft) = ("logs/app.log", "logs/app.log~", "logs/sedAb12Cd");
        match self {
            Self::RenameAway => host.rename(log, backup),
            Self::CopyAndRewrite => host.append(backup, std::fs::read(host.path(log)).unwrap()),
            _ => {}
        }
        let written = if matches!(self, Self::RenameOver | Self::KeepBackup) { draft } else { log };
        pause();
        std::fs::write(host.path(written), "").unwrap();
        for part in [&text[..text.len() / 3], &text[text.len() / 3..]] {
            pause();
            host.append(written, part);
        }
        pause();
        match self {
            Self::RenameAway | Self::CopyAndRewrite => host.remove(backup),
            Self::Rewrite => {}
            Self::RenameOver => host.rename(draft, log),
            Self::KeepBackup => {
                host.rename(log, "logs/app.log.bak");
                host.rename(draft, log);
            }
        }
    }
}

/// Sleeps only so that one of the agent's scans can fall between two steps of a save.
fn let_the_agent_look() {
    std::thread::sleep(std::time::Duration::from_millis(40));
}

#[test]
fn a_saved_file_gives_only_its_added_lines() {
    for (glob, mut count) in [("logs/app.log", 2), ("logs", 2), ("logs", 2000)] {
        let (server, host) = (Server::start(), Host::new());
        host.append_lines("logs/app.log", &numbered(0..count));
        let agent = host.follow(server.fast, &["--file", glob]);
        for save in Save::ALL {
            server.wait_for_lines(&numbered(0..count));
            count += 1;
            save.run(&host, text_of(&numbered(0..count)).as_bytes(), &mut let_the_agent_look);
        }
        server.wait_for_lines(&numbered(0..count));
        assert_eq!(agent.terminate().agent_log(), "");

        for save in Save::ALL {
            count += 1;
            save.run(&host, text_of(&numbered(0..count)).as_bytes(), &mut || {});
            host.ship(server.fast, &["--file", glob]);
            compare(&server.lines(), &numbered(0..count))
                .unwrap_or_else(|e| panic!("{save:?}: {e}"));
        }
    }
}

#[test]
fn an_edit_of_shipped_lines_gives_only_the_changed_ones() {
    let (server, host) = (Server::start(), Host::new());
    let (mut lines, mut expected) = (numbered(0..500), numbered(0..500));
    host.append_lines("logs/app.log", &lines);
    let _agent = host.follow(server.fast, &["--file", "logs/app.log"]);
    for save in [Save::RenameAway, Save::RenameOver, Save::CopyAndRewrite, Save::KeepBackup] {
        server.wait_for_lines(&expected);
        let (changed, added) = (format!("changed by {save:?}"), format!("added by {save:?}"));
        lines.drain(..50);
        lines[100] = changed.clone();
        lines.push(added.clone());
        expected.extend([changed, added]);
        save.run(&host, text_of(&lines).as_bytes(), &mut let_the_agent_look);
    }
    server.wait_for_lines(&expected);
}

#[test]
fn a_writer_that_stays_with_the_backup_is_still_followed() {
    let (server, host) = (Server::start(), Host::new());
    host.append("logs/app.log", "1\n");
    let _agent = host.follow(server.fast, &["--file", "logs/app.log"]);
    server.wait_for_lines(&["1"]);
    Save::KeepBackup.run(&host, b"1\n2\n", &mut || {});
    server.wait_for_lines(&["1", "2"]);
    host.append("logs/app.log.bak", "3\n");
    server.wait_for_lines(&["1", "2", "3"]);
}

#[test]
fn a_job_that_truncates_its_log_and_writes_the_same_lines_is_no_editor() {
    let (server, host) = (Server::start(), Host::new());
    let _agent = host.follow(server.fast, &["--file", "job.log"]);
    for runs in 1..=3 {
        std::fs::write(host.path("job.log"), "").unwrap();
        host.wait_for_status(|status| status["files"][0]["skipped"] == "empty");
        host.append("job.log", "start\nok\n");
        server.wait_for_lines(&["start", "ok"].repeat(runs));
    }
}
