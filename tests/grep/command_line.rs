//! How grep's flags are read, by `oklog grep` and by `oklog query`.

use super::*;

#[test]
fn flags_are_bundled_and_given_values_as_in_grep() {
    assert_prints(
        &server_with(&["a=1", "A1", "-v"]),
        &[
            (&["-e=1"], "a=1"),
            (&["-ice", "a"], "2"),
            (&["a", "--ignore-case", "--max-count", "5", "-h"], "a=1;A1"),
            (&["-i", "--no-ignore-case", "a"], "a=1"),
            (&["-1H", "-h", "--", "-v"], "A1;-v"),
            (&["-from", "2h", "--regexp=-v"], "-v"),
        ],
    );
}

#[test]
fn h_means_help_only_when_it_stands_alone() {
    for args in [&["-h"][..], &["-i", "--help"], &["-i", "-help"]] {
        let answer = run(oklog().env("OKLOG_STORE", "127.0.0.1:0").arg("grep").args(args));
        assert!(answer.success().text().contains("Usage: oklog grep"), "{args:?}");
    }
}

#[test]
fn variables_for_other_commands_change_nothing() {
    let server = server_with(&["one", "ONE", "two"]);
    let mut command = oklog();
    command.args(["grep", "one"]).env("OKLOG_STORE", server.api.to_string()).envs([
        ("OKLOG_COUNT", "true"),
        ("OKLOG_FILE", "/var/log/*.log"),
        ("OKLOG_CONTEXT", "2"),
        ("OKLOG_IGNORE_CASE", "true"),
        ("OKLOG_QUIET", "true"),
    ]);
    assert_eq!(run(&mut command).success().text(), "one\n");
}

#[test]
fn what_grep_has_and_oklog_grep_lacks_is_refused_by_name() {
    for (args, expected) in [
        (&["grep", "-inw", "a"][..], "grep's -n is not supported"),
        (&["grep", "-P", "a"], "grep's -P is not supported; use -E"),
        (&["grep", "--include=*.log", "a"], "grep's --include is not supported"),
        (&["grep", "a", "logs/app.log"], "--label 'file=*app.log'"),
        (&["grep", "-e", "a", "app.log"], "searches the stored records"),
        (&["grep", "-i"], "there is no pattern"),
        (&["grep", "-A", "many", "a"], "write one such as 3"),
    ] {
        assert_refused(args, expected);
    }
}

#[test]
fn query_points_to_grep_for_a_flag_that_it_lacks() {
    for (word, named) in [
        ("-w", "-w"),
        ("-iE", "-E"),
        ("-A3", "-A"),
        ("-3", "-3"),
        ("--invert-match", "--invert-match"),
        ("-n", "-n"),
    ] {
        assert_refused(&["query", word, "a"], &format!("lacks grep's {named}; "));
        assert_refused(&["query", word, "a"], "`oklog grep`");
    }
    run(oklog().args(["query", "-h"])).success();
}

#[test]
fn query_explains_v_before_a_pattern_on_a_terminal_only() {
    let (server, host) = (server_with(&["health", "other"]), Host::new());
    let piped = server.query(&["-v", "health"]);
    assert!(piped.text() == "health\n" && !piped.stderr.contains("oklog grep"), "{piped:?}");

    // The shell's last word shows that all of the command's output has arrived.
    let screen = |args: &str| {
        let line = format!("\"$0\" query --store {} {args}; echo finished", server.api);
        let args = ["-c", &line, env!("CARGO_BIN_EXE_oklog")];
        Pty::start("/bin/sh", &args, &host.path("")).wait_for("finished")
    };
    for (args, has_hint) in [
        ("-v health", true),
        ("-iv health", true),
        ("health -v", false),
        ("--verbose health", false),
    ] {
        let screen = screen(args);
        assert!(screen.contains("1 matches"), "{screen}");
        assert_eq!(screen.contains("oklog grep -v"), has_hint, "{args}: {screen}");
    }
}
