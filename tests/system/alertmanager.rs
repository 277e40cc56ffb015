//! Alerts, through the real Alertmanager to the receiver behind it.

use std::net::{SocketAddr, TcpListener};
use std::process::Command;

use rustix::process::Signal;
use serde_json::{Value, json};

use crate::support::*;

/// Starts Alertmanager with clustering off. Debian's build reads its templates from /usr/share, so
/// the unpacked package's folder is mounted there.
fn start_alertmanager(host: &Host, address: SocketAddr) -> Running {
    let script = r#"program=$(realpath "$(command -v prometheus-alertmanager)")
        mount --bind "${program%/bin/*}/share" /usr/share
        exec "$program" --config.file=alertmanager.yml --storage.path=data \
            --web.listen-address="$0" --cluster.listen-address="#;
    let mut command = Command::new("unshare");
    command.env_clear().envs(std::env::var_os("PATH").map(|path| ("PATH", path)));
    command.args(["--mount", "sh", "-ec", script, &address.to_string()]);
    Running::start(command.current_dir(host.path("")))
}

#[test]
#[ignore = "needs Alertmanager"]
fn alertmanager_merges_duplicates_and_passes_on_an_alert_and_its_recovery() {
    let (receiver, host) = (Webhook::start(), Host::new());
    let routing = json!({
        "route": {"receiver": "all", "group_wait": "0s", "group_interval": "1s"},
        "receivers": [{"name": "all", "webhook_configs": [{"url": receiver.url}]}],
    });
    host.append("alertmanager.yml", routing.to_string());
    // Two servers that cannot see each other, as in a partition.
    let config = Config::new("");
    let servers = [config.serve(), config.serve()];
    // A server's address is this test's alone, so the port stays free.
    let address = TcpListener::bind((servers[0].api.ip(), 0)).unwrap().local_addr().unwrap();
    let load = |threshold: u32| {
        config.write(&format!(
            "[[alert]]\nname = 'errors'\nquery = 'ERROR'\nthreshold = {threshold}\n\
             webhook = 'http://{address}'\nformat = 'alertmanager'\ntags = {{ severity = 'page' }}"
        ));
        servers.iter().for_each(|server| server.process.signal(Signal::HUP));
    };
    load(1);
    for server in &servers {
        server.ingest("", b"ERROR \"quoted\" \\ \x1b[2J\x00\xff {{ .Status }}\n");
        server.process.wait_for_log("the webhook fails, and is being retried");
    }

    let _alertmanager = start_alertmanager(&host, address);
    let active = || -> Vec<Value> {
        let answer = http().get(format!("http://{address}/api/v2/alerts")).send().unwrap();
        serde_json::from_str(&answer.text().unwrap()).unwrap()
    };
    servers.iter().for_each(|server| _ = server.wait_for_matches("errors", 1));
    assert_eq!(active().len(), 1);
    let [fired] = receiver.wait_for();
    let alert = &fired["alerts"][0];
    assert_eq!(alert["status"], "firing");
    assert_eq!(
        alert["labels"],
        json!({"alertname": "errors", "oklog_key": "oklog/errors", "severity": "page"})
    );
    let annotation = |name: &str| alert["annotations"][name].as_str().unwrap();
    assert!(annotation("description").ends_with(r#""quoted" \ \x1b[2J\x00\xff {{ .Status }}"#));
    assert!(annotation("command").ends_with("-q ERROR"), "{alert}");

    load(2);
    let [_, recovered] = receiver.wait_for();
    assert_eq!(recovered["alerts"][0]["status"], "resolved");
    assert_eq!(recovered["alerts"][0]["fingerprint"], alert["fingerprint"]);
    assert_eq!(active(), [] as [Value; 0]);
}
