//! OTLP's route for logs.

use serde_json::{Value, json};

use super::{described, field};
use crate::support::{Server, answer, gzip};

fn export(server: &Server, records: Value) -> (u16, Value) {
    let text = |key, value| json!({ "key": key, "value": { "stringValue": value } });
    let resource = json!({ "attributes": [text("service.name", "shop"), text("host.name", "web-1"), text("pod", "p7")] });
    let body = json!({ "resourceLogs": [{ "resource": resource, "scopeLogs": [{ "scope": null, "logRecords": records }] }] });
    let request = server
        .request("POST", "/v1/logs?mode=durable")
        .header("content-type", "application/json; charset=utf-8");
    let (status, text) =
        answer(request.header("content-encoding", "gzip").body(gzip(body.to_string())));
    (status, serde_json::from_str(&text).unwrap())
}

#[test]
fn service_and_host_make_the_source_and_the_rest_is_searchable() {
    let server = Server::start();
    let values = json!([{ "intValue": "5" }, { "doubleValue": 0.5 }, { "boolValue": true }, { "bytesValue": "AQI=" }]);
    let records = json!([
        { "timeUnixNano": "2000000000", "severityNumber": 17, "traceId": "5B8EFFF798038103D269B633813FC60C", "body": { "stringValue": "failed" }, "novel": 1 },
        { "observedTimeUnixNano": 3_000_000_000u64, "body": { "kvlistValue": { "values": [{ "key": "a", "value": { "arrayValue": { "values": values } } }] } } },
    ]);
    assert_eq!(export(&server, records), (200, json!({})));
    let record = [
        field(5, field(1, b"raw \xff")),
        field(10, [0xab; 8]),
        field(6, [field(1, "n"), field(2, [0x18, 7])].concat()),
    ];
    let request =
        server.request("POST", "/v1/logs").body(field(1, field(2, field(2, record.concat()))));
    assert_eq!(answer(request), (200, String::new()));
    let expected = [
        r#"shop host=web-1 service=shop "failed" pod=p7 severity=ERROR trace_id=5b8efff798038103d269b633813fc60c"#,
        r#"shop host=web-1 service=shop "{\"a\":[5,0.5,true,\"AQI=\"]}" pod=p7"#,
        "default \"raw \u{fffd}\" n=7 span_id=abababababababab",
    ];
    assert_eq!(described(&server), expected);
    server.wait_until_stored();
    assert_eq!(server.query(&["798038103d269"]).lines(), ["failed"]);
}

#[test]
fn refusals_are_worded_as_the_protocol_has_it() {
    let server = Server::with(&["ingeststore", "--ingest.max-age", "1d"]);
    let (status, refusal) =
        export(&server, json!([{ "body": { "stringValue": "good" } }, { "traceId": "xyz" }]));
    assert!(
        status == 400 && refusal["message"].as_str().unwrap().contains("hexadecimal"),
        "{refusal}"
    );
    let (status, partial) =
        export(&server, json!([{ "timeUnixNano": "1" }, { "body": { "stringValue": "new" } }]));
    assert_eq!((status, &partial["partialSuccess"]["rejectedLogRecords"]), (200, &json!("1")));
    let resource =
        field(1, field(1, [field(1, "k"), field(2, field(1, "v".repeat(200_000)))].concat()));
    let swelling = field(1, [resource, field(2, field(2, "").repeat(1000))].concat());
    for (body, status) in [(vec![0x0a, 0x7f], 400), (swelling, 413)] {
        let response = server.request("POST", "/v1/logs").body(body).send().unwrap();
        assert_eq!(
            (response.status().as_u16(), response.headers()["content-type"].as_bytes()),
            (status, &b"application/x-protobuf"[..])
        );
        assert_eq!(response.bytes().unwrap()[0], field(2, "")[0]);
    }
    assert_eq!(server.lines(), ["new"]);
}
