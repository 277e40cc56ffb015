//! One node evaluates each rule, for the whole cluster.

use rustix::process::Signal;

use super::*;

fn evaluated(node: &Server) -> u64 {
    node.metric("oklog_alerts_evaluated")
}

/// Starts three nodes with one rule, named `errors`. The node that evaluates it comes first.
fn three_with(config: &Config) -> [Server; 3] {
    let mut nodes = cluster(["ingeststore"; 3], &["--config", &config.path]);
    eventually(|| {
        // The rule may still be moving to a node that joined late.
        let mut seen = Vec::new();
        for _ in 0..2 {
            wait_for_polls(&nodes);
            seen.push(nodes.each_ref().map(evaluated));
        }
        let is_settled = seen[0] == seen[1] && seen[0].iter().sum::<u64>() == 1;
        is_settled.then_some(()).ok_or_else(|| format!("{seen:?}"))
    });
    nodes.sort_by_key(|node| std::cmp::Reverse(evaluated(node)));
    nodes[0].wait_until_evaluating();
    nodes
}

/// Waits until the other nodes have polled each node for its rules twice.
fn wait_for_polls(nodes: &[Server]) {
    let asked = |node: &Server| -> usize {
        let text = node.request("GET", "/metrics").send().unwrap().text().unwrap();
        let lines = text.lines().filter(|line| line.contains("_count{"));
        let counts = lines.filter(|line| line.contains("/node/_alerts"));
        counts.map(|line| line.rsplit(' ').next().unwrap().parse::<usize>().unwrap()).sum()
    };
    let before: Vec<_> = nodes.iter().map(asked).collect();
    for (node, before) in nodes.iter().zip(before) {
        wait_until("a round has passed", || asked(node) >= before + 2 * (nodes.len() - 1));
    }
}

#[test]
fn rules_are_shared_out_and_each_counts_the_whole_cluster_and_fires_once() {
    let webhook = Webhook::start();
    let names: Vec<_> = (0..30).map(|number| format!("rule-{number}")).collect();
    let rules: String = names.iter().map(|name| webhook.rule(name, "threshold = 4")).collect();
    let config = Config::new(&rules);
    let nodes = cluster(["ingeststore", "ingest", "store"], &["--config", &config.path]);
    wait_until("each node has a share", || {
        let shares = nodes.each_ref().map(evaluated);
        !shares.contains(&0) && shares.iter().sum::<u64>() == 30
    });
    for ingester in &nodes[..2] {
        ingester.ingest("mode=bulk", "one\ntwo\n");
    }
    names.iter().for_each(|name| _ = nodes[2].wait_for_matches(name, 4));
    let posts = webhook.accepted();
    assert!(posts.len() == 30 && posts.iter().all(|post| post["matches"] == 4), "{posts:#?}");
}

#[test]
fn when_its_node_dies_another_goes_on_with_the_count_and_the_key() {
    let webhook = Webhook::start();
    let config = Config::new(&webhook.rule("errors", "threshold = 3\nwindow = '1h'"));
    let [mut first, second, third] = three_with(&config);
    first.ingest("mode=bulk", "one\ntwo\n");
    first.wait_for_matches("errors", 2);
    first.process.kill();
    second.ingest("", "three\n");
    let [fired] = webhook.wait_for();
    assert_eq!((&fired["key"], &fired["matches"]), (&"oklog/errors".into(), &3.into()));
    assert_eq!(evaluated(&second) + evaluated(&third), 1);
    let problems = second.wait_for_matches("errors", 3)["problems"].to_string();
    assert!(problems.contains("its count may be too low: ingester "), "{problems}");

    first.restart();
    wait_until("the rule is back", || evaluated(&first) == 1);
    assert_eq!(first.wait_for_matches("errors", 3)["firing_since"], fired["since"]);
    assert_eq!(webhook.posts().len(), 1);
}

#[test]
fn what_a_dead_node_could_not_deliver_is_delivered_by_the_next() {
    let webhook = Webhook::start();
    let config = Config::new(&webhook.rule("errors", "window = '1s'"));
    let mut nodes = three_with(&config);
    webhook.answer("503 Service Unavailable");
    nodes[1].ingest("", "one\n");
    nodes[0].wait_for_alert("errors", |alert| alert["undelivered"] == 2);
    wait_for_polls(&nodes);
    nodes[0].process.kill();
    webhook.answer("200 OK");
    let [fired, recovered] = webhook.wait_for();
    assert_eq!(fired, webhook.posts()[0].body);
    assert_eq!(recovered["state"], "resolved");
}

#[test]
fn a_node_that_was_cut_off_repeats_an_alert_under_the_same_key_and_one_evaluator_remains() {
    let webhook = Webhook::start();
    let config = Config::new(&webhook.rule("errors", "window = '1h'"));
    let nodes = three_with(&config);
    nodes[0].process.pause();
    nodes[1].ingest("", "one\n");
    webhook.wait_for::<1>();
    nodes[0].process.signal(Signal::CONT);
    let [fired, repeated] = webhook.wait_for();
    assert_eq!([&fired["key"], &repeated["key"]], ["oklog/errors"; 2]);
    assert_eq!([&fired["state"], &repeated["state"]], ["firing"; 2]);
    wait_until("one node evaluates", || nodes.each_ref().map(evaluated) == [1, 0, 0]);
}

#[test]
fn a_rule_that_only_some_nodes_have_is_evaluated_and_a_difference_is_reported() {
    let webhook = Webhook::start();
    let configs = [webhook.rule("errors", ""), String::new()].map(|text| Config::new(&text));
    let first = node("ingeststore", None, &["--config", &configs[0].path]);
    let second = node("ingeststore", Some(&first), &["--config", &configs[1].path]);
    [&first, &second].into_iter().for_each(|node| wait_until_whole(node, 2));
    second.ingest("", "one\n");
    assert!(second.wait_for_matches("errors", 1)["firing_since"].is_string());

    configs[1].write(&webhook.rule("errors", "threshold = 2"));
    second.process.signal(Signal::HUP);
    wait_for_status(&first, |status| {
        status["problems"].to_string().contains("alert errors: the nodes define it differently")
    });
}

#[test]
fn a_gap_in_the_live_records_is_reported_and_mended_by_counting_anew() {
    let webhook = Webhook::start();
    let config = Config::new(&webhook.rule("errors", "threshold = 3\nwindow = '1h'"));
    let first = node("ingeststore", None, &["--config", &config.path]);
    let mut second = node("ingeststore", Some(&first), &[]);
    [&first, &second].into_iter().for_each(|node| wait_until_whole(node, 2));
    first.wait_until_evaluating();
    second.ingest("", "one\n");
    first.wait_for_matches("errors", 1);

    // The first restart breaks the connection, and the second empties the ring.
    first.process.pause();
    second.restart();
    second.ingest("", "two\n");
    second.restart();
    first.process.signal(Signal::CONT);
    first.process.wait_for_log("its count may be too low");
    first.wait_for_alert("errors", |alert| {
        alert["matches"] == 2 && alert["problems"] == serde_json::json!([])
    });
    second.ingest("", "three\n");
    assert_eq!(webhook.wait_for::<1>()[0]["matches"], 3);
}
