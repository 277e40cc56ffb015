//! Where people see rules: `oklog status`, `oklog alerts` and the UI.

use jiff::{SignedDuration, Timestamp};

use super::*;

#[test]
fn a_firing_alert_shows_in_the_status_the_list_and_the_ui() {
    let (webhook, home) = (Webhook::start(), Host::new());
    let rules = webhook.rule("errors", "query = 'ERROR'") + &webhook.rule("calm", "query = 'oom'");
    let server = Config::new(&rules).serve();
    let status = || run(&mut server.command("status")).success().text();
    assert!(status().contains("Nothing is wrong."));
    let store = server.api.to_string();
    let ui = Pty::start(env!("CARGO_BIN_EXE_oklog-tui"), &["--store", &store], &home.path(""));
    assert!(!ui.wait_for("0 matches").contains("FIRING"));

    server.ingest("", "ERROR one\n");
    let [fired] = webhook.wait_for();
    let status = status();
    assert!(status.contains("Firing: errors since ") && !status.contains("Nothing is"), "{status}");
    assert!(status.contains(fired["command"].as_str().unwrap()) && !status.contains("calm"));
    let table = run(&mut server.command("alerts")).success().lines();
    let rows: Vec<Vec<_>> =
        table.iter().map(|row| row.split_whitespace().take(2).collect()).collect();
    assert_eq!(rows, [["NAME", "STATE"], ["calm", "ok"], ["errors", "firing"]]);
    assert_eq!(server.metric("oklog_alerts_firing"), 1);
    assert!(!ui.wait_for("1 FIRING   errors since ").contains("calm"));
}

#[test]
fn a_trial_tells_when_rules_would_have_fired_and_sends_nothing() {
    let (webhook, server, host) = (Webhook::start(), Server::start(), Host::new());
    let start = Timestamp::from_second((Timestamp::now().as_second() / 3600 - 24) * 3600).unwrap();
    let at = |minute| start + SignedDuration::from_mins(minute);
    let lines =
        [0, 1, 2, 3, 30, 60, 61, 120, 121, 122].map(|minute| format!("{} ERROR", at(minute)));
    host.append_lines("app.log", &lines);
    host.ship(server.fast, &["--file", "app.log", "--timestamp", "auto"]);
    let config = Config::new(
        &(webhook.rule("burst", "query = 'ERROR'\nthreshold = 3")
            + &webhook.rule("lull", "silence = '45m'")),
    );
    let trial = |args: &[&str]| {
        let mut command = server.command("alerts");
        run(command.args(["try", "--rules", &config.path, "--from", "2d"]).args(args)).success()
    };
    let episodes = |name| -> Vec<_> {
        let times = |episode: &Value| {
            (time_of(&episode["fired"]), episode["recovered"].as_str().map(|t| t.parse().unwrap()))
        };
        trial(&[name, "-o", "json"]).json_lines().iter().map(times).collect()
    };
    assert_eq!(episodes("burst"), [(at(2), Some(at(8))), (at(122), Some(at(127)))]);
    assert_eq!(episodes("lull"), [(at(106), Some(at(120))), (at(167), None)]);

    let all = trial(&[]);
    assert!(all.lines()[0].ends_with("after 6m  peak 4"), "{}", all.text());
    assert!(all.lines()[3].ends_with("still firing"), "{}", all.text());
    assert!(all.stderr.contains("burst (3 or more in 5m) would have fired 2 times"));
    assert!(webhook.posts().is_empty());
}

#[test]
fn a_name_or_a_flag_that_does_not_apply_is_refused() {
    let (server, config) = (Server::start(), Config::new("[[alert]]\nname = 'a'"));
    for (args, expected) in [
        (&["list", "b"][..], "no alert is named b"),
        (&["list", "--from", "1h"], "are for `oklog alerts try`"),
        (&["try", "b", "--rules", &config.path], "has no [[alert]] named b"),
        (&["try", "--rules", "/dev/null/rules"], "cannot read the config"),
    ] {
        let refused = run(server.command("alerts").args(args));
        assert_eq!(refused.status, Some(2), "{args:?}");
        assert!(refused.stderr.contains(expected), "{}", refused.stderr);
    }
}
