use oklog_common::codec::Reader;

use super::*;
use crate::settings::SourceSettings;

/// When the logs of these tests were last written to.
const WRITTEN_BY: &str = "2026-12-01T00:00:00Z";

/// What a shaper made of some lines.
#[derive(Debug, Default, PartialEq)]
pub(super) struct Outcome {
    /// Each record's text, with its time, output and attributes.
    pub records: Vec<String>,
    pub times: Vec<Option<UnixMillis>>,
    /// The advice that has not been withdrawn.
    pub advice: Vec<String>,
}

impl RecordSink for Outcome {
    fn advise(&mut self, _: Topic, _: &str, message: &str) {
        self.advice.push(message.to_owned());
    }

    fn withdraw(&mut self, _: Topic, _: &str) {
        self.advice.clear();
    }

    fn record(
        &mut self,
        ShapedRecord { time, source, text, attributes, continues }: ShapedRecord<'_>,
    ) {
        self.times.push(time);
        let time = time.map(|time| format!("{time} ")).unwrap_or_default();
        let output = source.label("output").map(|name| format!("{name}: ")).unwrap_or_default();
        let mark = if continues { "…" } else { "" };
        let attributes: String =
            attributes.iter().map(|a| format!(" <{}={}>", a.key, a.value)).collect();
        self.records
            .push(format!("{time}{output}{mark}{}{attributes}", String::from_utf8_lossy(text)));
    }

    fn filtered(&mut self) {
        self.records.push("(dropped)".to_owned());
    }

    fn split(&mut self, _: &Source) {}
}

fn start(rules: &Arc<Rules>) -> Shaper {
    let mut shaper = Shaper::new(rules, rules.source([]));
    shaper.written_by = UnixMillis::from_timestamp(WRITTEN_BY.parse().unwrap());
    shaper
}

fn restart(shaper: &Shaper) -> Shaper {
    let mut saved = Vec::new();
    shaper.encode(&mut saved);
    assert!(!String::from_utf8_lossy(&saved).contains("hunter2"));
    let (mut restored, mut reader) = (start(shaper.rules()), Reader::new(&saved));
    restored.restore(&mut reader).unwrap();
    assert!(reader.is_empty());
    restored
}

fn rules(configure: impl FnOnce(&mut SourceSettings)) -> Arc<Rules> {
    let mut settings = SourceSettings::default();
    configure(&mut settings);
    Rules::new(&settings).unwrap()
}

/// Shapes the lines, and checks that a restart before each of them gives the same records.
#[track_caller]
pub(super) fn outcome(
    configure: impl FnOnce(&mut SourceSettings),
    input: impl AsRef<[u8]>,
) -> Outcome {
    let rules = rules(configure);
    let [plain, restarted] = [false, true].map(|restarts| {
        let (mut shaper, mut outcome) = (start(&rules), Outcome::default());
        for text in input.as_ref().split(|&byte| byte == b'\n') {
            if restarts {
                shaper = restart(&shaper);
            }
            shaper.push(Line { text, continues: false, is_cut: false }, &mut outcome);
        }
        shaper.flush(&mut outcome);
        outcome
    });
    assert_eq!(plain.records, restarted.records);
    plain
}

#[track_caller]
pub(super) fn shape(
    configure: impl FnOnce(&mut SourceSettings),
    input: impl AsRef<[u8]>,
) -> Vec<String> {
    outcome(configure, input).records
}

