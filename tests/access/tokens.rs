//! What tokens and the cluster secret allow, and where they come from.

use rustix::process::Signal;

use super::*;

#[test]
fn a_limited_token_sees_and_writes_only_its_streams_on_every_node() {
    let holder = guarded(&[]);
    let asked = guarded(&["--peer", &holder.api.ip().to_string()]);
    assert_eq!(post_as(&holder, TEAM, "team/a", "ours\n").0, 200);
    assert_eq!(post_as(&holder, INGEST, "other", "theirs\n").0, 200);
    let (status, refusal) = post_as(&holder, TEAM, "other", "forged\n");
    assert_eq!(
        (status, refusal.trim()),
        (403, "the token is limited to team/*, which excludes the stream other")
    );
    wait_for_answer(|| run_as(&asked, READ, &["query"]), &["ours", "theirs"]);

    for server in [&holder, &asked] {
        assert_eq!(run_as(server, TEAM, &["query", "-C", "5", "--stream", "*"]).lines(), ["ours"]);
        assert_eq!(run_as(server, TEAM, &["query", "-c", "--stream", "other"]).text(), "0\n");
        let statistics =
            run_as(server, TEAM, &["query", "--stats", "-o", "json"]).json_lines().remove(0);
        assert_eq!(
            (&statistics["source_count"], &statistics["summary"]["bytes_scanned"]),
            (&1.into(), &0.into())
        );
        for words in [&["top", "pattern"][..], &["patterns"], &["fields"]] {
            let rows = run_as(server, TEAM, words).success().text();
            assert!(
                rows.contains("100%") && !rows.contains("theirs") && !rows.contains("other"),
                "{rows}"
            );
        }
        let old_route =
            server.request("GET", "/store/query?from=2000-01-01T00:00:00Z&to=2100-01-01T00:00:00Z");
        let (_, lines) = answer(old_route.basic_auth("anyone", Some(TEAM)));
        assert!(lines.contains("ours") && !lines.contains("theirs"), "{lines}");
    }
    let tail =
        Running::start(asked.command("stream").env("OKLOG_TOKEN", TEAM).args(["--all", "-v"]));
    tail.wait_for_log("following");
    post_as(&holder, INGEST, "other", "theirs, live\n");
    post_as(&holder, INGEST, "team/b", "ours, live\n");
    eventually(|| compare(&tail.output_lines(), &["ours", "ours, live"]));
}

#[test]
fn an_agent_keeps_its_lines_until_its_token_is_let_in_and_a_revoked_tail_ends() {
    let host = Host::new();
    let make = |scope| {
        run(oklog().args(["token", scope, "--append"]).arg(host.path("tokens"))).success().text()
    };
    let reader = make("read");
    let server =
        Server::with(&["ingeststore", "--tokens-file", host.path("tokens").to_str().unwrap()]);
    let tail = Running::start(server.command("stream").env("OKLOG_TOKEN", &reader).arg("-v"));
    tail.wait_for_log("following");

    host.append("app.log", "kept\n");
    host.append("agent.token", &reader);
    let agent = host.follow(server.fast, &["--file", "app.log", "--token-file", "agent.token"]);
    agent.wait_for_log("the token lacks the ingest scope");
    std::fs::write(host.path("agent.token"), make("ingest")).unwrap();
    eventually(|| compare(&tail.output_lines(), &["kept"]));

    std::fs::write(host.path("tokens"), "not a token\n").unwrap();
    server.process.signal(Signal::HUP);
    server.process.wait_for_log("keeping the old settings");
    assert_eq!(run_as(&server, &reader, &["query"]).success().lines(), ["kept"]);
    std::fs::write(host.path("tokens"), "anonymous ingest\n").unwrap();
    let ended = tail.wait();
    assert!(
        ended.status == Some(1) && ended.stderr.contains("not one of this server's"),
        "{ended:?}"
    );
    assert_eq!(server.ingest("", "anyone\n")["records"], 1);

    std::fs::write(host.path("tokens"), "# anonymous ingest\n").unwrap();
    wait_until("the last line is revoked", || {
        answer(server.request("POST", "/v1/ingest")).0 == 401
    });
}

#[test]
fn plain_lines_need_a_token_on_their_first_line() {
    let server = guarded(&[]);
    let send = |text: String| Server::send_lines(server.bulk, text.as_bytes());
    assert!(send("stranger\n".to_owned()).starts_with("ERROR this server needs a token"));
    assert!(
        send(format!("Authorization: Bearer {READ}\nreader\n")).contains("lacks the ingest scope")
    );
    assert!(
        send(format!("Authorization: Bearer {TEAM}\nteam\n"))
            .contains("excludes the stream default")
    );
    assert_eq!(send(format!("Authorization: Bearer {INGEST}\nwriter\n")), "OK 1\n");
    assert_eq!(run_as(&server, READ, &["query"]).lines(), ["writer"]);
}

