//! When a rule fires, reminds and recovers.

use jiff::SignedDuration;

use super::*;

#[test]
fn it_fires_at_its_threshold_with_samples_and_the_command_that_shows_the_rest() {
    let webhook = Webhook::start();
    let keys = "query = 'line'\nnot = 'ignored'\nstream = 'prod/*'\nthreshold = 8\nwindow = '1h'\n\
                tags = { team = 'shop' }";
    let server = Config::new(&webhook.rule("errors", keys)).serve();
    let lines = numbered(0..8);
    server.ingest("stream=test/app", text_of(&lines));
    server.ingest("stream=prod/app", "other\nline ignored\n".to_owned() + &text_of(&lines[..7]));
    assert_eq!(server.wait_for_matches("errors", 7)["firing_since"], Value::Null);
    assert!(webhook.posts().is_empty());

    server.ingest("stream=prod/app", text_of(&lines[7..]));
    let [fired] = webhook.wait_for();
    for (field, expected) in [
        ("key", json!("oklog/errors")),
        ("name", json!("errors")),
        ("state", json!("firing")),
        ("reminder", json!(false)),
        ("summary", json!("errors is firing: 8 matches in 1h")),
        ("matches", json!(8)),
        ("tags", json!({"team": "shop"})),
    ] {
        assert_eq!(fired[field], expected, "{field}");
    }
    assert_eq!(sample_texts(&fired), lines[3..]);
    assert_eq!(fired["samples"][0]["stream"], "prod/app");
    assert_eq!(paste(&server, &fired["command"]), lines);
    assert!(webhook.posts()[0].head.contains("content-type: application/json"));
}

#[test]
fn further_matches_send_nothing_but_a_reminder_at_each_repeat() {
    let (quiet, nagged) = (Webhook::start(), Webhook::start());
    let rules = quiet.rule("quiet", "") + &nagged.rule("nagging", "repeat = '1s'");
    let server = Config::new(&rules).serve();
    for count in 1..=10 {
        server.ingest("", "again\n");
        server.wait_for_matches("quiet", count);
    }
    let [first, second, third] = nagged.wait_for();
    for (earlier, later) in [(&first, &second), (&second, &third)] {
        assert_eq!((&later["reminder"], &later["since"]), (&json!(true), &first["since"]));
        let pause = time_of(&later["time"]).duration_since(time_of(&earlier["time"]));
        assert!(pause >= SignedDuration::from_secs(1), "{pause}");
    }
    assert_eq!(quiet.posts().len(), 1);
}

#[test]
fn recovery_is_announced_and_the_rule_can_fire_again() {
    let webhook = Webhook::start();
    let server = Config::new(&webhook.rule("brief", "window = '1s'")).serve();
    server.ingest("", "first\n");
    let [fired, recovered] = webhook.wait_for();
    assert_eq!([&fired["state"], &recovered["state"]], ["firing", "resolved"]);
    assert_eq!([&recovered["key"], &recovered["since"]], [&fired["key"], &fired["since"]]);
    assert_eq!(server.wait_for_matches("brief", 0)["firing_since"], Value::Null);

    server.ingest("", "second\n");
    let [_, _, again] = webhook.wait_for();
    assert_eq!(sample_texts(&again), ["second"]);
    assert!(time_of(&again["since"]) > time_of(&fired["since"]));
    assert_eq!(paste(&server, &recovered["command"]), ["first"]);
}

#[test]
fn a_silence_fires_until_something_matches_and_shows_the_last_that_did() {
    let webhook = Webhook::start();
    let server = Config::new(&webhook.rule("pulse", "query = 'beat'\nsilence = '1s'")).serve();
    server.ingest("", "noise\n");
    let [silent] = webhook.wait_for();
    assert_eq!(silent["summary"], "pulse is firing: nothing seen for 1s");

    server.ingest("", "noise\nbeat\n");
    let [_, heard, silent_again] = webhook.wait_for();
    assert_eq!([&heard["state"], &silent_again["state"]], ["resolved", "firing"]);
    assert_eq!([sample_texts(&heard), sample_texts(&silent_again)], [["beat"]; 2]);
    assert_eq!(paste(&server, &silent_again["command"]), ["beat"]);
}

#[test]
fn a_backlog_counts_when_it_arrives_and_the_command_reaches_back_to_it() {
    let (webhook, host) = (Webhook::start(), Host::new());
    let server = Config::new(&webhook.rule("late", "query = 'ERROR'\nthreshold = 2")).serve();
    let yesterday = jiff::Timestamp::now() - SignedDuration::from_hours(24);
    let lines = ["one", "two"].map(|word| format!("{yesterday:.0} ERROR {word}"));
    host.append_lines("app.log", &lines);
    host.ship(server.fast, &["--file", "app.log", "--timestamp", "auto"]);
    let [fired] = webhook.wait_for();
    assert!(time_of(&fired["samples"][0]["time"]) <= yesterday);
    assert_eq!(paste(&server, &fired["command"]), lines);
}

#[test]
fn a_new_rule_counts_the_stored_part_of_its_window_and_each_record_once() {
    let (webhook, host, config) = (Webhook::start(), Host::new(), Config::new(""));
    let mut server = config.serve();
    let now = jiff::Timestamp::now();
    let dated = |minutes| format!("{:.0} ERROR", now - SignedDuration::from_mins(minutes));
    host.append_lines("app.log", &[90, 70, 50, 40, 30, 20, 10, 5, 2].map(dated));
    host.ship(server.fast, &["--file", "app.log", "--timestamp", "auto"]);
    server.ingest("", "ERROR just now\n");

    config.write(&webhook.rule("hourly", "query = 'ERROR'\nthreshold = 9\nwindow = '1h'"));
    server.restart();
    assert_eq!(server.wait_for_matches("hourly", 8)["firing_since"], Value::Null);
    server.ingest("", "ERROR live\n");
    let [fired] = webhook.wait_for();
    assert_eq!(fired["matches"], 9);
    assert_eq!(paste(&server, &fired["command"]).len(), 9);
}

#[test]
fn a_batch_that_is_sent_twice_counts_once() {
    let (webhook, host) = (Webhook::start(), Host::new());
    let server = Config::new(&webhook.rule("errors", "threshold = 3")).serve();
    let lose_first =
        |batch| if batch == 0 { Behaviour::LoseAcknowledgement } else { Behaviour::Pass };
    let proxy = Proxy::start(server.fast, lose_first);
    host.append("app.log", "one\ntwo\n");
    host.ship(proxy.address, &["--file", "app.log"]);
    assert!(proxy.arrivals().len() >= 2);
    server.wait_for_matches("errors", 2);
    server.ingest("", "three\n");
    assert_eq!(sample_texts(&webhook.wait_for::<1>()[0]), ["one", "two", "three"]);
}

#[test]
fn deleted_records_still_count_and_are_no_longer_shown() {
    let webhook = Webhook::start();
    let keys = "query = 'ERROR'\nwindow = '1h'\nthreshold = 3";
    let server = Config::new(&webhook.rule("errors", keys)).serve();
    server.ingest("stream=leak", "ERROR secret\nERROR secret\n");
    server.wait_for_matches("errors", 2);
    run(server.command("streams").args(["delete", "leak", "--yes"])).success();

    server.ingest("stream=app", "ERROR kept\n");
    let [fired] = webhook.wait_for();
    assert_eq!(fired["matches"], 3);
    assert_eq!(fired["samples"][0]["text"], "ERROR kept");
    assert_eq!(fired["samples"].as_array().unwrap().len(), 1);
}
