//! Finding ingesters by DNS, as they die and join.

use std::collections::BTreeMap;

use super::dns_server::{DnsServer, Service};
use crate::support::*;

fn service(server: &Server, priority: u16, weight: u16) -> Service {
    Service { socket: server.fast, priority, weight }
}

fn start_agent(host: &Host, dns: &DnsServer, ingester: &str) -> Running {
    let dns = dns.address.to_string();
    Running::start(&mut host.command(&[
        ingester,
        "--dns-server",
        &dns,
        "--file",
        "app.log",
        "--linger",
        "1ms",
    ]))
}

/// Writes numbered lines to `app.log`.
pub(crate) struct Writer<'a> {
    pub host: &'a Host,
    pub written: u32,
}

impl Writer<'_> {
    /// Writes until `server` has more records than it had.
    #[track_caller]
    pub(crate) fn write_until_more_at(&mut self, server: &Server) {
        let before = server.count();
        wait_until("the server gets a batch", || {
            self.host.append_lines("app.log", &numbered(self.written..self.written + 10));
            self.written += 10;
            server.count() > before
        });
    }

    /// Waits until the servers together hold each line once, in order.
    #[track_caller]
    pub(crate) fn check(&self, servers: &[&Server]) {
        eventually(|| {
            let records = servers.iter().flat_map(|server| server.records());
            let by_id: BTreeMap<_, _> = records
                .map(|r| (r["id"].to_string(), r["text"].as_str().unwrap().to_owned()))
                .collect();
            compare(&by_id.into_values().collect::<Vec<_>>(), &numbered(0..self.written))
        });
    }
}

#[test]
fn srv_targets_fail_over_by_priority_join_without_a_restart_and_outlive_dns() {
    let (mut first, backup, joiner) = (Server::start(), Server::start(), Server::start());
    let (host, dns) = (Host::new(), DnsServer::start());
    let agent = start_agent(&host, &dns, "srv://_oklog._tcp.test");
    agent.wait_for_log("cannot resolve srv://_oklog._tcp.test");
    let mut writer = Writer { host: &host, written: 0 };

    dns.set(Some(&[service(&first, 1, 1), service(&backup, 2, 100)]));
    (0..5).for_each(|_| writer.write_until_more_at(&first));
    assert_eq!(backup.count(), 0);
    first.process.kill();
    writer.write_until_more_at(&backup);
    first.restart();
    writer.write_until_more_at(&first);

    dns.set(Some(&[service(&first, 1, 1), service(&joiner, 1, 1)]));
    writer.write_until_more_at(&joiner);
    dns.set(None);
    agent.wait_for_log("its last known addresses stay in use");
    writer.write_until_more_at(&first);
    writer.write_until_more_at(&joiner);
    writer.check(&[&first, &backup, &joiner]);
}

#[test]
fn batches_fan_out_by_weight() {
    let (heavy, light, host, dns) =
        (Server::start(), Server::start(), Host::new(), DnsServer::start());
    dns.set(Some(&[service(&heavy, 0, 80), service(&light, 0, 20)]));
    let _agent = start_agent(&host, &dns, "srv://_oklog._tcp.test");
    host.wait_for_status(|status| {
        status["targets"][0]["is_healthy"] == true && status["targets"][1]["is_healthy"] == true
    });
    let received = |server: &Server| server.metric("oklog_ingest_writer_records_written_total");
    for written in 1..=150 {
        host.append("app.log", "line\n");
        wait_until("the line arrives", || received(&heavy) + received(&light) == written);
    }
    // The bounds are so wide that chance exceeds them only once in a billion runs.
    assert!((3..=65).contains(&received(&light)), "{} of 150", received(&light));
}

#[test]
fn a_name_stands_for_all_its_addresses() {
    let (server, host, dns) = (Server::start(), Host::new(), DnsServer::start());
    let nobody = Service { socket: ([127, 0, 0, 3], 0).into(), priority: 0, weight: 0 };
    dns.set(Some(&[nobody, service(&server, 0, 0)]));
    host.append("app.log", "one\n");
    let _agent = start_agent(&host, &dns, &format!("tcp+dns://all.test:{}", server.fast.port()));
    server.wait_for_lines(&["one"]);
    host.wait_for_status(|status| status["targets"].as_array().unwrap().len() == 2);
}

#[test]
fn a_name_may_have_an_underscore() {
    let (server, host, dns) = (Server::start(), Host::new(), DnsServer::start());
    dns.set(Some(&[service(&server, 0, 0)]));
    host.append("app.log", "one\n");
    let _agent = start_agent(&host, &dns, &format!("log_server.test:{}", server.fast.port()));
    server.wait_for_lines(&["one"]);
}

#[test]
fn an_srv_target_of_a_dot_stops_the_sending_until_there_are_targets_again() {
    let (server, host, dns) = (Server::start(), Host::new(), DnsServer::start());
    dns.set(Some(&[service(&server, 0, 0)]));
    host.append("app.log", "one\n");
    let agent = start_agent(&host, &dns, "srv://_oklog._tcp.test");
    server.wait_for_lines(&["one"]);

    dns.set(Some(&[Service { socket: ([0, 0, 0, 0], 0).into(), priority: 0, weight: 0 }]));
    agent.wait_for_log("there is no service");
    dns.set(None);
    agent.wait_for_log("cannot resolve");
    host.append("app.log", "two\n");
    host.wait_for_status(|status| {
        status["files"][0]["position"] == 8 && status["targets"].as_array().unwrap().is_empty()
    });
    assert_eq!(server.lines(), ["one"]);

    dns.set(Some(&[service(&server, 0, 0)]));
    server.wait_for_lines(&["one", "two"]);
    host.wait_for_status(|status| status["problems"].as_array().unwrap().is_empty());
}
