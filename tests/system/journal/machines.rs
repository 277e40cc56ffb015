//! Several machines, boots and clocks. No entry is lost, and none is repeated.

use super::*;

/// Runs `story` with an agent that follows, and then with one that is started anew for each step.
/// The story calls its second argument with the lines that a step has added.
fn following_and_restarting(story: impl Fn(&Host, &mut dyn FnMut(Vec<String>))) {
    for follows in [true, false] {
        let (server, host, mut expected) = (Server::start(), Host::new(), Vec::new());
        std::fs::create_dir(host.path("journal")).unwrap();
        let agent = follows.then(|| host.follow(server.fast, &FROM_FOLDER));
        story(&host, &mut |lines| {
            expected.extend(lines);
            if !follows {
                host.ship(server.fast, &FROM_FOLDER);
            }
            wait_for_set(&server, &expected);
        });
        agent.map(Running::terminate);
        host.ship(server.fast, &FROM_FOLDER);
        wait_for_set(&server, &expected);
    }
}

#[test]
#[ignore = "needs systemd"]
fn no_machine_hides_the_entries_of_another() {
    following_and_restarting(|host, expect| {
        let (mut local, mut fast) = (Sender::local(host), Sender::remote(host, "fast"));
        let mut late = Sender::remote(host, "late");
        late.realtime -= 600 * SECOND;
        expect([local.log(&["local 1"]), late.log(&["late 1"])].concat());
        fast.realtime = now() + 30 * SECOND;
        expect(fast.log(&["ahead"]));
        expect(local.log(&["local 2", "local 3", "local 4"]));
        expect(late.log(&["late 2", "late 3"]));

        let mut new = Sender::remote(host, "new");
        new.file = format!("journal/{}/system.journal", new.machine);
        new.realtime -= 3600 * SECOND;
        expect(new.log(&["new 1", "new 2"]));
    });
}

#[test]
#[ignore = "needs systemd"]
fn a_clock_that_goes_back_hides_no_entry() {
    following_and_restarting(|host, expect| {
        let mut local = Sender::local(host);
        expect(local.log(&["first boot"]));
        local.realtime -= 600 * SECOND;
        expect(local.log(&["stepped back"]));

        // At the boot after a crash, journald renames the old file.
        host.rename(&local.file, &local.file.replace(".journal", "@1-1.journal~"));
        local.reboot();
        local.realtime -= 3600 * SECOND;
        expect(local.log(&["behind 1", "behind 2"]));
        local.file = local.file.replace("system", "user-1000");
        local.realtime -= 600 * SECOND;
        expect(local.log(&["a user's"]));
    });
}

#[test]
#[ignore = "needs systemd"]
fn copies_of_shipped_entries_are_left_out_and_their_neighbours_are_not() {
    following_and_restarting(|host, expect| {
        let mut web = Sender::remote(host, "web");
        let start = (web.realtime, web.monotonic);
        expect(web.log(&["one", "two"]));
        std::fs::copy(host.path(&web.file), host.path("journal/copy.tmp")).unwrap();
        host.rename("journal/copy.tmp", "journal/copy[1].journal");
        host.remove(&web.file);

        (web.realtime, web.monotonic) = start;
        web.log(&["one", "two", "three"]);
        expect(vec!["three".into()]);

        // This file only starts with the same entry, so that entry is repeated rather than risk a
        // loss.
        (web.realtime, web.monotonic) = start;
        web.file = "journal/other {a,b}*.journal".into();
        expect(web.log(&["one", "other", "more"]));
    });
}

#[test]
#[ignore = "needs systemd"]
fn a_machine_that_uploads_to_itself_ships_each_entry_once() {
    following_and_restarting(|host, expect| {
        let name = rustix::system::uname().nodename().to_str().unwrap().to_owned();
        let mut local = Sender { name, ..Sender::local(host) };
        for line in ["one", "two"] {
            let export = local.add(line, &[]).export.clone();
            local.write();
            Sender { export, ..Sender::remote(host, "localhost") }.write();
            expect(vec![line.into()]);
        }
        let mut twin = Sender { file: "journal/remote-twin.journal".into(), ..local };
        twin.reboot();
        expect(twin.log(&["from a clone"]));
    });
}

