//! The README's cluster, on hosts that are network namespaces with no way out.

use std::process::Command;

use tempfile::TempDir;

use super::sh;
use crate::support::*;

const HOSTS: [u8; 3] = [1, 2, 3];
/// The host with the bridge and the name server.
const SWITCH: u8 = 9;

struct Network {
    folder: TempDir,
}

fn namespace(host: u8) -> String {
    format!("oklog-test-{}-{host}", std::process::id())
}

impl Network {
    fn new() -> Self {
        let network = Self { folder: TempDir::new().unwrap() };
        append(
            &network.folder.path().join("resolv.conf"),
            format!("nameserver 10.77.0.{SWITCH}\n"),
        );
        let switch = namespace(SWITCH);
        sh(&format!(
            "ip netns add {switch}
             ip -n {switch} link add name br0 up type bridge
             ip -n {switch} address add 10.77.0.{SWITCH}/24 dev br0"
        ));
        for host in HOSTS {
            let own = namespace(host);
            sh(&format!(
                "ip netns add {own}
                 ip -n {switch} link add name port{host} type veth peer name eth0 netns {own}
                 ip -n {switch} link set dev port{host} master br0 up
                 ip -n {own} address add 10.77.0.{host}/24 dev eth0
                 ip -n {own} link set dev eth0 up
                 ip -n {own} link set dev lo up"
            ));
        }
        network
    }

    /// Returns a command that runs on `host`, in the host's own folder, with the switch as its name
    /// server.
    fn on(&self, host: u8, program: &str, args: &str) -> Command {
        let script = format!(
            r#"mount --bind resolv.conf /etc/resolv.conf; mkdir -p {host}; cd {host}; exec "$@""#
        );
        let mut command = Command::new("ip");
        command.args(["netns", "exec", &namespace(host), "sh", "-ec", &script, "sh", program]);
        command.args(args.split(' ')).current_dir(&self.folder).stdin(std::process::Stdio::null());
        command
    }

    fn oklog(&self, host: u8, args: &str) -> Command {
        self.on(host, env!("CARGO_BIN_EXE_oklog"), args)
    }

    fn wait_for_status(&self, host: u8, state: &str, nodes: usize) {
        eventually(|| {
            let status = run(&mut self.oklog(host, "status")).text();
            (status.matches(&format!("ingeststore  {state} ")).count() == nodes)
                .then_some(())
                .ok_or(status)
        });
    }
}

impl Drop for Network {
    fn drop(&mut self) {
        for host in HOSTS.into_iter().chain([SWITCH]) {
            run(Command::new("ip").args(["netns", "delete", &namespace(host)]));
        }
    }
}

#[test]
#[ignore = "needs root, iproute2 and dnsmasq"]
fn three_hosts_form_a_cluster_by_name_or_srv_and_merge_again_after_a_partition() {
    let network = Network::new();
    let records = HOSTS
        .map(|host| format!("--host-record=log{host},log{host}.test,10.77.0.{host}"))
        .join(" ");
    let options = format!(
        "--no-daemon --conf-file=/dev/null --no-resolv --no-hosts --local=/#/ {records} --srv-host=_oklog._udp.test,log1.test,7659"
    );
    let name_server = Running::start(&mut network.on(SWITCH, "dnsmasq", &options));
    name_server.wait_for_log("started");
    let _nodes = HOSTS.map(|host| {
        let peer = if host == 3 { "srv://_oklog._udp.test" } else { "log1,log2" };
        Running::start(
            &mut network.oklog(host, &format!("ingeststore --allow-anonymous --peer {peer}")),
        )
    });
    HOSTS.into_iter().for_each(|host| network.wait_for_status(host, "up", 3));
    assert!(run(&mut network.oklog(1, "status")).text().contains("10.77.0.3:7650"));

    let lines = numbered(0..200);
    let send = |host, port: u16, lines: &[String]| {
        run_with_input(
            &mut network.oklog(host, &format!("forward localhost:{port}")),
            text_of(lines),
        )
        .success()
    };
    send(1, 7653, &lines[..100]);
    sh(&format!("ip -n {} link set dev port3 nomaster", namespace(SWITCH)));
    network.wait_for_status(3, "down", 2);
    network.wait_for_status(1, "down", 1);
    send(3, 7651, &lines[100..]);
    let answer = run(&mut network.oklog(1, "query --all"));
    assert_eq!(answer.status, Some(3));
    compare(&answer.lines(), &lines[..100]).unwrap();

    sh(&format!("ip -n {} link set dev port3 master br0", namespace(SWITCH)));
    for host in HOSTS {
        eventually(|| {
            let answer = run(&mut network.oklog(host, "query --all"));
            compare(&answer.lines(), &lines)?;
            (answer.status == Some(0)).then_some(()).ok_or(answer.stderr)
        });
    }
}
