//! SRV records from dnsmasq.

use std::net::UdpSocket;
use std::process::Command;

use crate::agent::discovery::Writer;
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