#[test]
#[ignore = "needs systemd"]
fn random_machines_clocks_rotations_and_kills_ship_each_entry_once() {
    for seed in 0..3 {
        let (server, host, mut random) =
            (Server::start(), Host::new(), fastrand::Rng::with_seed(seed));
        let mut senders =
            [Sender::local(&host), Sender::remote(&host, "a"), Sender::remote(&host, "b")];
        let mut expected = senders[0].log(&["first"]);
        let mut agent = host.follow(server.fast, &FROM_FOLDER);
        for step in 0..60 {
            let sender = &mut senders[random.usize(..3)];
            match random.u8(..10) {
                0 => sender.reboot(),
                1 | 2 => sender.realtime = now() - random.u64(..3600 * SECOND),
                3 if host.path(&sender.file).exists() => {
                    host.rename(
                        &sender.file,
                        &sender.file.replace(".journal", &format!("@{step}.journal")),
                    );
                }
                4 => {
                    agent.kill();
                    agent = host.follow(server.fast, &FROM_FOLDER);
                }
                _ => {
                    let first = expected.len() as u32;
                    expected.extend(sender.log(&numbered(first..first + random.u32(1..300))));
                }
            }
        }
        wait_for_set(&server, &expected);
        assert_eq!(agent.terminate().agent_log(), "", "seed {seed}");
    }
}

#[test]
#[ignore = "needs systemd"]
fn another_machine_gives_its_own_host_unless_one_is_set() {
    let (server, host, labelled) = (Server::start(), Host::new(), Host::new());
    let mut local = Sender::local(&host);
    local.log(&["local"]);
    Sender::remote(&host, "web-1").log(&["remote"]);
    Sender { machine: local.machine.clone(), ..Sender::remote(&host, "twin") }.log(&["cloned"]);
    host.ship(server.fast, &FROM_FOLDER);
    let own = rustix::system::uname().nodename().to_str().unwrap().to_owned();
    for (name, line) in [(&*own, "local\n"), ("web-1", "remote\n"), ("twin", "cloned\n")] {
        assert_eq!(server.query(&["--label", &format!("host={name}")]).text(), line);
    }
    let folder = host.path("journal").display().to_string();
    labelled.ship(server.fast, &["--journald", "--journal-dir", &folder, "--label", "host=set"]);
    assert_eq!(server.query(&["--label", "host=set"]).lines().len(), 3);
}

#[test]
#[ignore = "needs systemd"]
fn from_end_skips_what_is_there_and_nothing_that_comes_later() {
    let (server, host) = (Server::start(), Host::new());
    let args = [&FROM_FOLDER[..], &["--from-end"]].concat();
    let mut web = Sender::remote(&host, "web");
    web.log(&["old"]);
    host.ship(server.fast, &args);
    let expected = [web.log(&["late"]), Sender::remote(&host, "new").log(&["new"])].concat();
    host.ship(server.fast, &args);
    wait_for_set(&server, &expected);
}

/// systemd 239 does not accept `--boot=all`. In some versions from 250 on, `--follow` implies
/// `--boot`.
#[test]
#[ignore = "needs systemd"]
fn every_boot_is_followed_whatever_journalctl_makes_of_follow_and_boot() {
    let without_boot_all = r#"case " $* " in *" --boot=all "* | *" -b all "*)
        echo "Failed to parse boot descriptor 'all'" >&2; exit 1;; esac; exec $real "$@""#;
    let follow_implies_boot = r#"for word; do shift; set -- "$@" "$word"
        case $word in --follow | -f) set -- "$@" --boot;; esac; done; exec $real "$@""#;
    for script in [without_boot_all, follow_implies_boot, r#"exec $real "$@""#] {
        let (server, host) = (Server::start(), Host::new());
        let mut local = Sender::local(&host);
        local.log(&["one"]);
        let mut command = host.command(&FROM_FOLDER);
        wrap_journalctl(&host, script, command.arg(server.fast.to_string()));
        let agent = Running::start(&mut command);
        server.wait_for_lines(&["one"]);
        local.reboot();
        local.log(&["two"]);
        server.wait_for_lines(&["one", "two"]);
        assert_eq!(agent.terminate().agent_log(), "");
    }
}

#[test]
#[ignore = "needs systemd"]
fn a_journalctl_that_sees_files_which_the_agent_cannot_is_followed() {
    let (server, host) = (Server::start(), Host::new());
    std::fs::create_dir(host.path("journal")).unwrap();
    let mut web =
        Sender { file: "outside/journal/web.journal".into(), ..Sender::remote(&host, "web") };
    let mut command = host.command(&FROM_FOLDER);
    wrap_journalctl(&host, r#"cd outside; exec $real "$@""#, command.arg(server.fast.to_string()));
    web.log(&["one"]);
    let agent = Running::start(&mut command);
    server.wait_for_lines(&["one"]);
    web.log(&["two"]);
    server.wait_for_lines(&["one", "two"]);
    agent.terminate();

    web.log(&["three"]);
    host.rename("outside/journal/web.journal", "journal/web.journal");
    host.ship(server.fast, &FROM_FOLDER);
    server.wait_for_lines(&["one", "two", "three"]);
}
