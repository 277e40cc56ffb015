//! `oklog grep`, against fixed expectations. `system::grep` compares it with GNU grep itself.

mod command_line;
mod output;
mod patterns;

use crate::support::*;

/// Starts a server that holds these lines, from the file `/log/app.log`.
fn server_with(lines: &[&str]) -> Server {
    let server = Server::start();
    server.ingest("label=file=/log/app.log", text_of(lines));
    server
}

fn grep(server: &Server, args: &[&str]) -> Finished {
    run(server.command("grep").args(args))
}

/// Asserts that each search succeeds, and prints the lines that are given with `;` between them.
#[track_caller]
fn assert_prints(server: &Server, cases: &[(&[&str], &str)]) {
    for (args, expected) in cases {
        let answer = grep(server, args);
        assert_eq!(answer.lines().join(";"), *expected, "{args:?}: {}", answer.stderr);
        assert_eq!(answer.status, Some(0), "{args:?}: {}", answer.stderr);
    }
}

/// Asserts that the arguments of `oklog` are refused on one line that holds `expected`.
#[track_caller]
fn assert_refused(args: &[&str], expected: &str) {
    // Nothing can listen on port 0, so a search that is not refused reaches no server.
    let answer = run(oklog().env("OKLOG_STORE", "127.0.0.1:0").args(args));
    assert_eq!(
        (answer.status, answer.stderr.lines().count()),
        (Some(2), 1),
        "{args:?}: {answer:?}"
    );
    assert!(answer.stderr.contains(expected), "{args:?}: {}", answer.stderr);
}
