//! The syslog ports.

use std::net::UdpSocket;

use super::described;
use crate::support::{Server, compare, eventually, oklog, run};

#[test]
fn a_newline_inside_a_message_and_a_bad_frame_touch_no_other() {
    let server = Server::with(&[
        "ingeststore",
        "--syslog.tcp",
        "127.0.0.1:0",
        "--syslog.udp",
        "127.0.0.1:0",
    ]);
    let counted = "<11>1 2026-01-15T10:00:00Z web shop 7 - [a k=\"v\"] two\nlines";
    let stream = format!(
        "{} {counted}12 apples\n<30>Jan  2 03:04:05 db cron[9]: ran\r\n99 <14>cut short",
        counted.len()
    );
    Server::send_lines(server.port("syslog_tcp"), stream.as_bytes());
    UdpSocket::bind("127.0.0.1:0")
        .unwrap()
        .send_to(b"<14>job: one\ndatagram\n", server.port("syslog_udp"))
        .unwrap();
    let expected = [
        r#"syslog app=shop host=web "two\nlines" a.k=v facility=user pid=7 severity=err"#,
        r#"syslog host=127.0.0.1 "12 apples""#,
        r#"syslog app=cron host=db "ran" facility=daemon pid=9 severity=info timestamp=Jan  2 03:04:05"#,
        r#"syslog host=127.0.0.1 "cut short" facility=user severity=info"#,
        r#"syslog app=job host=127.0.0.1 "one\ndatagram" facility=user severity=info"#,
    ];
    eventually(|| compare(&described(&server), &expected));
    assert_eq!(server.records()[0]["time"], "2026-01-15T10:00:00.000Z");
}

#[test]
fn a_port_that_would_be_open_to_strangers_or_of_no_use_is_refused() {
    let cases = [
        ("--syslog.udp 192.0.2.1", "", "--allow-anonymous"),
        ("--syslog.tls localhost", "", "--tls.cert"),
        ("--syslog.tcp localhost", "some-token-0123456789 ingest", "anonymous ingest syslog"),
    ];
    for (flags, tokens, advice) in cases {
        let refusal = run(oklog()
            .args(["ingeststore", "--check"])
            .args(flags.split(' '))
            .env("OKLOG_TOKENS", tokens));
        assert!(refusal.status == Some(2) && refusal.stderr.contains(advice), "{}", refusal.stderr);
    }
    assert!(!Server::start().process.log().contains("syslog"));
}
