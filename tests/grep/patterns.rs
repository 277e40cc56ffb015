//! Which records are selected: the dialects, and the flags that change a pattern's meaning.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;

use super::*;

#[test]
fn each_dialect_has_its_own_operators() {
    let server = server_with(&["a+b", "aab", "a|b", "*x", r"c:\dir", r#"{"n":1}"#, "É 42", ""]);
    assert_prints(
        &server,
        &[
            (&["a+b"], "a+b"),
            (&[r"a\+b"], "aab"),
            (&["-E", "a+b"], "aab"),
            (&["-F", "a|b"], "a|b"),
            (&[r"^\(a\)\{2\}\|x$"], "aab;*x"),
            (&["-E", "^(a){2}|x$"], "aab;*x"),
            (&["*x"], "*x"),
            (&["-E", r#"{"n""#], r#"{"n":1}"#),
            (&[r"[\]"], r"c:\dir"),
            (&[r"^[[:upper:]]\s\<[[:digit:]]\w\>"], "É 42"),
            (&["-i", "é"], "É 42"),
            (&["-c", "^$"], "1"),
            (&["-c", ""], "8"),
            (&["-E", "a", "--and", "b$", "--not", r"\+|\|"], "aab"),
            (&["a", "--not", "a|b", "--not", r"a\{2\}"], "a+b"),
        ],
    );
}

#[test]
fn words_lines_and_inversion_apply_to_all_patterns_together() {
    let server = server_with(&["err", "error", "an err.", "ls -x", "a-x", "éerr"]);
    assert_prints(
        &server,
        &[
            (&["-w", "err"], "err;an err."),
            (&["-we", "-x"], "ls -x"),
            (&["-x", r"err\|a-x"], "err;a-x"),
            (&["-xF", "err\nerror"], "err;error"),
            (&["-v", "-e", "err", "-e", "ls"], "a-x"),
            (&["-vw", "err", "--and", "r"], "error;éerr"),
        ],
    );
}

#[test]
fn patterns_come_from_files_and_an_empty_file_matches_nothing() {
    let (server, host) = (server_with(&["one", "two", "three"]), Host::new());
    host.append("patterns", "one\nthree\n");
    let path = host.path("patterns");
    assert_prints(
        &server,
        &[
            (&["-f", path.to_str().unwrap()], "one;three"),
            (&["-f", "/dev/null", "-e", "two"], "two"),
            (&["-vf", "/dev/null"], "one;two;three"),
        ],
    );
    assert_eq!(grep(&server, &["-f", "/dev/null"]).status, Some(1));
    assert_eq!(run_with_input(server.command("grep").arg("-f-"), "tw").success().text(), "two\n");
}

#[test]
fn bytes_that_are_not_utf_8_are_searched_for_and_printed_as_they_are() {
    let server = Server::start();
    server.ingest("", b"\xffa-b\xfe\nplain\n");
    for args in [&[&b"\xffa"[..]][..], &[b"-w", b"a-b"], &[b"-w", b"b"]] {
        let answer =
            run(server.command("grep").args(args.iter().map(|arg| OsStr::from_bytes(arg))));
        assert_eq!(answer.success().stdout, b"\xffa-b\xfe\n");
    }
}

#[test]
fn an_escape_that_means_nothing_gets_a_warning() {
    let answer = grep(&server_with(&["1", "d"]), &[r"\d"]).success();
    assert_eq!(answer.text(), "d\n");
    assert!(answer.stderr.contains("write [0-9]"), "{}", answer.stderr);
}

#[test]
fn a_pattern_that_is_wrong_or_unsupported_is_refused_by_name() {
    for (args, expected) in [
        (&["grep", r"\(a\)\1"][..], r"the back-reference \1 is not supported"),
        (&["grep", "-E", "a", "--not", r"(a)\1"], "back-reference"),
        (&["grep", "[[.space.]]"], "collating element"),
        (&["grep", "[:space:]"], "as in [[:space:]]"),
        (&["grep", "[[:word:]]"], "[:word:] is not a character class"),
        (&["grep", "[z-a]"], "a range is not valid"),
        (&["grep", "-E", "(a"], "a group is not closed"),
        (&["grep", "-E", "a{2,1}"], "an interval is not valid"),
        (&["grep", "-E", "a{99999999999}"], "over the limit of 32767"),
        (&["grep", "a\\"], "ends in a backslash"),
        (&["grep", &"a".repeat(20_000)], "over the limit of 16 KiB"),
        (&["grep", "-f", "/dev/zero"], "over the limit of 16 KiB"),
        (&["grep", "-f", "/dev/null/none"], "cannot read the patterns in /dev/null/none"),
    ] {
        assert_refused(args, expected);
    }
}
