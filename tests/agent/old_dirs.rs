//! Rotated files in another folder.

use super::compressed::compress;
use super::lookalikes::lines_of;
use crate::support::*;

#[test]
fn files_rotated_into_an_olddir_while_the_agent_is_stopped_are_read_under_the_live_name() {
    for (glob, old_dir) in [("logs/app.log", "old"), ("logs", "old"), ("logs/*.log", "../old")] {
        let (server, host) = (Server::start(), Host::new());
        let args = ["--file", glob, "--olddir", old_dir];
        let old = |name: &str| format!("logs/{old_dir}/{name}");
        host.append("logs/app.log", "1\n");
        host.ship(server.fast, &args);

        host.append("logs/app.log", "2\n");
        compress(&host, "logs/app.log", &old("app.log.2.xz"));
        host.append(&old("app.log.1"), "3\n");
        host.append("logs/app.log", "4\n");
        assert_eq!(host.ship(server.fast, &args).stderr, "");

        host.append("logs/app.log", "5\n");
        host.rename("logs/app.log", &old("kept"));
        host.append("logs/app.log", "6\n");
        host.ship(server.fast, &[&args[..], &["--exclude", "kept"]].concat());
        assert_eq!(lines_of(&server, "app.log"), ["1", "2", "3", "4", "5", "6"], "{glob}");
        assert_eq!(server.count(), 6);
    }
}

#[test]
fn logs_of_one_name_find_their_own_files_in_a_shared_olddir() {
    let (server, host) = (Server::start(), Host::new());
    let old_dir = host.path("old");
    let args = ["--file", "{a,b}/app.log", "--olddir", old_dir.to_str().unwrap()];
    for name in ["a", "b"] {
        host.append(&format!("{name}/app.log"), format!("{name}1\n"));
    }
    host.ship(server.fast, &args);
    for (name, day) in [("a", 1), ("b", 2)] {
        host.append(&format!("{name}/app.log"), format!("{name}2\n"));
        compress(&host, &format!("{name}/app.log"), &format!("old/app.log-2026010{day}.gz"));
    }
    host.ship(server.fast, &args);
    assert_eq!(lines_of(&server, "a/app.log"), ["a1", "a2"]);
    assert_eq!(lines_of(&server, "b/app.log"), ["b1", "b2"]);
}

#[test]
fn naming_an_olddir_later_does_not_repeat_what_was_rotated_into_it_before() {
    let (server, host) = (Server::start(), Host::new());
    host.append("app.log", "1\n");
    host.ship(server.fast, &["--file", "app.log"]);
    host.append("old/app.log.3", "shipped and forgotten\n");
    host.append("app.log", "2\n");
    host.rename("app.log", "old/app.log.2");
    host.append("old/app.log.1", "3\n");
    host.append("app.log", "4\n");
    for _ in 0..2 {
        host.ship(server.fast, &["--file", "app.log", "--olddir", "old"]);
        assert_eq!(server.lines(), ["1", "2", "3", "4"]);
    }
}
