use super::*;
use crate::settings::SourceSettings;

impl RecordSink for Vec<String> {
    fn advise(&mut self, _: Topic, _: &str, _: &str) {}

    fn withdraw(&mut self, _: Topic, _: &str) {}

    fn record(&mut self, Shaped { time, source, text, continues, .. }: Shaped<'_>) {
        let time = time.map(|time| format!("{time} ")).unwrap_or_default();
        let output = source.label("output").map(|name| format!("{name}: ")).unwrap_or_default();
        let mark = if continues { "…" } else { "" };
        self.push(format!("{time}{output}{mark}{}", String::from_utf8_lossy(text)));
    }

    fn filtered(&mut self) {
        self.push("(dropped)".to_owned());
    }

    fn split(&mut self, _: &Source) {}
}

/// Restarts from the saved state before every line.
fn shape(configure: impl FnOnce(&mut SourceSettings), input: impl AsRef<[u8]>) -> Vec<String> {
    let mut settings = SourceSettings::default();
    configure(&mut settings);
    let rules = Rules::new(&settings).unwrap();
    let mut shaper = Shaper::new(&rules, rules.source([]));
    let mut records = Vec::new();
    for text in input.as_ref().split(|&byte| byte == b'\n') {
        let mut saved = Vec::new();
        shaper.encode(&mut saved);
        assert!(!String::from_utf8_lossy(&saved).contains("hunter2"));
        shaper = Shaper::new(&rules, rules.source([]));
        shaper.restore(&mut Reader::new(&saved)).unwrap();
        shaper.push(Line { text, continues: false, is_cut: false }, &mut records);
    }
    shaper.flush(&mut records);
    records
}

fn auto(settings: &mut SourceSettings) {
    settings.multiline = Some("auto".into());
}

#[test]
fn auto_joins_java_python_go_and_rust_traces() {
    let records = [
        "ERROR failed\njava.lang.IllegalStateException: no\n\tat a.B.run(B.java:1)\nCaused by: java.io.IOException\n\t... 3 more",
        "INFO plain",
        "ERROR:root:failed\nTraceback (most recent call last):\n  File \"a.py\", line 1\n    f()\nKeyError: 'k'\n\n\
         During handling of the above exception, another exception occurred:\n\n\
         Traceback (most recent call last):\n  File \"a.py\", line 3\nValueError: no",
        "Traceback (most recent call last):\n  File \"b.py\", line 1\nOSError",
        "panic: runtime error: index out of range\n[signal SIGSEGV]\n\ngoroutine 1 [running]:\nmain.(*T).run(0x1, {0x2})\n\t/a/main.go:8 +0x1d\n\
         created by main.main\n\t/a/main.go:3\nexit status 2",
        "thread 'main' (7) panicked at src/main.rs:2:5:\nboom\nstack backtrace:\n   0: a::main\n             at ./main.rs:2\nnote: Some details are omitted",
        "INFO call f(x)",
        "",
        "INFO last",
    ];
    assert_eq!(shape(auto, records.join("\n")), records);
}

#[test]
fn a_start_pattern_joins_all_other_lines_up_to_the_record_limit() {
    let starts = |settings: &mut SourceSettings| settings.multiline = Some(r"^\[".into());
    assert_eq!(shape(starts, "[1\na\n\n[2"), ["[1\na\n", "[2"]);
    let long = "x".repeat(400_000);
    let records = shape(starts, ["[1", &long, &long, &long].join("\n"));
    assert_eq!(records.iter().map(String::len).collect::<Vec<_>>(), [800_004, 400_000]);
}

#[test]
fn a_line_without_a_time_takes_the_previous_lines() {
    let records =
        shape(|settings| settings.timestamp = "auto".into(), "head\n2026-01-15T10:30:00Z a\nb");
    assert_eq!(
        records,
        ["head", "2026-01-15T10:30:00.000Z 2026-01-15T10:30:00Z a", "2026-01-15T10:30:00.000Z b"]
    );
}

#[test]
fn cri_pieces_join_within_their_own_output() {
    let input = ["stdout P a", "stderr F x", "stdout F b", "stdout F", "stderr P never ends"]
        .map(|line| format!("2026-01-15T10:30:00.1Z {line}"));
    assert_eq!(
        shape(|_| {}, input.join("\n")),
        ["stderr: x", "stdout: ab", "stdout: ", "stderr: never ends"]
    );
}

#[test]
fn docker_pieces_join_even_inside_a_character() {
    let line = |log: &[u8]| {
        [br#"{"log":""#, log, br#"","stream":"stdout","time":"2026-01-15T10:30:00Z"}"#].concat()
    };
    let input = [line(b"caf\xc3"), line(b"\xa9 \\\"x\\\"\\r\\n")].join(&b'\n');
    assert_eq!(shape(|_| {}, &input), ["stdout: café \"x\""]);
    assert_eq!(shape(|settings| settings.format = crate::LineFormat::Plain, &input).len(), 2);
    let own_json = r#"{"log":"a","stream":"stdout","time":"t","user":7}"#;
    assert_eq!(shape(|_| {}, own_json), [own_json]);
}

#[test]
fn secrets_and_dropped_records_reach_neither_the_records_nor_the_saved_state() {
    let configure = |settings: &mut SourceSettings| {
        auto(settings);
        settings.prefixes = vec!["web".into(), "eu".into()];
        settings.redact = vec![r"password=(\S+)".into(), r"\d{16}".into()];
        settings.drop = vec!["^DEBUG".into()];
    };
    let records = shape(
        configure,
        "a password=hunter2 b\n  card 1234567812345678\nDEBUG hunter2\n  hunter2\nc",
    );
    assert_eq!(
        records,
        ["web eu a password=[REDACTED] b\n  card [REDACTED]", "(dropped)", "web eu c"]
    );
}

#[test]
fn fuzz_container_logs_and_timestamps() {
    let samples = [
        r#"{"log":"a\u00e9\n","stream":"stdout","time":"2026-01-15T10:30:00.123456789Z"}"#,
        "2026-01-15T10:30:00.1Z stdout P a\n2026-01-15T10:30:00.1+01:00 stderr F:x b\n\tat c",
        "Jan  2 03:04:05 host app: x\n10.0.0.1 - - [15/Jan/2026:10:30:00 +0100] y\n{\"ts\":1768473000.5}\nI0115 10:30:00.123456 z",
    ];
    let mut settings = SourceSettings::default();
    (settings.multiline, settings.timestamp) = (Some("auto".into()), "auto".into());
    let rules = Rules::new(&settings).unwrap();
    oklog_testkit::fuzz(&samples, move |input| {
        let (mut shaper, mut records) = (Shaper::new(&rules, rules.source([])), Vec::new());
        shaper.written_by = UnixMillis::new(1_768_473_000_000);
        for text in input.split(|&byte| byte == b'\n') {
            shaper.push(Line { text, continues: false, is_cut: false }, &mut records);
        }
        shaper.flush(&mut records);
        assert!(!records.is_empty());
        shaper.last_time.is_some()
    });
}
