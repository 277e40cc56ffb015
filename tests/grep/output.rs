//! What is printed, and the exit status.

use super::*;

#[test]
fn only_matching_prints_the_leftmost_longest_matches() {
    assert_prints(
        &server_with(&["abcd ab", "x12y345"]),
        &[
            (&["-oE", "a|ab|abc"], "abc;ab"),
            (&["-oF", "-e", "ab", "-e", "abcd"], "abcd;ab"),
            (&["-o", "[0-9]*"], "12;345"),
            (&["-o", "^."], "a;x"),
            (&["-oHw", "ab"], "/log/app.log:ab"),
        ],
    );
}

#[test]
fn context_is_trimmed_on_each_side_and_groups_are_separated() {
    assert_prints(
        &server_with(&["1", "2", "3x", "4", "5", "6", "7x", "8x", "9"]),
        &[
            (&["-A1", "x"], "3x;4;--;7x;8x;9"),
            (&["-B", "2", "x"], "1;2;3x;--;5;6;7x;8x"),
            (&["-A1", "-C2", "x"], "1;2;3x;4;5;6;7x;8x;9"),
            (&["-1", "x"], "2;3x;4;--;6;7x;8x;9"),
            (&["-A0", "x"], "3x;--;7x;8x"),
            (&["-A0", "--no-group-separator", "x"], "3x;7x;8x"),
            (&["-m2", "-A1", "x"], "3x;4;--;7x;8x"),
            (&["-H", "-B1", "3"], "/log/app.log-2;/log/app.log:3x"),
        ],
    );
}

#[test]
fn sources_are_one_file_until_they_are_named() {
    let server = Server::start();
    for (source, text) in [
        ("label=file=b.log", "b1 x\nb2\n"),
        ("stream=web&label=host=h1", "w1\nw2 x\n"),
        ("label=file=b.log", "b3\nb4 x\n"),
        ("label=file=c.log", "c1\n"),
    ] {
        let count = server.count();
        server.ingest(source, text);
        assert_eq!(server.count(), count + text.lines().count());
    }
    assert_prints(
        &server,
        &[
            (&["x"], "b1 x;w2 x;b4 x"),
            (&["-Hh", "-m2", "x"], "b1 x;w2 x"),
            (&["-H", "-m1", "x"], "b.log:b1 x;web h1:w2 x"),
            (&["-c", "x"], "3"),
            (&["-cm2", "x"], "2"),
            (&["-cH", "x"], "b.log:2;c.log:0;web h1:1"),
            (&["-l", "x"], "b.log;web h1"),
            (&["-L", "x"], "c.log"),
            (&["-B2", "x"], "b1 x;--;w1;w2 x;--;b2;b3;b4 x"),
            (&["--stream", "web", "x"], "w2 x"),
        ],
    );
}

#[test]
fn the_exit_status_tells_a_match_from_none_and_from_a_failure() {
    let mut server = server_with(&["here"]);
    for (args, status, text) in [
        (&["-q", "here"][..], 0, ""),
        (&["-q", "gone"], 1, ""),
        (&["gone"], 1, ""),
        (&["-c", "gone"], 1, "0\n"),
        (&["-l", "gone"], 1, ""),
        (&["-m0", "here"], 1, ""),
        (&["--from", "2d", "--to", "1d", "here"], 1, ""),
    ] {
        let answer = grep(&server, args);
        assert_eq!((answer.status, &*answer.text(), &*answer.stderr), (Some(status), text, ""));
    }
    server.process.kill();
    let answer = grep(&server, &["-q", "here"]);
    assert!(answer.status == Some(2) && answer.stderr.contains("no oklog server"), "{answer:?}");
}

#[test]
fn a_closed_pipe_is_a_normal_ending() {
    let server = server_with(&["here"]);
    let (reader, writer) = std::io::pipe().unwrap();
    drop(reader);
    let output = server.command("grep").arg("here").stdout(writer).output().unwrap();
    assert!(output.status.success() && output.stderr.is_empty(), "{output:?}");
}

#[test]
fn a_partial_answer_is_never_taken_for_no_match() {
    let mut server = Server::start();
    server.ingest("", text_of(&service_log(1, 2000)));
    server.wait_until_stored();
    server.process.stop();
    for segment in files_in(&server.folder("store"), "seg") {
        flip_byte(&segment, 100);
    }
    server.restart();
    server.ingest("", "fresh\n");
    // A pattern with no literal text makes the search read the damaged block.
    for (args, status, text) in [
        (&["-x", "[a-z]*"][..], 3, "fresh\n"),
        (&["-cx", "[a-z]*"], 3, "1\n"),
        (&["-qx", "[A-Z]*"], 3, ""),
        (&["-qx", "[a-z]*"], 0, ""),
    ] {
        let answer = grep(&server, args);
        assert_eq!((answer.status, &*answer.text()), (Some(status), text), "{args:?}: {answer:?}");
    }
}

#[test]
fn a_terminal_gets_highlights_and_visible_control_codes_and_a_pipe_gets_the_bytes() {
    let (server, host) = (server_with(&["an error \x1b[2J"]), Host::new());
    assert_prints(&server, &[(&["--color", "error"], "an error \x1b[2J")]);
    let args = ["grep", "--store", &server.api.to_string(), "error"];
    let terminal = Pty::start(env!("CARGO_BIN_EXE_oklog"), &args, &host.path(""));
    terminal.wait_for(r"an error \x1b[2J");
    assert!(terminal.raw().contains("\x1b[01;31m\x1b[Kerror\x1b[m"), "{:?}", terminal.raw());
}
