//! `--where`, `--level` and `--extract`, and the hints about them.

use super::*;

fn lines_at(positions: &[usize]) -> Vec<&'static str> {
    positions.iter().map(|&position| MIXED.lines().nth(position).unwrap()).collect()
}

#[test]
fn a_condition_selects_the_same_records_before_and_after_they_are_stored() {
    let mut server = Server::start_holding();
    server.ingest("stream=shop&label=zone=north", MIXED);
    for _ in 0..2 {
        for (args, expected) in [
            (&["--where", "status>=500"][..], &[1, 3, 4][..]),
            (&["--where", "status>=500", "--where", "not path=/orders*", "--not", "slow"], &[1]),
            (&["--where", "msg~Müller"], &[1]),
            (&["--where", "took<0.1s or shape(path)=/orders/<_>"], &[2, 4]),
            (&["--where", "zone=north and service!=cart"], &[1, 3]),
            (&["--level", "warn"], &[1, 3, 5]),
            (&["--extract", r"order (?<order>\d+)", "--where", "order>17"], &[2]),
            (&["--where", "status=504", "-C", "1"], &[2, 3, 4]),
        ] {
            assert_eq!(server.query(args).lines(), lines_at(expected), "{args:?}");
        }
        assert_eq!(server.query(&["-c", "--where", "status=200"]).text(), "2\n");
        let found = ask(&server, "grep", &["-iw", "ORDER", "--where", "took>100ms"]);
        assert_eq!(found.success().lines(), lines_at(&[0]));
        server.restart();
        server.wait_until_stored();
    }
}

#[test]
fn tails_and_exact_readers_apply_it_too() {
    let (server, host, flags) = (mixed_server(), Host::new(), ["--all", "--where", "status=200"]);
    let tail = Running::start(server.command("stream").args(flags));
    let reader = Running::start(&mut server.reader(&host.path("cursor"), &flags));
    for expected in [&[0, 2][..], &[0, 2, 0, 2]] {
        for follower in [&tail, &reader] {
            eventually(|| compare(&follower.output_lines(), &lines_at(expected)));
        }
        server.ingest("", MIXED);
    }
}

#[test]
fn the_filters_skip_the_blocks_that_lack_a_value() {
    let (server, lines) = (Server::start(), service_log(1, 8000));
    lines.chunks(1000).for_each(|chunk| _ = server.ingest("mode=bulk", text_of(chunk)));
    server.wait_until_stored();
    let condition = lines[4321].split(' ').find(|word| word.starts_with("trace=")).unwrap();
    let counted = &rows(&server, "query", &["--stats", "--where", condition])[0];
    assert_eq!(
        (&counted["matches"], &counted["summary"]["blocks_scanned"]),
        (&json!(1), &json!(1))
    );
    assert!(counted["summary"]["blocks_skipped"].as_u64() > Some(0), "{counted}");
}

#[test]
fn a_wrong_expression_exits_2_with_a_caret() {
    let server = mixed_server();
    let refused = ask(&server, "top", &["--where", "status=>5"]);
    assert_eq!(refused.status, Some(2));
    assert!(refused.stderr.ends_with("\n  status=>5\n         ^\n"), "{}", refused.stderr);
    for args in [["--level", "loud"], ["--extract", "(a)"], ["--calc", "p101(a)"], ["--sort", "b"]]
    {
        let refused = ask(&server, "top", &args);
        assert!(
            refused.status == Some(2) && refused.stderr.contains(args[0]),
            "{}",
            refused.stderr
        );
    }
    let (status, text) = answer(server.request("GET", "/v1/query?where=a%3D"));
    assert!(status == 400 && text.contains("at character 3"), "{text}");
}

#[test]
fn a_typo_does_not_pass_for_no_errors() {
    let server = mixed_server();
    for (command, args, hint) in [
        ("query", &["--where", "staus>=500"][..], "has the field staus; did you mean status?"),
        ("query", &["--where", "not staus=200"], "did you mean status?"),
        ("query", &["--select", "servce"], "did you mean service?"),
        ("grep", &["order", "--where", "staus=1"], "did you mean status?"),
        ("top", &["servce"], "did you mean service?"),
        ("top", &["--calc", "p99(tok)"], "did you mean took?"),
        (
            "top",
            &["--calc", "p99(took)"],
            "1 of 4 values of took are not numbers, such as \"unknown\"",
        ),
        ("query", &["--stream", "shpo"], "no stream matches shpo; did you mean shop?"),
        ("patterns", &["--label", "zone=nort"], "did you mean zone=north?"),
        ("query", &["order|call"], "add --regex"),
    ] {
        let stderr = ask(&server, command, args).stderr;
        assert!(stderr.contains(hint) && !stderr.contains("--from"), "{args:?}: {stderr}");
    }
    assert_eq!(server.query(&["--where", "status=418", "--stream", "shop"]).stderr, "");
}
