//! Real clients, configured as `docs/integrations.md` has them.

use std::process::Command;

use super::sh;
use crate::shippers::described;
use crate::support::{Authority, Host, Running, Server, compare, eventually, run};

/// Returns the code in a section of the manual, with its addresses replaced.
fn snippet(heading: &str, changes: &[(&str, String)]) -> String {
    let section = include_str!("../../docs/integrations.md")
        .split_once(&format!("## {heading}\n"))
        .unwrap()
        .1;
    let code = section.split("```").nth(1).unwrap().split_once('\n').unwrap().1;
    changes.iter().fold(code.to_owned(), |code, (from, to)| code.replace(from, to))
}

#[track_caller]
fn wait_for_record(server: &Server, parts: &[&str]) {
    eventually(|| {
        let records = described(server);
        records
            .iter()
            .any(|record| parts.iter().all(|part| record.contains(part)))
            .then_some(())
            .ok_or(format!("{parts:?} in {records:#?}"))
    });
}

#[test]
#[ignore = "needs logger and curl"]
fn logger_and_curl() {
    let server = Server::with(&[
        "ingeststore",
        "--syslog.tcp",
        "127.0.0.1:0",
        "--syslog.udp",
        "127.0.0.1:0",
    ]);
    let [tcp, udp] = ["syslog_tcp", "syslog_udp"].map(|name| server.port(name).port());
    sh(&snippet("logger", &[("logs.example.com", "127.0.0.1".into()), ("5514", tcp.to_string())]));
    wait_for_record(&server, &["syslog app=backup", r#""disk is full""#, "severity=err"]);
    for options in
        [format!("-T -P {tcp} --rfc3164"), format!("-d -P {udp} --rfc3164"), format!("-d -P {udp}")]
    {
        sh(&format!("logger -n 127.0.0.1 -t try {options} -- 'sent {options}'"));
        wait_for_record(&server, &["syslog app=try", &format!(r#""sent {options}""#)]);
    }
    let host = Host::new();
    host.append("app.log", "by curl\n");
    sh(&format!(
        "cd {}; export no_proxy='*'\n{}",
        host.path("").display(),
        snippet("curl", &[("logs.example.com:7650", server.api.to_string())])
    ));
    wait_for_record(&server, &["prod/app", "by curl"]);
    wait_for_record(&server, &["deploy job=deploy", "released"]);
}

#[test]
#[ignore = "needs rsyslog"]
fn rsyslog_over_tcp_and_tls() {
    for (heading, flag) in [("rsyslog", "tcp"), ("rsyslog over TLS", "tls")] {
        let (authority, host) = (Authority::new(), Host::new());
        let certificate = authority.issue("node.pem", &["localhost"]);
        let server = Server::with(&[
            "ingeststore",
            "--tls.cert",
            &certificate,
            &format!("--syslog.{flag}"),
            "127.0.0.1:0",
        ]);
        let port = server.port(&format!("syslog_{flag}")).port().to_string();
        let changes = [
            (r#"target="logs.example.com""#, r#"target="127.0.0.1""#.to_owned()),
            ("logs.example.com", "localhost".into()),
            ("5514", port.clone()),
            ("6514", port),
            ("/etc/oklog/ca.crt", authority.path("ca.crt")),
        ];
        let (folder, socket) = (host.path(""), host.path("log"));
        let input = format!(
            "global(workDirectory={folder:?})\nmodule(load=\"imuxsock\" SysSock.Name={socket:?})\n"
        );
        host.append("rsyslog.conf", input + &snippet(heading, &changes));
        let _rsyslog = Running::start(
            Command::new("rsyslogd").args(["-n", "-iNONE", "-f"]).arg(host.path("rsyslog.conf")),
        );
        crate::support::wait_until("rsyslog listens", || socket.exists());
        sh(&format!("seq 500 | logger -u {socket:?} -t counter"));
        authority.issue("node.pem", &["localhost", &server.api.ip().to_string()]);
        let search = ["--label", "app=counter", "--tls.ca", &authority.path("ca.crt")];
        let expected: Vec<_> = (1..=500).map(|number| number.to_string()).collect();
        eventually(|| {
            let found = run(server.command("query").args(search)).lines();
            compare(&found.iter().map(|line| line.trim().to_owned()).collect::<Vec<_>>(), &expected)
        });
    }
}

#[test]
#[ignore = "needs the OpenTelemetry SDK and a Loki handler, for Python"]
fn the_opentelemetry_sdk_and_a_loki_handler() {
    let server = Server::start();
    for heading in ["OpenTelemetry SDK", "A Loki logging handler"] {
        let script = snippet(heading, &[("logs.example.com:7650", server.api.to_string())]);
        let finished =
            run(Command::new("python3").args(["-c", &script]).env("no_proxy", "*")).success();
        assert!(!finished.stderr.contains("Error"), "{}", finished.stderr);
    }
    wait_for_record(
        &server,
        &["shop service=shop", r#""payment failed""#, "order=42", "severity=ERROR", "trace_id="],
    );
    wait_for_record(&server, &["billing app=billing", "severity=warning", r#""card declined""#]);
}
