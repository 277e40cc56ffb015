//! The agent, the CLI, the UI and webhooks behind a proxy.

use std::net::TcpListener;

use rustix::process::Signal;

use super::dns_server::{DnsServer, Service};
use crate::support::*;

/// A name that only the proxy resolves.
const NAME: &str = "logs.test";

/// A port of the server's address on which nothing listens.
fn closed_port(server: &Server) -> String {
    TcpListener::bind((server.api.ip(), 0)).unwrap().local_addr().unwrap().to_string()
}

#[test]
fn the_agent_the_cli_and_the_ui_reach_a_name_that_only_the_proxy_knows() {
    let server = Server::with(&["ingeststore", "--allow-host", NAME]);
    let (host, proxy, dns) =
        (Host::new(), ForwardProxy::start(server.api.ip()), DnsServer::start());
    let dns_server = dns.address.to_string();
    let args =
        ["--once", "--file", "app.log", "--dns-server", &dns_server, "--proxy", &proxy.url()];
    host.append("app.log", "by name\n");
    run(host.command(&args).arg(format!("{NAME}:{}", server.fast.port()))).success();
    dns.set(Some(&[Service { socket: server.fast, priority: 0, weight: 0 }]));
    proxy.take_requests();
    host.append("app.log", "by service\n");
    run(host.command(&args).arg("srv://_oklog._tcp.test")).success();
    assert!(proxy.take_requests()[0].starts_with("POST http://127-"));

    let store = format!("{NAME}:{}", server.api.port());
    host.append("client.toml", format!("store = '{store}'\nproxy = '{}'\n", proxy.url()));
    let query = run(oklog().args(["query", "--client-config"]).arg(host.path("client.toml")));
    assert_eq!(query.success().lines(), ["by name", "by service"]);
    let args = ["--client-config", "client.toml", "by"];
    Pty::start(env!("CARGO_BIN_EXE_oklog-tui"), &args, &host.path("")).wait_for("by service");
}

#[test]
fn tls_goes_through_a_tunnel() {
    let (authority, host) = (Authority::new(), Host::new());
    let server = Server::with(&[
        "ingeststore",
        "--tls.cert",
        &authority.issue("node.pem", &[NAME]),
        "--allow-host",
        NAME,
    ]);
    let proxy = ForwardProxy::start(server.api.ip());
    let flags = ["--tls.ca", &authority.path("ca.crt"), "--proxy", "env"];
    let [fast, api] = [server.fast, server.api].map(|socket| format!("{NAME}:{}", socket.port()));
    host.append("app.log", "one\n");
    let mut agent = host.command(&["--once", "--file", "app.log", &fast]);
    run(agent.args(flags).env("HTTPS_PROXY", proxy.url())).success();
    assert_eq!(proxy.take_requests()[0], format!("CONNECT {fast} HTTP/1.1"));

    let query = |store: &str, proxy: &str| {
        run(oklog().args(["query", "--store", store]).args(flags).env("all_proxy", proxy))
    };
    assert_eq!(query(&api, &proxy.url()).success().text(), "one\n");
    let refused = query(&api, &proxy.address.to_string()).stderr;
    assert!(refused.contains("give the user and password"), "{refused}");
    let unreachable = query(&closed_port(&server), &proxy.url()).stderr;
    assert!(
        unreachable.contains(&format!("the proxy http://{} cannot", proxy.address)),
        "{unreachable}"
    );
}

