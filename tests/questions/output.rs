//! Tables, CSV, and selected fields.

use super::*;

#[test]
fn selected_fields_come_as_text_json_and_csv() {
    let server = mixed_server();
    let select =
        |format| server.query(&["--level", "error", "--select", "status,msg", "-o", format]);
    assert_eq!(select("text").text(), "502\tZahlung für Müller abgelehnt\n\tcut of\n");
    assert_eq!(select("json").json_lines()[1], json!({"status": null, "msg": "cut of"}));
    assert_eq!(select("csv").text(), "status,msg\n502,Zahlung für Müller abgelehnt\n,cut of\n");
    let with_source =
        run(server.command("query").args(["--since", "1h", "--until", "now", "--source", "WARN"]));
    let line = with_source.success().text();
    assert!(line.starts_with("shop") && line.contains(": WARN slow"), "{line}");
}

#[test]
fn csv_keeps_log_text_as_text() {
    let server = Server::start();
    server.ingest("", "=cmd|' /C calc'!A0\n@a,\"b\"\n-5\nx;=1 k=+1\n");
    let lines = server.query(&["-o", "csv"]).lines();
    let texts = lines.iter().map(|line| line.splitn(3, ',').last().unwrap());
    let expected = ["text", "'=cmd|' /C calc'!A0", r#""'@a,""b""""#, "-5", "\"x;=1 k=+1\""];
    assert_eq!(Vec::from_iter(texts), expected);
    assert_eq!(ask(&server, "top", &["k", "-o", "csv"]).text(), "k,count\n,3\n'+1,1\n");
    for command in ["fields", "patterns"] {
        let csv = ask(&server, command, &["-o", "csv"]).success().text();
        assert!(csv.lines().count() > 2 && !csv.contains(",=") && !csv.contains("\n="), "{csv}");
    }
}

#[test]
fn a_table_is_aligned_with_units_and_bars_and_obeys_no_control_code() {
    let server = mixed_server();
    server.ingest("", r#"service="\u001b[2J" took=1.5ms"#);
    let table =
        ask(&server, "top", &["service", "--where", "service", "--calc", "max(took)"]).success();
    let expected = [
        "service  count  share  max(took)",
        "billing      2  40.0%         2s  ████████████████████",
        "cart         2  40.0%      120ms  ████████████████████",
        r"\x1b[2J      1  20.0%      1.5ms  ██████████",
    ];
    assert_eq!(table.lines(), expected);

    let (home, api) = (tempfile::tempdir().unwrap(), server.api.to_string());
    let terminal =
        Pty::start(env!("CARGO_BIN_EXE_oklog"), &["patterns", "--store", &api], home.path());
    let screen = terminal.wait_for("cut of");
    assert!(
        screen.contains("█") && screen.contains("…") && screen.contains("order <_> shipped"),
        "{screen}"
    );
}
