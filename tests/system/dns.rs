//! SRV records from dnsmasq, and names that the host's own settings resolve.

use std::net::UdpSocket;
use std::process::Command;

use crate::agent::discovery::Writer;
use crate::agent::dns_server::{DnsServer, Service};
use crate::support::*;

fn start_dnsmasq(address: std::net::SocketAddr, servers: &[&Server]) -> Running {
    let mut command = Command::new("dnsmasq");
    command.args([
        "--no-daemon",
        "--conf-file=/dev/null",
        "--no-resolv",
        "--no-hosts",
        "--bind-interfaces",
    ]);
    command.args([
        "--local=/test/",
        "--local-ttl=1",
        &format!("--listen-address={}", address.ip()),
        &format!("--port={}", address.port()),
    ]);
    for (number, server) in servers.iter().enumerate() {
        command.arg(format!("--host-record=node{number}.test,{}", server.fast.ip()));
        command.arg(format!(
            "--srv-host=_oklog._tcp.test,node{number}.test,{},1,10",
            server.fast.port()
        ));
    }
    Running::start(&mut command)
}

#[test]
#[ignore = "needs dnsmasq"]
fn targets_die_and_join_behind_a_real_name_server() {
    let (mut first, second, third, host) =
        (Server::start(), Server::start(), Server::start(), Host::new());
    let address = UdpSocket::bind((second.api.ip(), 0)).unwrap().local_addr().unwrap();
    let mut dnsmasq = start_dnsmasq(address, &[&first, &second]);
    let args =
        ["srv://_oklog._tcp.test", "--dns-server", &address.to_string(), "--file", "app.log"];
    let agent = Running::start(&mut host.command(&args));
    let mut writer = Writer { host: &host, written: 0 };
    writer.write_until_more_at(&first);
    first.process.kill();
    (0..5).for_each(|_| writer.write_until_more_at(&second));

    dnsmasq.kill();
    agent.wait_for_log("its last known addresses stay in use");
    writer.write_until_more_at(&second);
    let _dnsmasq = start_dnsmasq(address, &[&second, &third]);
    writer.write_until_more_at(&third);
    first.restart();
    writer.check(&[&first, &second, &third]);
}

/// An agent that ships `app.log`, and sees the host's `etc` folder as `/etc`.
fn agent_with_own_etc(host: &Host, ingester: &str) -> Command {
    let mut command = clean("unshare");
    command.args(["--mount", "sh", "-ec", r#"mount --bind etc /etc; exec "$@""#, "sh"]);
    command.args([env!("CARGO_BIN_EXE_oklog-agent"), "--state-dir", "state", "--file", "app.log"]);
    command.arg(ingester).current_dir(host.path(""));
    command
}

#[test]
#[ignore = "needs root"]
fn a_name_in_etc_hosts_needs_no_name_server() {
    for resolv_conf in [None, Some(""), Some("options ndots:0\n")] {
        let (server, host) = (Server::start(), Host::new());
        host.append("etc/nsswitch.conf", "hosts: files\n");
        host.append("etc/hosts", format!("{} logs log_server\n", server.fast.ip()).repeat(2));
        resolv_conf.into_iter().for_each(|text| host.append("etc/resolv.conf", text));
        for name in ["logs", "log_server"] {
            host.append_lines("app.log", &[name]);
            let mut agent = agent_with_own_etc(&host, &format!("{name}:{}", server.fast.port()));
            assert_eq!(run(agent.arg("--once")).success().agent_log(), "");
        }
        server.wait_for_lines(&["logs", "log_server"]);
    }
}

#[test]
#[ignore = "needs root"]
fn a_short_name_is_found_in_a_search_domain_and_followed_when_it_moves() {
    let (first, second, host) = (Server::start(), Server::start(), Host::new());
    let dns = DnsServer::at((first.api.ip(), 53).into());
    let point_at =
        |server: &Server| dns.set(Some(&[Service { socket: server.fast, priority: 0, weight: 0 }]));
    point_at(&first);
    host.append("etc/nsswitch.conf", "hosts: files dns\n");
    host.append("etc/resolv.conf", format!("nameserver {}\nsearch test\n", dns.address.ip()));
    host.append("app.log", "one\n");
    let ingester = format!("log_server:{}", first.fast.port());
    let _agent = Running::start(&mut agent_with_own_etc(&host, &ingester));
    first.wait_for_lines(&["one"]);
    point_at(&second);
    let moved = format!("{ingester} ({})", second.fast.ip());
    host.wait_for_status(|status| status["targets"][0]["address"] == *moved);
}
