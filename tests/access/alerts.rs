//! Which tokens may see which alert rules.

use super::*;

#[test]
fn a_limited_token_sees_only_the_rules_that_stay_within_its_streams() {
    let webhook = Webhook::start();
    let rules = [
        ("own-glob", "stream = 'team/*'"),
        ("own-stream", "stream = 'team/a'"),
        ("hidden-all", ""),
        ("hidden-other", "stream = 'other/a'"),
        ("hidden-mixed", "stream = ['team/a', 'other/a']"),
        ("hidden-wider", "stream = 'team*'"),
    ];
    let config = Config::new(&rules.map(|(name, keys)| webhook.rule(name, keys)).concat());
    let server = guarded(&["--config", &config.path]);
    webhook.answer("503 Service Unavailable");
    for stream in ["team/a", "other/a"] {
        assert_eq!(post_as(&server, INGEST, stream, "private line\n").0, 200);
    }
    let status = |token| answer(server.request("GET", "/v1/status").bearer_auth(token)).1;
    wait_until("every rule fires", || {
        rules.iter().all(|(name, _)| status(READ).contains(&format!("alert {name}: the webhook")))
    });

    let listed = run_as(&server, TEAM, &["alerts", "-o", "json"]).success().json_lines();
    let names: Vec<_> = listed.iter().map(|alert| &alert["name"]).collect();
    assert_eq!(names, ["own-glob", "own-stream"]);
    assert!(!status(TEAM).contains("hidden") && !status(TEAM).contains("other/a"));
    assert!(!status(ADMIN).contains("private") && !status(ADMIN).contains(Webhook::SECRET));

    let trial = run_as(&server, TEAM, &["alerts", "try", "hidden-all", "--rules", &config.path]);
    assert!(trial.stderr.trim_end().ends_with("matches: 1"), "{}", trial.stderr);
}
