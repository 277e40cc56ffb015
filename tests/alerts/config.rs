//! Mistakes in rules, and changes to them.

use rustix::process::Signal;

use super::*;

#[test]
fn each_mistake_is_named_and_the_url_never_is() {
    let webhook = Webhook::start();
    let with = |keys: &str| webhook.rule("a", keys);
    let bare = |keys: &str| format!("[[alert]]\nname = 'a'\n{keys}");
    for (text, expected) in [
        (with("treshold = 3"), r#"line 4: unknown key "treshold"; the nearest known one is "thr"#),
        (with("threshold = 0"), "line 4: threshold: 0 would always fire"),
        (with("threshold = -1"), "line 4: threshold: "),
        (with("window = '10ms'"), "is not from 1s to 31d"),
        (with("silence = '32d'"), "is not from 1s to 31d"),
        (with("repeat = '0s'"), "for no reminders, write never"),
        (with("silence = '1m'\nthreshold = 2"), "line 1: alert a: silence excludes threshold"),
        (with("format = 'mail'"), "is not one of json, slack, alertmanager"),
        (with("query = '('\nregex = true"), "unclosed group"),
        (with("stream = '['"), "is not a glob"),
        (with("tags = { alertname = 'b' }"), "oklog sets the tag alertname"),
        (with("tags = { 'a.b' = 'c' }"), "cannot name a tag"),
        (with("webhook-file = 'url'"), "webhook excludes webhook-file"),
        (with("") + &with(""), "two alerts are named a"),
        (webhook.rule("<!here>", ""), "is not a name"),
        (bare(""), "alert a: it has nobody to tell"),
        (bare("webhook-file = '/dev/null/url'"), "cannot read /dev/null/url"),
        (with("").replace("http:", "ftp:"), "it is not a URL"),
        (with("").replace("name = 'a'\n", ""), "this alert has no name"),
        (with("").replace("[[alert]]", "[alert]"), "write [[alert]] before each rule"),
        ("alert = [1]".to_owned(), "write [[alert]] before each rule"),
    ] {
        let config = Config::new(&text);
        let refused = run(oklog().args(["ingeststore", "--check", "--config", &config.path]));
        assert_eq!(refused.status, Some(2), "{text}");
        assert!(refused.stderr.contains(expected), "{text}\n{}", refused.stderr);
        assert!(!refused.stderr.contains(Webhook::SECRET), "{}", refused.stderr);
    }
}

#[test]
fn the_rules_in_the_manual_are_valid() {
    let examples = include_str!("../../docs/alerts.md").split("```toml\n").skip(1);
    let text: String = examples.map(|rest| rest.split("```").next().unwrap()).collect();
    assert!(text.contains("[[alert]]"));
    let (webhook, host) = (Webhook::start(), Host::new());
    host.append("slack-webhook", &webhook.url);
    let config = Config::new(&text.replace("/etc/oklog/", host.path("").to_str().unwrap()));
    run(oklog().args(["ingeststore", "--check", "--config", &config.path])).success();
}

#[test]
fn a_reload_adds_changes_and_removes_rules_and_disturbs_no_other() {
    let [kept, changed, removed, added] = std::array::from_fn(|_| Webhook::start());
    let config = Config::new(
        &[kept.rule("kept", ""), changed.rule("changed", ""), removed.rule("removed", "")].concat(),
    );
    let server = config.serve();
    server.ingest("", "one\n");
    for name in ["kept", "changed", "removed"] {
        server.wait_for_matches(name, 1);
    }

    config.write(&kept.rule("kept", "window = 'soon'"));
    server.process.signal(Signal::HUP);
    server.process.wait_for_log("keeping the old settings");
    assert_eq!(server.alerts().len(), 3);

    let higher = changed.rule("changed", "threshold = 5");
    config.write(&[kept.rule("kept", ""), higher, added.rule("added", "")].concat());
    server.process.signal(Signal::HUP);
    assert_eq!(changed.wait_for::<2>()[1]["state"], "resolved");
    assert_eq!(sample_texts(&added.wait_for::<1>()[0]), ["one"]);
    server.ingest("", "two\n");
    assert!(server.wait_for_matches("kept", 2)["firing_since"].is_string());
    assert_eq!(kept.posts().len(), 1);
    let names: Vec<_> = server.alerts().iter().map(|alert| alert["name"].clone()).collect();
    assert_eq!(names, ["added", "changed", "kept"]);
    wait_until("the removed rule has ended", || server.metric("oklog_alerts_evaluated") == 3);
    assert!(!server.process.log().contains("only with a restart"));
}

#[test]
fn oklog_up_takes_rules_too() {
    let webhook = Webhook::start();
    let config = Config::new(&webhook.rule("errors", ""));
    let server = Server::with(&["up", "--config", &config.path]);
    server.ingest("", "one\n");
    assert_eq!(sample_texts(&webhook.wait_for::<1>()[0]), ["one"]);
}
