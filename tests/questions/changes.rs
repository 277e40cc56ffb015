//! `oklog changes`.

use jiff::{SignedDuration, Timestamp};

use super::*;

fn changes(server: &Server, from: Timestamp, minutes: i64) -> Vec<Value> {
    let [from, to] = [from, from + SignedDuration::from_mins(minutes)].map(|time| time.to_string());
    run(server.command("changes").args(["--from", &from, "--to", &to, "-o", "json"]))
        .success()
        .json_lines()
}

#[test]
fn on_the_demo_the_first_rows_lead_to_the_cause_and_quiet_hours_have_little() {
    let (server, host) = (Server::start(), Host::new());
    let runtime = tokio::runtime::Runtime::new().unwrap();
    let demo = runtime.block_on(async { oklog_tasks::demo::Demo::start() }).unwrap();
    for source in demo.sources().unwrap() {
        let (stream, file) = (source.stream.to_string(), &source.files[0]);
        let flags =
            ["--file", file, "--stream", &stream, "--timestamp", "auto", "--multiline", "auto"];
        host.ship(server.bulk, &flags);
    }
    let first_error = &rows(&server, "query", &["cannot place", "--limit", "1"])[0];
    let start = first_error["time"].as_str().unwrap().parse::<Timestamp>().unwrap()
        - SignedDuration::from_mins(1);

    let found = changes(&server, start, 10);
    let leading =
        Vec::from_iter(found[..3].iter().map(|row| row["example"].as_str().unwrap())).join("\n");
    assert!(
        leading.contains("no free connection") && leading.contains("db.pool.max 50 -> 5"),
        "{leading}"
    );
    assert!(found[..3].iter().all(|row| row["change"] == "new"));
    assert!(!found.iter().any(|row| row["field"].as_str().is_some_and(|name| name.contains("id"))));
    for hours in [-8, -4, 3, 6] {
        let quiet = changes(&server, start + SignedDuration::from_hours(hours), 60);
        assert!(quiet.len() <= 1, "{quiet:?}");
    }
}

#[test]
fn a_baseline_can_be_named_and_an_empty_one_is_reported() {
    let (server, host) = (Server::start(), Host::new());
    let line = |minute: u32, text: &str| format!("2026-01-15T09:{minute:02}:00Z {text}");
    let lines = (0..1200)
        .map(|index| line(index / 20, if index < 200 && index % 2 == 0 { "ping" } else { "work" }));
    host.append_lines("a.log", &Vec::from_iter(lines));
    host.ship(server.bulk, &["--file", "a.log", "--timestamp", "auto"]);
    let compare_with = |baseline: &str| {
        let flags = ["--from", "2026-01-15T09:50:00Z", "--baseline", baseline, "-o", "json"];
        run(server.command("changes").args(flags))
    };
    let gone = compare_with("2026-01-15T09:00:00Z..2026-01-15T09:09:59Z").success().json_lines();
    assert!(
        gone.iter().any(|row| row["change"] == "gone" && row["pattern"] == "<_> ping"),
        "{gone:?}"
    );
    assert!(compare_with("2020-01-01..2020-01-02").success().stderr.contains("nothing to compare"));
    assert_eq!(compare_with("1h..2h").status, Some(2));
    assert_eq!(ask(&server, "changes", &[]).status, Some(2));
}
