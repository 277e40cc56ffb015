//! TLS on every port, with a private CA.

use super::*;

/// Issues a certificate for the server's address, which is known only once the server listens.
fn certify(authority: &Authority, server: &Server) {
    authority.issue("node.pem", &[&server.api.ip().to_string()]);
}

#[test]
fn client_certificates_are_required_and_a_renewed_one_needs_no_restart() {
    let (authority, stranger, host) = (Authority::new(), Authority::new(), Host::new());
    let (ca, node) = (authority.path("ca.crt"), authority.issue("node.pem", &["elsewhere.test"]));
    let server = Server::with(&[
        "ingeststore",
        "--tls.cert",
        &node,
        "--tls.ca",
        &ca,
        "--tls.require-client-cert",
    ]);
    let client = authority.issue("client.pem", &["client.test"]);
    let query = |flags: &[&str]| run(server.command("query").args(flags));
    let trusted = ["--tls.ca", &ca, "--tls.cert", &client];
    assert!(query(&trusted).stderr.contains("not valid for name"));
    certify(&authority, &server);
    wait_until("the new certificate is shown", || query(&trusted).status == Some(0));

    host.append("app.log", "sealed\n");
    host.ship(server.durable, &[&trusted[..], &["--file", "app.log"]].concat());
    assert_eq!(query(&trusted).lines(), ["sealed"]);
    let (other_ca, other_client) =
        (stranger.path("ca.crt"), stranger.issue("client.pem", &["client.test"]));
    for flags in [
        &[][..],
        &["--tls.ca", &ca],
        &["--tls.ca", &ca, "--tls.cert", &other_client],
        &["--tls.ca", &other_ca, "--tls.cert", &client],
    ] {
        let refused = query(flags);
        assert!(refused.status != Some(0) && refused.stdout.is_empty(), "{flags:?}: {refused:?}");
    }
    assert!(query(&[]).stderr.contains("this port speaks TLS"));
    assert!(Server::send_lines(server.fast, b"clear\n").contains("this port speaks TLS"));

    std::fs::write(&node, "half written").unwrap();
    wait_until("the mistake is logged", || {
        query(&trusted).success().lines() == ["sealed"]
            && server.process.log().contains("what was read before still applies")
    });
}

#[test]
fn three_nodes_an_agent_and_the_ui_work_over_tls() {
    let (authority, host) = (Authority::new(), Host::new());
    let ca = authority.path("ca.crt");
    let start = |certificate: &str, extra: &[&str]| {
        guarded(&[&["--tls.ca", &ca, "--tls.cert", certificate], extra].concat())
    };
    let first = start(&authority.issue("node.pem", &["log1.test"]), &[]);
    certify(&authority, &first);
    let peer = first.api.ip().to_string();
    // These nodes' certificates have only DNS names, which the other nodes learn by gossip.
    let _others = ["log2.test", "*.logs.test"]
        .map(|name| start(&authority.issue(name, &[name]), &["--peer", &peer]));
    host.append(
        "client.toml",
        format!("store = 'https://{}'\ntoken = '{ADMIN}'\ntls.ca = '{ca}'\n", first.api),
    );
    let client = |words: &[&str]| {
        run(oklog().args(words).arg("--client-config").arg(host.path("client.toml")))
    };
    wait_until("three nodes are up", || client(&["status"]).text().matches(" up ").count() == 3);

    let lines = numbered(0..500);
    host.append_lines("app.log", &lines);
    host.append("agent.token", INGEST);
    host.ship(
        first.bulk,
        &["--file", "app.log", "--mode", "bulk", "--token-file", "agent.token", "--tls.ca", &ca],
    );
    wait_for_answer(|| client(&["query"]), &lines);
    client(&["repair"]).success();

    let config = host.path("client.toml").display().to_string();
    Pty::start(
        env!("CARGO_BIN_EXE_oklog-tui"),
        &["line", "--client-config", &config],
        &host.path(""),
    )
    .wait_for("line 0000499");
}