#[test]
fn a_node_without_the_secret_cannot_join() {
    let member = guarded(&[]);
    post_as(&member, INGEST, "a", "private\n");
    for secret in ["OKLOG_CLUSTER_SECRET=", "OKLOG_CLUSTER_SECRET=another-secret-0123456789"] {
        let outsider =
            Server::with(&[secret, "ingeststore", "--peer", &member.api.ip().to_string()]);
        member.process.wait_for_log("--cluster.secret-file");
        let seen = run(outsider.command("query").arg("--all"));
        assert!(
            seen.stdout.is_empty() && seen.stderr.contains("has not reached any --peer"),
            "{seen:?}"
        );
        assert_eq!(
            run_as(&member, READ, &["status", "-o", "json"]).json_lines()[0]["nodes"]
                .as_array()
                .unwrap()
                .len(),
            1
        );
    }
}

#[test]
fn secrets_come_from_the_client_config_and_from_systemd_but_not_from_flags() {
    let host = Host::new();
    host.append("credentials/oklog.tokens", token_lines());
    host.append("credentials/oklog.token", READ);
    let server = Server::with(&[
        &format!("CREDENTIALS_DIRECTORY={}", host.path("credentials").display()),
        "ingeststore",
    ]);
    post_as(&server, INGEST, "a", "found\n");
    assert!(run(&mut server.command("query")).stderr.contains("this server needs a token"));
    assert_eq!(
        run(server.command("query").env("CREDENTIALS_DIRECTORY", host.path("credentials"))).lines(),
        ["found"]
    );

    host.append(
        ".config/oklog/client.toml",
        format!("store = '{}'\ntoken = '{ADMIN}'\n", server.api),
    );
    let configured = |command| {
        run(oklog().env_remove("OKLOG_CLIENT_CONFIG").env("HOME", host.path("")).arg(command))
            .success()
    };
    assert_eq!(configured("query").lines(), ["found"]);
    // A repair makes the node call itself, which must work without a cluster secret.
    configured("repair");

    host.append("by-file.toml", "token-file = '~/credentials/oklog.token'\n");
    let mut by_file = server.command("query");
    by_file.env("HOME", host.path("")).arg("--client-config").arg(host.path("by-file.toml"));
    assert_eq!(run(&mut by_file).success().lines(), ["found"]);

    let typed = run(server.command("query").args(["--token", READ]));
    assert!(
        typed.status == Some(2)
            && typed.stderr.contains("OKLOG_TOKEN")
            && !typed.stderr.contains(READ),
        "{typed:?}"
    );
}

#[test]
fn a_check_names_each_unsafe_or_broken_setting_and_quotes_no_secret() {
    let cases: [(&str, &[&str], &str); 7] = [
        ("", &["--listen", "0.0.0.0"], "give --tokens-file, pass --allow-anonymous"),
        ("", &["--tls.require-client-cert"], "give --tls.cert"),
        ("", &["--tls.cert", "/dev/null"], "/dev/null: it holds no certificate"),
        ("hush read", &[], "tokens line 1: a secret has 16 to 512"),
        ("read hush-hush-hush-hush", &[], "tokens line 1"),
        ("hush-hush-hush-hush read", &["--peer", "localhost"], "--cluster.secret-file"),
        ("hush-hush-hush-hush read", &["--allow-anonymous"], "`anonymous ingest`"),
    ];
    let check = |tokens, flags: &[&str]| {
        run(oklog().env("OKLOG_TOKENS", tokens).args(["ingeststore", "--check"]).args(flags))
    };
    for (tokens, flags, advice) in cases {
        let checked = check(tokens, flags);
        assert!(
            checked.status == Some(2)
                && checked.stderr.contains(advice)
                && !checked.stderr.contains("hush"),
            "{checked:?}"
        );
    }
    check("hush-hush-hush-hush read", &["--listen", "0.0.0.0"]).success();
}

#[test]
fn a_limited_token_lists_reads_and_deletes_only_its_own_streams() {
    let (server, host) = (guarded(&[]), Host::new());
    for stream in ["team/a", "other"] {
        let request =
            server.request("POST", &format!("/v1/ingest?stream={stream}")).bearer_auth(INGEST);
        assert_eq!(answer(request.body(stream)).0, 200);
    }
    let list = run_as(&server, TEAM, &["streams"]).success().text();
    assert!(list.contains("team/a") && !list.contains("other"), "{list}");
    let cursor = host.path("cursor").display().to_string();
    assert_eq!(
        run_as(&server, TEAM, &["stream", "--cursor", &cursor, "--all", "--once"])
            .success()
            .lines(),
        ["team/a"]
    );

    for target in ["other", "--namespace=team"] {
        assert!(
            run_as(&server, TEAM, &["streams", "delete", target, "--yes"])
                .stderr
                .contains("limited to team/*")
        );
    }
    run_as(&server, TEAM, &["streams", "delete", "team/a", "--yes"]).success();
    assert_eq!(run_as(&server, READ, &["query"]).success().lines(), ["other"]);
}
