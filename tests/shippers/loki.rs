//! Loki's push route.

use serde_json::json;

use super::{described, field, varint};
use crate::support::{Server, answer, gzip};

const PUSH: &str = "/loki/api/v1/push";

fn json_push(server: &Server) -> reqwest::blocking::RequestBuilder {
    server.request("POST", PUSH).header("content-type", "application/json")
}

fn snappy(bytes: &[u8]) -> Vec<u8> {
    snap::raw::Encoder::new().compress_vec(bytes).unwrap()
}

#[test]
fn labels_times_metadata_and_the_tenant_are_kept_in_both_syntaxes() {
    let server = Server::start();
    let entry = |seconds, line: &[u8]| {
        let metadata = field(3, [field(1, "trace"), field(2, "7f3a9c")].concat());
        field(2, [field(1, [vec![8], varint(seconds)].concat()), field(2, line), metadata].concat())
    };
    let stream = [
        field(1, r#"{job="web api", path="a\"b\\c\u00e9", none=""}"#),
        entry(30, b"third\n"),
        entry(10, b"first"),
    ];
    let request = server
        .request("POST", PUSH)
        .header("x-scope-orgid", "team")
        .body(snappy(&field(1, stream.concat())));
    assert_eq!(answer(request), (204, String::new()));
    let body = json!({ "streams": [{ "stream": { "app": "db" }, "values": [["20000000000", "two\nlines", { "user": 7 }]] }] });
    assert_eq!(
        answer(json_push(&server).header("content-encoding", "gzip").body(gzip(body.to_string())))
            .0,
        204
    );
    let web = |text| format!(r#"team/web_api job=web api path=a"b\cé "{text}" trace=7f3a9c"#);
    assert_eq!(
        described(&server),
        [web("first"), r#"db app=db "two\nlines" user=7"#.to_owned(), web("third")]
    );
    server.wait_until_stored();
    assert_eq!(server.query(&["trace=7f3a9c"]).lines(), ["first", "third"]);
}

#[test]
fn a_request_that_is_malformed_or_too_large_is_refused_whole() {
    let server = Server::start();
    let after_a_good_one =
        |bad| json!({ "streams": [{ "stream": {}, "values": [["1", "good"]] }, bad] }).to_string();
    let post = |body: Vec<u8>| server.request("POST", PUSH).body(body);
    let requests = [
        (
            json_push(&server).body(after_a_good_one(json!({ "values": [["noon", "x"]] }))),
            400,
            "nanoseconds",
        ),
        (
            json_push(&server)
                .body(after_a_good_one(json!({ "stream": { "a b": "c" }, "values": [] }))),
            400,
            "not a label",
        ),
        (json_push(&server).header("x-scope-orgid", "a|b").body("{}"), 400, "X-Scope-OrgID"),
        (
            json_push(&server).header("content-encoding", "gzip").body(gzip(vec![b' '; 17 << 20])),
            413,
            "16 MiB",
        ),
        (post(b"{\"streams\":[]}".to_vec()), 400, "application/json"),
        (post(varint(1 << 31)), 413, "16 MiB"),
        (post(snappy(&field(1, field(1, "job=web")))), 400, "set of labels"),
        (post(snappy(&field(1, "").repeat(3 << 20))), 413, "messages"),
    ];
    for (request, status, reason) in requests {
        let answer = answer(request);
        assert!(answer.0 == status && answer.1.contains(reason), "{reason}: {answer:?}");
    }
    assert_eq!(server.count(), 0);
}

#[test]
fn a_tenant_is_held_to_the_token_the_window_and_the_rate() {
    let tokens = "OKLOG_TOKENS=team-token-0123456789 ingest team/*\nanonymous read";
    let server = Server::with(&[
        tokens,
        "ingeststore",
        "--ingest.max-age",
        "1d",
        "--limit.rate",
        "team=100",
    ]);
    let push = |tenant| {
        let body = json!({ "streams": [{ "values": [["1", "old"], ["0", "x".repeat(100_000)]] }] });
        answer(
            json_push(&server)
                .basic_auth("", Some("team-token-0123456789"))
                .header("x-scope-orgid", tenant)
                .body(body.to_string()),
        )
    };
    assert_eq!(push("other").0, 403);
    let partial = push("team");
    assert!(partial.0 == 400 && partial.1.starts_with("1 records were refused"), "{partial:?}");
    assert_eq!((push("team").0, server.count()), (429, 1));
}
