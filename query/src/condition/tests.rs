use std::sync::Arc;

use oklog_common::query::FieldFilter;
use oklog_common::source::Source;

use super::equals;
use crate::{BadFields, FieldPlan, RecordReader};

fn plan(expression: &str) -> Result<FieldPlan, BadFields> {
    let mut filter = FieldFilter::default();
    filter.conditions.push(expression.to_owned());
    FieldPlan::new(&filter)
}

fn passes(plan: FieldPlan, line: &[u8]) -> bool {
    let mut reader = RecordReader::new(Arc::new(plan), &[]);
    let source = reader.source_fields(&Source::default());
    reader.read(&source, &[], line).is_some()
}

const LINE: &[u8] = br#"{"level":"warn","status":"503","took":"1.5s","size":2048,"duration_ms":700,"path":"/health/live","msg":"timed out","zip":"01234","a b":1,"id":9007199254740993}"#;

#[test]
fn comparisons_hold_as_the_manual_says() {
    let holding = [
        "status=503",
        "status>=500 and status<600",
        "status=5*",
        "status=503.0",
        "status!=200",
        "took>1s",
        "took=1500ms",
        "took<2",
        "size<=2KiB",
        "size=2KiB",
        "duration_ms>0.5s",
        "duration_ms<1s",
        "path=/health*",
        "path=*alt*live",
        "shape(path)=/health/live",
        r#"msg~"time(d )?out""#,
        r"msg~timed\s",
        "msg!~^out",
        "msg='timed out'",
        "msg>timea",
        "status",
        "not user",
        "not user=bob",
        "level=warn",
        "level>=info",
        "level=WARNING",
        "zip=1234",
        "\"a b\"=1",
        "id=9007199254740993",
        "stream=default",
        "pattern=\"timed out\"",
        "user or status=1 or (took and not (size=1))",
        "status=503 OR user AND user",
    ];
    let failing = [
        "status=50",
        "status>503",
        "status!=503",
        "path>5",
        "took>1KiB",
        "path=/health",
        "path=\"/health*\"",
        "user",
        "user!=bob",
        "user!~bob",
        "user<1",
        "level>=error",
        "zip=\"1234\"",
        "id=9007199254740992",
        "not status=503",
        "(status=503 or user) and user",
    ];
    for (expressions, expected) in [(&holding[..], true), (&failing[..], false)] {
        for expression in expressions {
            assert_eq!(passes(plan(expression).unwrap(), LINE), expected, "{expression}");
        }
    }
}

#[test]
fn a_mistake_has_a_caret_under_its_place() {
    let deep = "(".repeat(100);
    for (expression, place, problem) in [
        ("status>=", 8, "expected a value"),
        ("status=>5", 7, "unknown operator"),
        ("status= and x", 8, "expected a value"),
        ("a=1 and", 7, "expected a field"),
        ("msg=timed out", 10, "double quotes"),
        ("(a=1", 4, "closing )"),
        ("a=1)", 3, "closes nothing"),
        ("名=\"x", 3, "never closed"),
        ("a~\"(\"", 2, "bad regex"),
        ("size>1000K", 5, "not a number"),
        ("took<1,5s", 5, "not a number"),
        ("level>=loud", 7, "not a level"),
        ("", 0, "expected a field"),
        (&deep, 61, "nested"),
    ] {
        let Err(BadFields::Condition(error)) = plan(expression) else { panic!("{expression}") };
        let shown = error.with_caret();
        assert!(shown.contains(problem), "{shown}");
        assert_eq!(shown.lines().last().unwrap().find('^'), Some(2 + place), "{shown}");
    }
}

#[test]
fn the_expression_for_a_value_selects_that_value_alone() {
    let values: [&[u8]; 9] =
        [b"plain", b"7", b"007", b"a*", b"ab", b"say \\\"hi\\\" \\\\", b"\xff\\u001b", b"", b"and"];
    let line = |value: &[u8]| [b"{\"or\":\"", value, b"\"}"].concat();
    for value in values {
        let mut decoded = Vec::new();
        crate::text::unescape(value, &mut decoded);
        let expression = equals(&"or".parse().unwrap(), &decoded);
        for other in values {
            assert_eq!(
                passes(plan(&expression).unwrap(), &line(other)),
                other == value,
                "{expression}"
            );
        }
    }
}

#[test]
fn the_filters_are_asked_only_for_text_that_every_match_has() {
    let is_ruled_out = |expression: &str, line: &str| {
        plan(expression).unwrap().needed_text().is_some_and(|text| !text.is_match(line.as_bytes()))
    };
    for expression in ["trace=abc123def", "a=hello or b=world", "a=*hello* and b>1", "n=123456789"]
    {
        assert!(is_ruled_out(expression, "other"), "{expression}");
    }
    for expression in ["a!=hello", "not a=hello", "a=hello or b>1", "stream=hello", "level=error"] {
        assert!(!is_ruled_out(expression, "other"), "{expression}");
    }
    assert!(!is_ruled_out("n=123456700", "n=1.234567e+08"));
    assert!(!is_ruled_out("msg=\"Müller/Schmidt\"", r#"{"msg":"M\u00fcller\/Schmidt"}"#));
}

/// The input is an expression, a newline, and a line to test it on.
#[test]
fn fuzz_where_expressions() {
    let expressions = [
        "status>=500 and not path=/health*",
        r#"(msg~"time(d )?out" or shape(path)='/a') and took>1.5s"#,
        r#".size<=10KiB or "a b"!="\u00e9" or level>=warn and pattern!~^x"#,
    ];
    oklog_testkit::fuzz(
        &expressions.map(|text| [text.as_bytes(), b"\n", LINE].concat()),
        |input| {
            let (expression, line) = input.split_at(memchr::memchr(b'\n', input).unwrap_or(0));
            match plan(&String::from_utf8_lossy(expression)) {
                Ok(plan) => _ = passes(plan, line),
                Err(BadFields::Condition(error)) => {
                    assert_eq!(error.with_caret().lines().count(), 3, "{error}");
                    return false;
                }
                Err(_) => return false,
            }
            true
        },
    );
}
