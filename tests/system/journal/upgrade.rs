//! The upgrade from the released agent's single cursor to a position in each file, and the
//! downgrade.

use super::*;

pub(super) fn released_agent_path() -> std::path::PathBuf {
    crate::release::released_path("oklog-agent")
}

fn ship_as_released(host: &Host, server: &Server, args: &[&str]) {
    let mut command = clean(released_agent_path());
    command.current_dir(host.path("")).args(["--state-dir", "state", "--once"]);
    run(command.args(args).arg(server.fast.to_string())).success();
}

#[test]
#[ignore = "needs systemd and the released build"]
fn the_released_cursor_is_taken_over_and_handed_back() {
    let (server, host) = (Server::start(), Host::new());
    let (mut web, mut local) = (Sender::remote(&host, "web"), Sender::local(&host));
    let mut user = Sender {
        file: local.file.replace("system", "user-1"),
        boot: local.boot,
        ..Sender::local(&host)
    };
    web.realtime -= 10 * SECOND;
    local.monotonic += SECOND;
    local.realtime += SECOND;
    let mut expected =
        [web.log(&["web 1"]), user.log(&["user 1"]), local.log(&["local 1", "local 2"])].concat();
    ship_as_released(&host, &server, &FROM_FOLDER);
    wait_for_set(&server, &expected);

    web.realtime = now();
    expected.extend([web.log(&["web 2"]), local.log(&["local 3"])].concat());
    // The next boot's clock is behind, and only its system journal shows that it came later.
    local.reboot();
    (user.boot, user.realtime, local.realtime) =
        (local.boot, now() - 600 * SECOND, now() - 600 * SECOND);
    expected.extend([local.log(&["local 4"]), user.log(&["user 2"])].concat());
    let mut command = host.command(&FROM_FOLDER);
    command.args(["--once", &server.fast.to_string()]);
    // `systemd-journal-remote` puts its own boot ID in the file's header. Replace it with the
    // entries' boot ID, which is what journald writes.
    let mut bytes = std::fs::read(host.path(&local.file)).unwrap();
    bytes[56..72].copy_from_slice(&local.boot.to_be_bytes());
    std::fs::write(host.path(&local.file), bytes).unwrap();
    run(&mut command).success();
    wait_for_set(&server, &expected);

    expected.extend(Sender::remote(&host, "late").log(&["late"]));
    run(&mut command).success();
    web.realtime = now();
    expected.extend(web.log(&["web 3"]));
    run(&mut command).success();
    expected.extend(web.log(&["web 4"]));
    ship_as_released(&host, &server, &FROM_FOLDER);
    expected.extend(web.log(&["web 5"]));
    run(&mut command).success();
    wait_for_set(&server, &expected);
}

#[test]
#[ignore = "needs systemd and the released build"]
fn local_entries_behind_a_released_cursor_from_the_future_are_shipped() {
    let (server, host) = (Server::start(), Host::new());
    let (mut fast, mut local) = (Sender::remote(&host, "fast"), Sender::local(&host));
    fast.realtime = now() + 120 * SECOND;
    let mut expected = [local.log(&["local 1"]), fast.log(&["ahead"])].concat();
    ship_as_released(&host, &server, &FROM_FOLDER);
    local.realtime = now();
    expected.extend(local.log(&["local 2"]));
    host.ship(server.fast, &FROM_FOLDER);
    wait_for_set(&server, &expected);
}

#[test]
#[ignore = "needs systemd and the released build"]
fn a_released_from_end_that_has_read_nothing_keeps_its_start() {
    let (server, host) = (Server::start(), Host::new());
    let (args, mut local) = ([&FROM_FOLDER[..], &["--from-end"]].concat(), Sender::local(&host));
    local.log(&["before"]);
    ship_as_released(&host, &server, &args);
    local.realtime = now();
    local.log(&["after"]);
    host.ship(server.fast, &args);
    server.wait_for_lines(&["after"]);
}