pub(super) fn auto(settings: &mut SourceSettings) {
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
fn escapes_go_before_anything_is_redacted_dropped_or_saved() {
    let configure = |settings: &mut SourceSettings| {
        settings.strips_ansi = true;
        settings.redact = vec![r"password=(\S+)".into()];
        settings.drop = vec!["^DEBUG".into()];
    };
    let input = [
        "\x1b[1mpassword\x1b[0m=hunter2",
        "\x1b[34mDEBUG\x1b[0m hunter2",
        "2026-01-15T10:30:00Z stdout P password\x1b[2m=hunter2 a\x1b[3",
        "2026-01-15T10:30:00Z stdout F 1mb",
        r#"{"log":"\u001b[31mred\u001b[0m\n","stream":"stderr","time":"2026-01-15T10:30:00Z"}"#,
    ];
    assert_eq!(
        shape(configure, input.join("\n")),
        ["password=[REDACTED]", "(dropped)", "stdout: password=[REDACTED] ab", "stderr: red"]
    );
}

#[test]
fn a_held_line_that_is_dropped_takes_only_its_own_record_with_it() {
    let configure = |settings: &mut SourceSettings| {
        auto(settings);
        settings.drop = vec!["^noise".into(), "^$".into()];
    };
    assert_eq!(
        shape(
            configure,
            "ERROR a\nnoise hunter2\n  more\nERROR b\n\na.BError: x\n\tat c\n\nINFO d"
        ),
        ["ERROR a", "(dropped)", "ERROR b\na.BError: x\n\tat c", "(dropped)", "INFO d"]
    );
}

#[test]
fn docker_attributes_are_redacted_and_stay_with_the_first_line() {
    let line = |log: &str, tag: &str| {
        let attrs = format!(r#"{{"password":"hunter2","tag":"{tag}"}}"#);
        format!(
            r#"{{"log":"{log}","stream":"stdout","attrs":{attrs},"time":"2026-01-15T10:30:00Z"}}"#
        )
    };
    let configure = |settings: &mut SourceSettings| {
        auto(settings);
        settings.redact = vec![r"password=(\S+)".into(), r"^\d{16}$".into()];
    };
    let input = [
        line(r"ERROR a\n", "1"),
        line(r"  more\n", "2"),
        line(r"held\n", "1234567812345678"),
        line("INFO cut", "4"),
    ];
    assert_eq!(
        shape(configure, input.join("\n")),
        [
            "stdout: ERROR a\n  more <password=[REDACTED]> <tag=1>",
            "stdout: held <password=[REDACTED]> <tag=[REDACTED]>",
            "stdout: INFO cut <password=[REDACTED]> <tag=4>",
        ]
    );
}

#[test]
fn attributes_that_do_not_fit_are_left_out_with_one_warning() {
    let attribute = |key: &str, len| Attribute { key: key.into(), value: "v".repeat(len) };
    let (mut shaper, mut outcome) = (start(&rules(|_| {})), Outcome::default());
    for _ in 0..2 {
        let line = Line { text: b"a", continues: false, is_cut: false };
        let attributes = [attribute("huge", 1 << 20), attribute("small", 1)];
        shaper.push_dated(line, UnixMillis::MIN, &attributes, &mut outcome);
    }
    assert_eq!(outcome.records, ["1970-01-01T00:00:00.000Z a <small=v>"; 2]);
    assert!(matches!(&outcome.advice[..], [only] if only.contains("64 KiB of attributes")));
}

#[test]
fn true_and_false_are_no_regexes_and_a_regex_that_matches_nothing_is_reported() {
    let with = |setting: &'static str| {
        move |settings: &mut SourceSettings| settings.multiline = Some(setting.into())
    };
    assert_eq!(shape(with("true"), "a\n b\ntrue"), ["a\n b", "true"]);
    assert_eq!(shape(with("false"), "a\n b"), ["a", " b"]);
    let warnings = ["true", "false", "auto"].map(|setting| rules(with(setting)).warnings().len());
    assert_eq!(warnings, [1, 1, 0]);
    let advice = outcome(with("atuo"), "a\nb").advice;
    assert!(matches!(&advice[..], [only] if only.contains("\"atuo\" matches no line of stdin")));
    assert_eq!(outcome(with("^b"), "a\nb").advice, [""; 0]);
}

#[test]
fn fuzz_container_logs_and_timestamps() {
    let samples = [
        r#"{"log":"a\u00e9\n","stream":"stdout","attrs":{"a":"b"},"time":"2026-01-15T10:30:00.123456789Z"}"#,
        "2026-01-15T10:30:00.1Z stdout P a\n2026-01-15T10:30:00.1+01:00 stderr F:x b\n\tat c",
        "Jan  2 03:04:05 host app: x\n10.0.0.1 - - [15/Jan/2026:10:30:00 +0100] y\n{\"ts\":1768473000.5}\nI0115 10:30:00.123456 z",
        "\x1b[32mThu Jan 15 9:30:05\u{a0}PM CST 2026\x1b[0m ERROR a\n\na.B: c\nd\n\tat e\n01/02/26 10:30:05 f",
    ];
    let rules = rules(|settings| {
        (settings.multiline, settings.timestamp) = (Some("auto".into()), "auto".into());
    });
    oklog_testkit::fuzz(&samples, move |input| {
        let (mut shaper, mut outcome) = (start(&rules), Outcome::default());
        for text in input.split(|&byte| byte == b'\n') {
            shaper.push(Line { text, continues: false, is_cut: false }, &mut outcome);
        }
        shaper.flush(&mut outcome);
        assert!(!outcome.records.is_empty());
        shaper.last_time.is_some()
    });
}

#[test]
fn fuzz_saved_state() {
    let rules = rules(|settings| {
        (settings.multiline, settings.timestamp) = (Some("auto".into()), "auto".into());
    });
    let (mut shaper, mut saved) = (start(&rules), Vec::new());
    for text in [&b"2026-01-15 10:30:00 ERROR a"[..], b"", b"held"] {
        shaper.push(Line { text, continues: false, is_cut: false }, &mut Outcome::default());
    }
    shaper.encode(&mut saved);
    oklog_testkit::fuzz(&[saved], move |input| {
        let (mut shaper, mut outcome) = (start(&rules), Outcome::default());
        let is_whole = shaper.restore(&mut Reader::new(input)).is_ok();
        let line = Line { text: b"01/15/2026 10:30:01 b", continues: false, is_cut: false };
        shaper.push(line, &mut outcome);
        shaper.flush(&mut outcome);
        assert!(!outcome.records.is_empty());
        is_whole
    });
}
