//! Timestamps and multi-line records in real programs' logs, and the agent's advice when they are
//! ambiguous.

use std::fs::File;
use std::path::Path;
use std::time::{Duration, UNIX_EPOCH};

use serde_json::{Value, json};

use crate::support::*;

const AUTO: [&str; 4] = ["--timestamp", "auto", "--multiline", "auto"];

/// A file in `logs/`, its zone, and the time of each record. A time without a date is on
/// 2026-01-15, in UTC.
const LOGS: [(&str, &str, &str); 20] = [
    ("mariadb-hour", "UTC", "2026-01-14T23:59:00 03:10:00 09:59:00 10:00:00"),
    ("zeek-tabs", "UTC", "09:30:05.250 10:30:05.250"),
    ("json-behind-prefix", "UTC", "09:30:05 11:00:00 12:00:00"),
    ("redis-no-year", "UTC", "09:30:05.250 11:00:00.500"),
    (
        "year-last",
        "UTC",
        "2024-01-15T09:30:05 2024-01-15T09:30:06 2024-01-15T09:30:07 2024-01-15T09:30:08 \
         2024-01-15T09:30:09",
    ),
    ("zone-names", "America/Chicago", "09:30:05 09:30:06 09:30:07 09:30:09 2026-07-15T09:30:08"),
    ("pg-gmt-plus-3", "Etc/GMT+3", "09:30:05"),
    ("quoted-date", "UTC", "09:30:05 09:30:06 09:30:07"),
    ("time-in-file-name", "UTC", "09:30:05.250"),
    ("epoch-then-syslog", "UTC", "2024-01-15T09:30:05"),
    (
        "dst-sparse",
        "Europe/Berlin",
        "2026-10-24T23:50:00 2026-10-25T00:35:00 2026-10-25T01:20:00 2026-10-25T01:50:00 \
         2026-10-25T02:05:00",
    ),
    ("auditd", "UTC", "09:30:05.250 09:31:05.250"),
    ("apt-history", "UTC", "09:30:05 09:30:05 09:31:05"),
    ("colour-inside-time", "UTC", "09:30:05"),
    ("colour-search", "UTC", "09:30:05"),
    ("json-other-keys", "UTC", "09:30:05.250 09:30:06.250"),
    ("java-blank-line", "UTC", "09:30:05.100 09:30:09"),
    ("python-prefixed", "UTC", "09:30:05.100 09:30:09"),
    ("zap-trace", "UTC", "09:30:05.250 09:30:09"),
    ("dotnet-trace", "UTC", "09:30:05.100 09:30:09"),
];

fn log(name: &str) -> String {
    let folder = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/agent/logs");
    std::fs::read_to_string(folder.join(format!("{name}.log"))).unwrap()
}

fn in_full(time: &str) -> String {
    let date = if time.contains('T') { "" } else { "2026-01-15T" };
    format!("{date}{time}{}Z", if time.contains('.') { "" } else { ".000" })
}

fn field<'a>(records: impl IntoIterator<Item = &'a Value>, name: &str) -> Vec<String> {
    records.into_iter().map(|record| record[name].as_str().unwrap().to_owned()).collect()
}

#[test]
fn logs_get_their_times_and_joins_however_they_are_saved() {
    let (server, host) = (Server::start(), Host::new());
    type Save = fn(&str) -> Vec<u8>;
    let ways: [(&str, Save); 5] = [
        ("plain", |text| text.into()),
        ("crlf", |text| text.replace('\n', "\r\n").into()),
        ("bom", |text| format!("\u{feff}{text}").into()),
        ("utf16", |text| {
            format!("\u{feff}{text}").encode_utf16().flat_map(u16::to_le_bytes).collect()
        }),
        ("no-break", |text| text.replace(' ', "\u{a0}").into()),
    ];
    let january_16 = UNIX_EPOCH + Duration::from_secs(1_768_521_600);
    let mut config = "timestamp = 'auto'\nmultiline = 'auto'\n".to_owned();
    for (name, zone, _) in LOGS {
        for (way, save) in ways {
            let file = format!("{name}_{way}.log");
            host.append(&file, save(&log(name)));
            File::open(host.path(&file)).unwrap().set_modified(january_16).unwrap();
        }
        config += &format!("[[source]]\nfile = '{name}_*'\ntimezone = '{zone}'\n");
    }
    host.append("agent.toml", config);
    assert_eq!(host.ship(server.fast, &["--config", "agent.toml"]).stderr, "");

    let records = server.records();
    for (name, _, times) in LOGS {
        for (way, _) in ways {
            let file = format!("/{name}_{way}.log");
            let own = records
                .iter()
                .filter(|record| record["labels"]["file"].as_str().unwrap().ends_with(&file));
            assert_eq!(
                field(own, "time"),
                times.split(' ').map(in_full).collect::<Vec<_>>(),
                "{file}"
            );
        }
    }
}

