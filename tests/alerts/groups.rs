//! Rules with a condition on fields, and rules that test each group.

use super::*;

#[test]
fn a_rule_counts_only_the_records_that_meet_its_condition() {
    let webhook = Webhook::start();
    let server =
        Config::new(&webhook.rule("failures", "where = 'status>=500'\nthreshold = 2")).serve();
    server.ingest("", "status=200 id=500\nstatus=502\nstatus=404\nstatus=503\n");
    let [fired] = webhook.wait_for();
    assert_eq!(paste(&server, &fired["command"]), ["status=502", "status=503"]);
    assert_eq!(sample_texts(&fired), ["status=502", "status=503"]);
}

const SLOW: &str = "by = 'service'\ncalc = 'p99(took)'\nabove = '1.5s'\nthreshold = 2\n";

#[test]
fn a_percentile_fires_for_its_group_tells_of_a_further_group_and_recovers() {
    let webhook = Webhook::start();
    let server = Config::new(&webhook.rule("slow", &format!("{SLOW}window = '3s'"))).serve();
    let send_until = |posts: usize, lines: &str| {
        wait_until("the webhook is told", || {
            server
                .ingest("", lines.repeat(2) + "service=search took=20ms\nservice=search took=1s\n");
            webhook.accepted().len() >= posts
        });
    };
    send_until(1, "service=cart took=2s\n");
    send_until(2, "service=cart took=2s\nservice=<!here> took=1700ms\n");
    send_until(3, "");
    let [fired, further, recovered] = webhook.wait_for();
    assert_eq!(
        fired["summary"],
        "slow is firing: p99(took) above 1.5s over 2 or more by service in 3s"
    );
    assert_eq!(fired["groups"].as_array().unwrap().len(), 1);
    assert_eq!(
        (&fired["groups"][0]["by"], &fired["groups"][0]["calc"]),
        (&json!({"service": "cart"}), &json!({"p99(took)": 2}))
    );
    assert!(paste(&server, &fired["command"])[1].starts_with("cart "));
    assert_eq!(
        (&further["state"], &further["groups"][0]["by"]["service"]),
        (&json!("firing"), &json!("<!here>"))
    );
    assert_eq!((&recovered["state"], &recovered["groups"]), (&json!("resolved"), &json!([])));
}

#[test]
fn such_a_rule_can_be_tried_on_stored_records_and_its_mistakes_are_named() {
    let (server, host) = (Server::start(), Host::new());
    server.ingest("", "service=cart took=2s\nservice=cart took=3s\nservice=mail took=9s\n");
    let try_rule = |keys: &str| {
        std::fs::write(host.path("rules.toml"), format!("[[alert]]\nname = 'slow'\n{keys}"))
            .unwrap();
        run(server
            .command("alerts")
            .args(["try", "-o", "json", "--rules"])
            .arg(host.path("rules.toml")))
    };
    assert_eq!(try_rule(SLOW).success().json_lines()[0]["peak_matches"], 2);
    assert_eq!(try_rule("calc = 'avg(took)'\nbelow = 1").success().text(), "");
    for (keys, problem) in [
        ("calc = 'p99(took)'", "needs either above or below"),
        ("above = 1", "need a calc"),
        ("calc = 'p99(took)'\nabove = 'slow'", "not a number"),
        ("by = 'service'\nsilence = '1m'", "silence excludes"),
        ("where = 'a='", "at character 3"),
    ] {
        let refused = try_rule(keys);
        assert!(
            refused.status == Some(2) && refused.stderr.contains(problem),
            "{}",
            refused.stderr
        );
    }
}