#[test]
fn the_variables_count_only_when_asked_for_and_a_failure_says_so() {
    let (server, host) = (Server::start(), Host::new());
    let proxy = ForwardProxy::start(server.api.ip());
    let goes_through = |flags: &[&str], exempt: &str| {
        let variables = [("http_proxy", &*proxy.url()), ("NO_PROXY", exempt)];
        run(server.command("query").args(flags).envs(variables)).success();
        !proxy.take_requests().is_empty()
    };
    assert!(!goes_through(&[], ""));
    assert!(!goes_through(&["--proxy", "none"], ""));
    assert!(goes_through(&["--proxy", "env"], "example.com"));
    assert!(!goes_through(&["--proxy", "env"], "example.com,127.0.0.0/8"));

    let (closed, hint) =
        (closed_port(&server), "HTTP_PROXY is set, but no proxy is used without --proxy env");
    let mut query = oklog();
    query.args(["query", "--store", &closed]);
    assert!(!run(&mut query).stderr.contains("proxy"));
    let failure = run(query.env("HTTP_PROXY", proxy.url())).stderr;
    assert!(failure.contains(hint) && !failure.contains(ForwardProxy::SECRET), "{failure}");
    let dns = DnsServer::start().address.to_string();
    for ingester in [&*closed, NAME] {
        let mut agent = host.command(&["--file", "app.log", "--dns-server", &dns, ingester]);
        Running::start(agent.env("HTTP_PROXY", proxy.url())).wait_for_log(hint);
    }
}

#[test]
fn a_proxy_that_fails_is_named_without_its_password() {
    let (server, host) = (Server::start(), Host::new());
    let (proxy, closed) = (ForwardProxy::start(server.api.ip()), closed_port(&server));
    let (api, secret) = (server.api.to_string(), ForwardProxy::SECRET);
    for (url, target, expected) in [
        (
            format!("ann:{secret}@{closed}"),
            &api,
            format!("proxy http://{closed}: Connection refused"),
        ),
        (format!("bob:{secret}@{}", proxy.address), &api, format!("{} answers 407", proxy.address)),
        (proxy.url(), &closed, format!("proxy http://{}: 502", proxy.address)),
        (format!("socks5://ann:{secret}@{closed}"), &api, "no other kind is supported".into()),
    ] {
        let query = run(oklog().args(["query", "--store", target, "--proxy", &url]));
        assert!(query.stderr.contains(&expected), "{}", query.stderr);
        let agent =
            Running::start(&mut host.command(&["--file", "app.log", target, "--proxy", &url]));
        agent.wait_for_log(&expected);
        let status = run(&mut host.command(&["status"])).text();
        assert!(![query.stderr, agent.log(), status].concat().contains(secret));
    }
}

#[test]
fn webhooks_use_the_proxy_of_the_server_or_of_their_rule() {
    let (outside, inside) = (Webhook::start(), Webhook::start());
    let proxy = ForwardProxy::start([127, 0, 0, 1].into());
    let rules = outside.rule("outside", "") + &inside.rule("inside", "proxy = 'none'");
    let config = Config::new(&format!("webhook-proxy = '{}'\n{rules}", proxy.address));
    let server = config.serve();
    server.ingest("", "one\n");
    inside.wait_for::<1>();
    server.process.wait_for_log(&format!("the proxy http://{} answers 407", proxy.address));

    config.write(&format!("webhook-proxy = '{}'\n{rules}", proxy.url()));
    server.process.signal(Signal::HUP);
    outside.wait_for::<1>();
    let has_login = |webhook: &Webhook| webhook.posts()[0].head.contains("proxy-authorization");
    assert!(has_login(&outside) && !has_login(&inside));
    let log = server.process.log();
    assert!(!log.contains(ForwardProxy::SECRET) && !log.contains("restart"), "{log}");
}

#[test]
fn a_webhook_that_cannot_be_reached_tells_of_the_variable() {
    let closed = TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap();
    let config = Config::new(&format!("[[alert]]\nname = 'a'\nwebhook = 'http://{closed}'\n"));
    let server = Server::with(&["ALL_PROXY=127.0.0.1:1", "ingeststore", "--config", &config.path]);
    server.wait_until_evaluating();
    server.ingest("", "one\n");
    server
        .process
        .wait_for_log("ALL_PROXY is set, but no proxy is used without --webhook-proxy env");
}
