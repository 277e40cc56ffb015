//! The routes, as `curl` sees them.

use crate::support::*;

fn get(server: &Server, target: &str) -> (u16, String) {
    let response = server.request("GET", target).send().unwrap();
    (response.status().as_u16(), response.text().unwrap())
}

#[test]
fn pages_by_id_end_in_a_summary_and_join_up() {
    let server = Server::start();
    server.ingest("", text_of(&numbered(0..20)));
    let (mut texts, mut after) = (Vec::new(), String::new());
    loop {
        let (_, body) = get(&server, &format!("/v1/query?q=line&limit=7{after}"));
        let mut lines: Vec<serde_json::Value> =
            body.lines().map(|line| serde_json::from_str(line).unwrap()).collect();
        let summary = lines.pop().unwrap()["summary"].take();
        assert_eq!(
            (&summary["complete"], &summary["matches"]),
            (&true.into(), &lines.len().into())
        );
        texts.extend(lines.iter().map(|record| record["text"].as_str().unwrap().to_owned()));
        if summary["limited"] == false {
            break;
        }
        after = format!("&after={}", lines[6]["id"].as_str().unwrap());
    }
    assert_eq!(texts, numbered(0..20));
}

#[test]
fn a_bad_request_names_the_parameter_and_the_fix() {
    let server = Server::start();
    for (target, expected) in [
        ("/v1/query?from=soon", "parameter from: \"soon\" is not a time; write one such as"),
        ("/v1/query?q=a(&regex", "unclosed group"),
        ("/v1/query?limit=-1", "parameter limit"),
        ("/v1/query?limit=1&last=1", "parameter last"),
        ("/v1/query?q=%ff", "parameter q: it is not UTF-8"),
        ("/v1/stats?qq=1", "parameter qq: it is unknown; this route takes q,"),
        ("/store/query?from=1h&to=now", "parameter from"),
    ] {
        let (status, body) = get(&server, target);
        assert!(status == 400 && body.contains(expected), "{target}: {status} {body}");
    }
    for target in ["/v1/ingest?stream=../x", "/v1/ingest?mode=slow", "/v1/ingest?label=x"] {
        assert_eq!(server.request("POST", target).body("a\n").send().unwrap().status(), 400);
    }
    assert_eq!(server.count(), 0);
    assert_eq!(get(&server, "/health"), (200, "OK\n".to_owned()));
    assert_eq!(get(&server, "/ready").0, 200);
    assert_eq!(get(&server, "/nothing").0, 404);
}

#[test]
fn the_old_query_route_has_its_lines_and_headers() {
    let server = Server::start();
    server.ingest("", "alpha\nbeta\n");
    let target = "/store/query?from=2020-01-01T00:00:00Z&to=2100-01-01T00:00:00Z&q=^b&regex";
    let id = server.records()[1]["id"].as_str().unwrap().to_owned();
    assert_eq!(get(&server, target), (200, format!("{id} beta\n")));
    let head = server.request("HEAD", target).send().unwrap();
    for (name, value) in [
        ("from", "2020-01-01T00:00:00Z"),
        ("regex", "true"),
        ("nodes-queried", "1"),
        ("error-count", "0"),
    ] {
        assert_eq!(head.headers()[format!("x-oklog-{name}")], value);
    }
}