#[test]
fn stripped_colour_codes_let_a_search_find_what_the_eye_reads() {
    let (server, host) = (Server::start(), Host::new());
    host.append("app.log", log("colour-search"));
    host.ship(server.fast, &["--file", "app.log", "--strip-ansi"]);
    assert_eq!(
        server.query(&["order=42"]).lines(),
        ["2026-01-15 09:30:05 ERROR payment declined order=42"]
    );
}

#[test]
fn an_unread_time_is_reported_once_and_the_format_offered_reads_it() {
    let server = Server::start();
    let line = "26/01/15 09:30:05 INFO up";
    let ship = |format: &str, stream: &str| {
        let args = [
            "--timestamp",
            format,
            "--timezone",
            "UTC",
            "--stream",
            stream,
            &server.fast.to_string(),
        ];
        run_with_input(agent().args(args), text_of(&[line; 3])).success().agent_log()
    };
    let warning = ship("auto", "first");
    assert!(warning.lines().count() == 1 && warning.contains(line), "{warning}");
    assert_eq!(ship(warning.split('\'').nth(1).unwrap(), "second"), "");
    let records = server.query(&["--stream", "second", "-o", "json"]).json_lines();
    assert_eq!(field(&records, "time"), ["2026-01-15T09:30:05.000Z"; 3]);
}

#[test]
fn the_status_shows_the_form_and_a_file_without_times_until_it_has_one() {
    let (server, host) = (Server::start(), Host::new());
    host.append("app.log", "a banner\n");
    let agent = host.follow(server.fast, &["--file", "app.log", "--timestamp", "auto"]);
    agent.wait_for_log("\"a banner\"");
    server.wait_for_lines(&["a banner"]);
    host.wait_for_status(|status| status["notices"].to_string().contains("--timestamp"));
    let checked = run(&mut host.command(&["status", "--check"])).success().text();
    assert!(checked.contains("Notices:") && !checked.contains("No problems"), "{checked}");
    host.append("app.log", "2026-01-15 09:30:05 up\n");
    let dating = json!({"form": "YYYY-MM-DD hh:mm:ss", "records": 2, "dated_records": 1});
    host.wait_for_status(|status| {
        status["files"][0]["dating"] == dating && status["notices"] == json!([])
    });
}

#[test]
fn what_a_file_has_shown_of_its_times_survives_a_restart() {
    let (server, host) = (Server::start(), Host::new());
    let args = ["--file", "app.log", "--timestamp", "auto", "--timezone", "Europe/Berlin"];
    for line in [
        "26/10/2025 02:50:00 a",
        "26/10/2025 02:10:00 b",
        "Date: 2020-01-01 00:00:00",
        "01/11/2025 01:00:00 c",
    ] {
        host.append_lines("app.log", &[line]);
        assert_eq!(host.ship(server.fast, &args).stderr, "");
    }
    let times = [
        "2025-10-26T00:50:00",
        "2025-10-26T01:10:00",
        "2025-10-26T01:10:00",
        "2025-11-01T00:00:00",
    ];
    assert_eq!(field(&server.records(), "time"), times.map(in_full));
}

#[test]
fn a_boolean_is_no_regex_and_a_regex_that_matches_no_line_is_reported() {
    let (server, host) = (Server::start(), Host::new());
    for (setting, records, warns) in [("true", 2, false), ("false", 3, false), ("'atuo'", 1, true)]
    {
        let name = setting.trim_matches('\'');
        host.append(
            &format!("{name}.log"),
            format!("{name}-1\n\tat a\n{name}-2\n").replace("atuo", "other"),
        );
        host.append(
            name,
            format!("file = '{name}.log'\nstream = '{name}'\nmultiline = {setting}\n"),
        );
        let log = host.ship(server.fast, &["--config", name]).stderr;
        assert_eq!(log.contains("matches no line"), warns, "{log}");
        assert_eq!(server.query(&["--stream", name, "-c"]).text(), format!("{records}\n"));
    }
}

