use crate::shape::tests::{auto, outcome, shape};

/// Records as programs write them, separated by lines of `~~~`.
const SAMPLES: [&str; 9] = [
    include_str!("samples/java.txt"),
    include_str!("samples/python.txt"),
    include_str!("samples/go.txt"),
    include_str!("samples/rust.txt"),
    include_str!("samples/dotnet.txt"),
    include_str!("samples/node.txt"),
    include_str!("samples/php.txt"),
    include_str!("samples/ruby.txt"),
    include_str!("samples/separate.txt"),
];

fn records(sample: &str) -> Vec<&str> {
    sample.strip_suffix('\n').unwrap().split("\n~~~\n").collect()
}

#[track_caller]
fn assert_kept_apart(records: &[impl AsRef<str>]) {
    let records: Vec<_> = records.iter().map(AsRef::as_ref).collect();
    let found = shape(auto, records.join("\n"));
    for (found, expected) in found.iter().zip(&records) {
        assert!(found == expected, "found:\n{found}\n\nexpected:\n{expected}");
    }
    assert_eq!(found.len(), records.len());
}

#[test]
fn each_trace_is_one_record_also_in_colour_and_with_no_break_spaces() {
    for records in SAMPLES.map(records) {
        assert_kept_apart(&records);
        let changed = |change: fn(&str) -> String| -> Vec<_> {
            records.iter().map(|record| change(record)).collect()
        };
        assert_kept_apart(&changed(|record| record.replace(' ', "\u{a0}")));
        assert_kept_apart(&changed(|record| match record {
            "" => String::new(),
            _ => format!("\x1b[31m{}", record.replace('\n', "\x1b[0m\n\x1b[31m")),
        }));
    }
}

#[test]
fn a_trace_is_one_record_behind_its_containers_name_and_takes_no_line_of_another() {
    for origin in ["web-1  | ", "\x1b[36mdb |\x1b[0m ", "[pod/web-7d/app] "] {
        let behind =
            |record: &&str| format!("{origin}{}", record.replace('\n', &format!("\n{origin}")));
        // Skip the last sample: behind a name, its blank line would stay with the record before it,
        // as a line of spaces does.
        for records in SAMPLES[..8].iter().copied().map(records) {
            assert_kept_apart(&records.iter().map(behind).collect::<Vec<_>>());
        }
    }
    assert_kept_apart(&["web-1 | ERROR failed", "web-2 |   at a.B.run(B.java:1)"]);
    assert_kept_apart(&["info | a table", "info |   7 rows"]);
}

#[test]
fn a_loggers_next_record_ends_any_trace_and_no_trace_is_cause_for_advice() {
    let nexts = [
        "2026-01-15 09:30:09 INFO next",
        "Jan 15 09:30:09 host app[7]: next",
        " INFO 2026-01-15 09:30:09 next",
        r#"{"time":"2026-01-15T09:30:09Z"}"#,
        "ts=2026-01-15T09:30:09Z msg=next",
        r#"10.0.0.1 - - [15/Jan/2026:09:30:09 +0000] "GET /""#,
    ];
    for record in SAMPLES.into_iter().flat_map(records) {
        for next in nexts {
            assert_kept_apart(&[record, next]);
        }
        for multiline in [None, Some("auto".to_owned())] {
            let configure = |settings: &mut crate::SourceSettings| {
                (settings.timestamp, settings.multiline) = ("auto".into(), multiline);
            };
            assert_eq!(outcome(configure, [nexts[0], record].join("\n")).advice, [""; 0]);
        }
    }
}

#[test]
fn lines_in_any_order_are_all_kept_and_in_that_order() {
    let lines: Vec<_> = SAMPLES.iter().flat_map(|sample| sample.lines()).collect();
    let mut rng = fastrand::Rng::with_seed(1);
    for _ in 0..200 {
        let mut input = Vec::new();
        for _ in 0..12 {
            let start = rng.usize(..lines.len());
            input.extend(lines[start..].iter().take(rng.usize(1..5)).copied());
        }
        assert_eq!(shape(auto, input.join("\n")).join("\n"), input.join("\n"));
    }
}

#[test]
fn only_so_many_lines_wait_for_a_frame() {
    let input = format!("ERROR a{}\n\tat b", "\nplain".repeat(200));
    let found = shape(auto, &input);
    assert_eq!((found.len(), &*found[200]), (201, "plain\n\tat b"));
}
