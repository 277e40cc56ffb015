//! `oklog top`, `oklog fields` and `oklog patterns`.

use super::*;

#[test]
fn top_groups_computes_and_sorts() {
    let server = mixed_server();
    assert_eq!(
        rows(
            &server,
            "top",
            &[
                "service",
                "--calc",
                "sum(took)",
                "--calc",
                "distinct(status)",
                "--sort",
                "sum(took)"
            ]
        ),
        [
            json!({"by": {"service": "billing"}, "count": 2, "calc": {"sum(took)": 2, "distinct(status)": 2}}),
            json!({"by": {"service": "cart"}, "count": 2, "calc": {"sum(took)": 0.2, "distinct(status)": 1}}),
            json!({"by": {"service": null}, "count": 2, "calc": {"sum(took)": null, "distinct(status)": 1}}),
        ]
    );
    let first = rows(&server, "top", &["status", "zone", "--sort", "-status", "--limit", "1"]);
    assert_eq!(first, [json!({"by": {"status": "504", "zone": "north"}, "count": 1})]);
    assert_eq!(rows(&server, "top", &["-q", "nowhere"]), [json!({"by": {}, "count": 0})]);
    assert_eq!(
        rows(&server, "top", &["-q", "shipped", "--every", "1d"])[0]["series"][0]["count"],
        2
    );
}

#[test]
fn fields_have_their_share_kind_and_commonest_values() {
    let fields = rows(&mixed_server(), "fields", &[]);
    let field = |name: &str| fields.iter().find(|row| row["field"] == name).unwrap();
    assert_eq!(
        (&field("zone")["share"], &field("took")["kind"]),
        (&json!(1.0), &json!("duration"))
    );
    assert_eq!((&field("status")["count"], &field("status")["distinct"]), (&json!(5), &json!(4)));
    assert_eq!(field("status")["values"][0], json!({"value": "200", "count": 2}));
}

#[test]
fn the_expression_of_each_pattern_finds_its_records() {
    let server = mixed_server();
    let logins = ["ann", "bob", "cy", "dee"].map(|name| format!("login of user {name} failed"));
    server.ingest("", text_of(&logins));
    let patterns = rows(&server, "patterns", &[]);
    let texts = Vec::from_iter(patterns.iter().map(|row| row["pattern"].as_str().unwrap()));
    assert_eq!(texts[..2], ["login of user <_> failed", "order <_> shipped"]);
    for row in &patterns {
        let found = server.query(&["--where", row["where"].as_str().unwrap()]).lines();
        assert_eq!(
            (json!(found.len()), json!(found[0])),
            (row["count"].clone(), row["example"].clone())
        );
    }
}

#[test]
fn grouping_by_a_trace_id_stays_in_bounds_and_still_finds_the_largest_group() {
    let server = Server::with(&["ingeststore", "--limit.memory", "128MiB"]);
    let mut lines = service_log(1, 100_000);
    lines.iter_mut().step_by(100).for_each(|line| *line = "trace=hot".to_owned());
    lines.chunks(20_000).for_each(|chunk| _ = server.ingest("", text_of(chunk)));
    let answer = ask(&server, "top", &["trace", "-o", "json"]).success();
    assert!(
        answer.stderr.contains("approximate") && answer.stderr.contains("up to"),
        "{}",
        answer.stderr
    );
    assert_eq!(answer.json_lines()[0], json!({"by": {"trace": "hot"}, "count": 1000}));
}
