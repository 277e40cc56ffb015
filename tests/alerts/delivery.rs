//! Webhooks that fail, and servers that stop.

use rustix::process::Signal;

use super::*;

fn states(notifications: &[Value]) -> Vec<&str> {
    notifications.iter().map(|notification| notification["state"].as_str().unwrap()).collect()
}

#[test]
fn a_failing_webhook_is_retried_and_reported_and_then_gets_everything_in_order() {
    let (webhook, healthy) = (Webhook::start(), Webhook::start());
    let rules = webhook.rule("brief", "window = '1s'") + &healthy.rule("other", "window = '1s'");
    let server = Config::new(&rules).serve();
    webhook.answer("");
    server.ingest("", "one\n");
    wait_until("it has hung up", || !webhook.posts().is_empty());
    webhook.answer("503 Service Unavailable");
    healthy.wait_for::<2>();
    server.wait_for_alert("brief", |alert| {
        alert["undelivered"] == 2 && alert["problems"].to_string().contains("it answers 503")
    });
    let status = run(&mut server.command("status")).text();
    assert!(status.contains("alert brief: the webhook fails"), "{status}");

    webhook.answer("204 No Content");
    assert_eq!(server.wait_for_matches("brief", 0)["problems"], json!([]));
    assert_eq!(states(&webhook.accepted()), ["firing", "resolved"]);
    assert_eq!(webhook.posts()[0].body, webhook.accepted()[0]);
    assert!(server.metric("oklog_alerts_failed_deliveries_total") >= 2);
    assert!(!(status + &server.process.log()).contains(Webhook::SECRET));
}

#[test]
fn a_notification_that_is_refused_for_good_is_counted_and_holds_up_no_other() {
    let webhook = Webhook::start();
    let server = Config::new(&webhook.rule("nagging", "repeat = '1s'")).serve();
    webhook.answer("400 Bad Request");
    server.ingest("", "one\n");
    server.process.wait_for_log("a notification was dropped");
    webhook.answer("200 OK");
    let [next] = webhook.wait_for();
    assert_eq!(next["reminder"], true);
    let refused = webhook.posts().iter().filter(|post| !post.is_accepted).count();
    assert_eq!(server.metric("oklog_alerts_dropped_notifications_total"), refused as u64);
}

#[test]
fn a_webhook_that_asks_for_a_pause_gets_it() {
    let webhook = Webhook::start();
    let server = Config::new(&webhook.rule("eager", "")).serve();
    webhook.answer("429 Too Many Requests\r\nretry-after: 2");
    server.ingest("", "one\n");
    wait_until("it has tried again", || webhook.posts().len() >= 2);
    let posts = webhook.posts();
    assert!((posts[1].at - posts[0].at).as_secs() >= 2);
}

#[test]
fn a_password_in_the_url_is_sent_as_basic_authentication() {
    let webhook = Webhook::start();
    let server = Config::new(&webhook.rule("known", "").replace("//", "//user:pass@")).serve();
    server.ingest("", "one\n");
    webhook.wait_for::<1>();
    assert!(webhook.posts()[0].head.contains("authorization: Basic dXNlcjpwYXNz\r\n"));
}

#[test]
fn a_redirect_is_not_followed() {
    let (webhook, elsewhere) = (Webhook::start(), Webhook::start());
    let server = Config::new(&webhook.rule("moved", "")).serve();
    webhook.answer(&format!("307 Temporary Redirect\r\nlocation: {}", elsewhere.url));
    server.ingest("", "one\n");
    server.process.wait_for_log("it answers 307");
    assert!(elsewhere.posts().is_empty());
}

#[test]
fn a_restart_sends_what_was_waiting_and_repeats_nothing() {
    let webhook = Webhook::start();
    let config = Config::new(&webhook.rule("lasting", "window = '1h'"));
    let mut server = config.serve();
    webhook.answer("500 Internal Server Error");
    server.ingest("", "one\n");
    wait_until("the notification is on disk", || {
        let saved = std::fs::read(server.folder("store/ALERTS")).unwrap_or_default();
        String::from_utf8_lossy(&saved).contains("oklog query") && !webhook.posts().is_empty()
    });
    server.process.kill();
    webhook.answer("200 OK");
    server.restart();
    server.wait_for_matches("lasting", 1);

    server.process.signal(Signal::TERM);
    wait_until("it has stopped", || !server.process.is_running());
    server.restart();
    let alert = server.wait_for_matches("lasting", 1);
    assert_eq!(webhook.accepted(), [webhook.posts().remove(0).body]);
    assert_eq!(alert["firing_since"], webhook.accepted()[0]["since"]);
}

#[test]
fn a_damaged_state_file_costs_only_a_repeat() {
    let webhook = Webhook::start();
    let config = Config::new(&webhook.rule("lasting", "window = '1h'"));
    let mut server = config.serve();
    server.ingest("", "one\n");
    server.wait_for_matches("lasting", 1);
    wait_until("the state is on disk", || server.folder("store/ALERTS").exists());
    server.process.kill();
    flip_byte(&server.folder("store/ALERTS"), 20);
    server.restart();
    server.process.wait_for_log("may be announced again");
    assert_eq!(states(&webhook.wait_for::<2>()), ["firing", "firing"]);
}

/// The receiver is another server, which stores each notification as a line.
#[test]
fn a_webhook_file_that_turns_to_https_is_trusted_by_the_hosts_certificates() {
    let (authority, host) = (Authority::new(), Host::new());
    let (certificate, ca) = (authority.issue("hook.pem", &["localhost"]), authority.path("ca.crt"));
    let ports = ["--api", "--ingest.fast", "--ingest.durable", "--ingest.bulk", "--cluster"]
        .map(|flag| [flag, "127.0.0.1:0"]);
    let mut receiver = oklog();
    receiver.args(["ingeststore", "--tls.cert", &certificate, "--tls.key", &certificate]);
    let receiver = Running::start(
        receiver.args(ports.as_flattened()).arg("--data-dir").arg(host.path("data")),
    );
    let listening = receiver.wait_for_log("listening");
    let port = listening.split(' ').find_map(|word| word.strip_prefix("api=127.0.0.1:")).unwrap();
    let base = format!("https://localhost:{port}");

    let (plain, file) = (Webhook::start(), host.path("url"));
    host.append("url", &plain.url);
    let config = Config::new(&format!("[[alert]]\nname = 'safe'\nwebhook-file = {file:?}"));
    let server =
        Server::with(&[&format!("SSL_CERT_FILE={ca}"), "ingeststore", "--config", &config.path]);
    plain.answer("404 Not Found");
    server.ingest("", "one\n");
    server.process.wait_for_log("it answers 404");

    std::fs::write(&file, format!("{base}/v1/ingest\n")).unwrap();
    server.wait_for_matches("safe", 1);
    let stored = run(oklog().args(["query", "--store", &base, "--tls.ca", &ca])).success();
    assert_eq!(stored.json_lines(), [plain.posts().remove(0).body]);
}