#[test]
fn dockers_attrs_and_a_held_line_survive_a_kill() {
    let (server, host) = (Server::start(), Host::new());
    let docker = |log: &str| {
        let time = "2026-01-15T09:30:05Z";
        format!(
            r#"{{"log":{},"stream":"stderr","attrs":{{"tag":"shop"}},"time":"{time}"}}"#,
            json!(format!("{log}\n"))
        )
    };
    let args = [&AUTO[..], &["--file", "app.log", "--multiline-timeout", "1h"]].concat();
    host.append_lines("app.log", &["up", "ERROR failed", "main.run"].map(docker));
    let mut agent = host.follow(server.fast, &args);
    server.wait_for_lines(&["up"]);
    agent.kill();
    host.append_lines("app.log", &[docker("\t/src/main.go:9")]);
    host.ship(server.fast, &args);
    let records = server.records();
    assert_eq!(field(&records, "text"), ["up", "ERROR failed\nmain.run\n\t/src/main.go:9"]);
    assert!(records.iter().all(|record| record["attributes"] == json!({"tag": "shop"})));
}

/// The saved state holds the order of day and month, and an unfinished record with attributes.
#[test]
fn version_1_of_the_shaping_state_resumes_exactly() {
    let (server, host) = (Server::start(), Host::new());
    let golden = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/golden/shaping-v1");
    copy_tree(&golden.join("state"), &host.path("state"));
    host.append("app.log", std::fs::read(golden.join("app.log")).unwrap());
    let frame = r#"{"log":"\t/src/main.go:9\n","stream":"stderr","time":"2026-01-31T09:30:07Z"}"#;
    host.append_lines("app.log", &[frame, "01/02/2026 09:30:05 INFO next"]);
    let args = [&AUTO[..], &["--file", "/proc/self/cwd/app.log"]].concat();
    assert_eq!(host.ship(server.fast, &args).stderr, "");

    let records = server.records();
    let times = ["2026-01-31T09:30:05", "2026-01-31T09:30:06", "2026-02-01T09:30:05"];
    assert_eq!(field(&records, "time"), times.map(in_full));
    assert_eq!(records[1]["text"], "ERROR failed\nmain.run\n\t/src/main.go:9");
    assert_eq!(records[1]["attributes"], json!({"tag": "shop"}));
}

/// The saved state has counted two lines whose `EST` was taken for a word, so a third such line
/// makes `EST` a zone.
#[test]
fn a_saved_count_of_repeated_words_resumes_exactly() {
    let (server, host) = (Server::start(), Host::new());
    let golden = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/golden/shaping-v1-repeats");
    copy_tree(&golden.join("state"), &host.path("state"));
    host.append("app.log", std::fs::read(golden.join("app.log")).unwrap());
    host.append_lines("app.log", &["2026-01-15 09:30:08 EST third"]);
    let args = ["--timestamp", "auto", "--timezone", "UTC", "--file", "/proc/self/cwd/app.log"];
    let warning = host.ship(server.fast, &args).stderr;
    assert!(warning.contains("the word after the clock"), "{warning}");
    assert_eq!(field(&server.records(), "time"), [in_full("14:30:08")]);
}

#[test]
fn a_line_appended_to_a_file_with_one_date_in_a_message_gets_the_time_of_reading() {
    let (server, host) = (Server::start(), Host::new());
    let args = ["--file", "app.log", "--timestamp", "auto"];
    host.append_lines("app.log", &["Release Date: 2023-02-17T08:19:37Z", "listening"]);
    let warning = host.ship(server.fast, &args).stderr;
    assert!(warning.contains("inside a message"), "{warning}");
    host.append_lines("app.log", &["request"]);
    host.ship(server.fast, &args);
    let times = field(&server.records(), "time");
    assert_eq!(
        times.iter().map(|time| time.starts_with("2023")).collect::<Vec<_>>(),
        [true, false, false]
    );
}
