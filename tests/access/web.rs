//! Requests that a browser sends on behalf of a web page.

use super::*;

#[test]
fn a_page_can_neither_read_nor_write_an_anonymous_server() {
    let server = Server::with(&[
        "ingeststore",
        "--allow-origin",
        "https://friend.test",
        "--allow-host",
        "logs.test",
    ]);
    let get = |name, value| server.request("GET", "/v1/query").header(name, value).send().unwrap();
    for (name, value) in [
        ("origin", "https://page.test"),
        ("origin", "null"),
        ("host", "page.test:7650"),
        ("host", "localhost.page.test"),
        ("sec-fetch-site", "cross-site"),
    ] {
        let response = get(name, value);
        assert_eq!(
            (response.status().as_u16(), response.headers().get("access-control-allow-origin")),
            (403, None),
            "{value}"
        );
    }
    for (name, value) in [
        ("host", "localhost:7650"),
        ("host", "[::1]"),
        ("host", "logs.test"),
        ("sec-fetch-site", "none"),
    ] {
        assert_eq!(get(name, value).status(), 200, "{value}");
    }
    assert_eq!(
        get("origin", "https://friend.test").headers()["access-control-allow-origin"],
        "https://friend.test"
    );
    assert_eq!(
        answer(server.request("OPTIONS", "/v1/query").header("origin", "https://friend.test")).0,
        204
    );

    for url in [
        format!("{}/v1/ingest", server.api),
        format!("{}/", server.fast),
        format!("{}/v1/batches", server.bulk),
    ] {
        let (status, _) = answer(
            http()
                .post(format!("http://{url}"))
                .header("origin", "https://page.test")
                .body("forged\n"),
        );
        assert!([400, 403].contains(&status), "{url}: {status}");
    }
    assert_eq!(server.count(), 0);
}
