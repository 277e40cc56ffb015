//! The metrics, the alert rules and the dashboard, judged by Prometheus's own tool.

use std::collections::BTreeSet;
use std::net::{SocketAddr, TcpListener};
use std::process::Command;

use super::sh;
use crate::support::*;

const ALERTS: &str = include_str!("../../packaging/monitoring/alerts.yml");
const DASHBOARD: &str = include_str!("../../packaging/monitoring/dashboard.json");

/// Returns the metrics that a server and an agent serve after some work.
fn served_metrics() -> [String; 2] {
    let (server, host) = (Server::start(), Host::new());
    // The server's address is this test's alone, so the port stays free.
    let api = TcpListener::bind((server.api.ip(), 0)).unwrap().local_addr().unwrap();
    host.append("app.log", "hello\n");
    let _agent = host.follow(server.fast, &["--file", "app.log", "--api", &api.to_string()]);
    server.wait_for_lines(&["hello"]);
    let get = |at: SocketAddr| http().get(format!("http://{at}/metrics")).send()?.text();
    [server.api, api].map(|at| eventually(|| get(at).map_err(|error| error.to_string())))
}

fn metric_names(text: &str) -> BTreeSet<&str> {
    let words = text.split(|c: char| !c.is_ascii_alphanumeric() && c != '_');
    words.filter(|word| word.starts_with("oklog_")).collect()
}

#[test]
fn every_metric_in_the_alerts_and_the_dashboard_is_served() {
    let served = served_metrics().concat();
    let samples: Vec<_> = served.lines().filter(|line| !line.starts_with('#')).collect();
    let samples = samples.join("\n");
    for named in [ALERTS, DASHBOARD].map(metric_names) {
        assert!(named.len() > 10);
        assert_eq!(&named - &metric_names(&samples), BTreeSet::new());
    }
}

#[test]
#[ignore = "needs promtool"]
fn promtool_accepts_the_metrics() {
    for metrics in served_metrics() {
        run_with_input(Command::new("promtool").args(["check", "metrics"]), metrics).success();
    }
}

#[test]
#[ignore = "needs promtool"]
fn promtool_accepts_the_rules_and_they_fire_only_when_they_should() {
    sh(
        "cd packaging/monitoring; promtool check rules alerts.yml; promtool test rules alerts.test.yml",
    );
    let cases = include_str!("../../packaging/monitoring/alerts.test.yml");
    for alert in ALERTS.lines().filter_map(|line| line.trim().strip_prefix("- alert: ")) {
        assert!(cases.contains(&format!("\"{alert}\"")), "alerts.test.yml lacks {alert}");
    }
}

#[test]
#[ignore = "needs promtool"]
fn promtool_accepts_every_query_of_the_dashboard() {
    let dashboard: serde_json::Value = serde_json::from_str(DASHBOARD).unwrap();
    let panels = dashboard["panels"].as_array().unwrap().iter();
    let targets = panels.filter_map(|panel| panel["targets"].as_array()).flatten();
    let as_rule = |(index, target): (usize, &serde_json::Value)| {
        let query = target["expr"].as_str().unwrap().replace("$__rate_interval", "1m");
        serde_json::json!({"record": format!("query_{index}"), "expr": query})
    };
    let rules: Vec<_> = targets.enumerate().map(as_rule).collect();
    assert!(rules.len() > 20);
    let host = Host::new();
    host.append(
        "rules.yml",
        serde_json::json!({"groups": [{"name": "all", "rules": rules}]}).to_string(),
    );
    run(Command::new("promtool").args(["check", "rules"]).arg(host.path("rules.yml"))).success();
}
