use std::collections::BTreeMap;
use std::path::Path;
use std::sync::Arc;

use fastrand::Rng;
use oklog_common::disk::Disk;
use oklog_common::frame::BatchBuilder;
use oklog_common::id::{Counter, RecordId};
use oklog_common::query::FieldFilter;
use oklog_common::record::{Attribute, Record};
use oklog_common::source::Source;
use oklog_common::time::UnixMillis;
use oklog_segment::{
    Arrival, DecodedBatch, Layout, Maturity, SegmentReader, SegmentWriter, Trailer,
};
use oklog_testkit::PowerDisk;

use super::{FieldPlan, RecordReader, Row, TreeOutcome};
use crate::name::FieldName;

fn names(texts: &[&str]) -> Vec<FieldName> {
    texts.iter().map(|text| text.parse().unwrap()).collect()
}

fn record(text: &[u8]) -> Record {
    Record::new(RecordId::MIN, Arc::default(), text.to_vec())
}

fn value(name: &str, record: &Record) -> Option<String> {
    let mut reader = RecordReader::new(Arc::default(), &names(&[name]));
    let value = reader.read_record(record).unwrap().get(0);
    value.map(|value| String::from_utf8_lossy(value).into())
}

/// Returns the listed fields of a line, apart from its stream, as `key=value|…`.
fn listing(line: &str) -> String {
    let mut reader = RecordReader::listing(Arc::default(), &[], true);
    let row = reader.read_record(&record(line.as_bytes())).unwrap();
    let pair =
        |&slot| format!("{}={}", row.name(slot), String::from_utf8_lossy(row.at(slot).unwrap()));
    Vec::from_iter(row.listed()[1..].iter().map(pair)).join("|")
}

#[test]
fn fields_are_found_in_each_kind_of_line() {
    for (line, expected) in [
        (
            r#"{"a":1,"b":{"c":"x","d":{},"e":[1,{"f":"]"}]},"g":null}"#,
            r#"a=1|b.c=x|b.e=[1,{"f":"]"}]|g=null"#,
        ),
        (
            r#"{ "a" : "f\u00fcr \"x\" \ud83d\ude00 \ud83d", "k\/": true }"#,
            "a=für \"x\" 😀 \u{fffd}|k/=true",
        ),
        (r#"api-1 | [x] {"a":1} b=2"#, "a=1|b=2"),
        (r#"{"a":"b=1 {\"c\":2}","a":2,"d":"cut"#, r#"a=b=1 {"c":2}|d=cut"#),
        (r#"{"a":1,oops b=2"#, "a=1|b=2"),
        (r#"a=1 msg="x b=2" c='y z' d= e={"f":1}"#, "a=1|msg=x b=2|c=y z|d=|e.f=1"),
        (
            "done (uid=0), took=5ms. tags=a,b x=1,y=2; --flag=on",
            "uid=0|took=5ms|tags=a,b|x=1|y=2|flag=on",
        ),
        ("GET /a?b=1&c=2 url=/d?e=3 key=YQ== {not json}", "url=/d?e=3|key=YQ=="),
        ("\x1b[2mstatus\x1b[0m\x1b[2m=\x1b[0m200", "status=200"),
        (r#"{"stream":"stdout"}"#, ".stream=stdout"),
        (
            r#"10.0.0.1 - bob [15/Jan/2026:09:30:05 +0000] "GET /a?b=1 HTTP/1.1" 404 12 "-" "x y=1" rt=0.2"#,
            "client=10.0.0.1|user=bob|method=GET|path=/a?b=1|status=404|bytes=12|referer=-|agent=x y=1|rt=0.2",
        ),
        (
            r#"web: ::1 - - [15/Jan/2026:09:30:05 +0000] "\x16\x03" 400 0"#,
            "client=::1|user=-|status=400|bytes=0",
        ),
        (
            r#"::1 - - [15/Jan/2026:09:30:05 +0000] "GET /cu"#,
            "client=::1|user=-|method=GET|path=/cu",
        ),
        (r#"a b c [main] "hello" d=1"#, "d=1"),
    ] {
        assert_eq!(listing(line), expected, "{line}");
    }
    let nested = record(br#"{"user":{"id":7,"name":"}"},"x":1}"#);
    assert_eq!(value("user", &nested).unwrap(), r#"{"id":7,"name":"}"}"#);
}

#[test]
fn a_label_comes_before_an_attribute_and_that_before_the_text() {
    let mut record = record(b"a=text b=text c=text took 12 ms");
    record.source =
        Arc::new(Source::new("s".parse().unwrap(), ["a=label".parse().unwrap()]).unwrap());
    record.attributes =
        ["a", "b"].map(|key| Attribute { key: key.into(), value: "attribute".into() }).into();
    for (name, expected) in
        [("a", "label"), ("b", "attribute"), ("c", "text"), (".a", "text"), ("stream", "s")]
    {
        assert_eq!(value(name, &record).unwrap(), expected);
    }
    let mut filter = FieldFilter::default();
    filter.extractions.push(r"took (?<c>\d+)".into());
    let mut reader = RecordReader::new(Arc::new(FieldPlan::new(&filter).unwrap()), &names(&["c"]));
    assert_eq!(reader.read_record(&record).unwrap().get(0).unwrap(), b"12");
}

#[test]
fn levels_come_from_priorities_fields_letters_and_words() {
    for (line, expected) in [
        (r#"{"level":50,"msg":"INFO"}"#, Some("error")),
        (r#"WARN {"severity":"Information"}"#, Some("info")),
        ("lvl=dbug", Some("debug")),
        ("level=custom ERROR", Some("error")),
        ("E0115 09:30:05.123456 1 main.go:1] INFO", Some("error")),
        ("2026-01-15 \x1b[31mERROR\x1b[0m failed", Some("error")),
        ("09:30 [core:warn] ERROR", Some("warn")),
        ("[09:30] production.CRITICAL: x", Some("fatal")),
        ("panic: index out of range", Some("fatal")),
        ("no error here, ERRORS=0 in /info", None),
        (r#"{"msg":"ERROR"}"#, None),
    ] {
        assert_eq!(value("level", &record(line.as_bytes())).as_deref(), expected, "{line}");
    }
    let mut record = record(b"level=info");
    record.attributes.push(Attribute { key: "severity".into(), value: "WARN2".into() });
    assert_eq!(value("level", &record).unwrap(), "warn");
    record.source =
        Arc::new(Source::new("s".parse().unwrap(), ["priority=err".parse().unwrap()]).unwrap());
    assert_eq!(value("level", &record).unwrap(), "error");
}

#[test]
fn patterns_and_shapes_mask_what_varies() {
    for (line, expected) in [
        ("order 17 shipped", "order <_> shipped"),
        (
            "Jan 15 09:30:05 sshd[12]: from 10.0.0.1 user=bob\n\tat x",
            "<_> sshd[<_>]: from <_> user=<_>",
        ),
        ("GET /orders/17 took 12 ms, attempt:3", "GET /orders/<_> took <_>, attempt:<_>"),
        (r#"{"level":"info","msg":"order 17 shipped","a":1}"#, "order <_> shipped"),
        (r#"ts=1 level=info msg="cache miss" key=a"#, "cache miss"),
        (r#"{"a":"x y","b": [1,"z"],"c":{"d":true}}"#, r#"{"a":<_>,"b":<_>,"c":{"d":<_>}}"#),
        ("type=LOGIN msg=audit(1.2:3): ok", "type=<_> msg=<_>): ok"),
        (
            r#"::1 - - [15/Jan/2026:09:30:05 +0000] "GET /v2/a/17?b HTTP/1.1" 404 0"#,
            "GET /v2/a/<_> 404",
        ),
    ] {
        assert_eq!(value("pattern", &record(line.as_bytes())).unwrap(), expected);
    }
    let line = record(b"p=/api/v2/orders/17/550e8400-e29b-abcd-a716-446655440000.json");
    assert_eq!(value("shape(p)", &line).unwrap(), "/api/v2/orders/<_>/<_>.json");
}

/// Pieces of lines. Each `#` becomes a random value.
const PIECES: [&str; 45] = [
    "{",
    "}",
    "{\"",
    "\"",
    "\":",
    "\":\"",
    "\",\"",
    ",",
    " ",
    " ",
    "=",
    "=\"",
    "[",
    "]",
    "] \"",
    "\\",
    "\\u00",
    "a",
    "b",
    "msg",
    "level",
    "#",
    "#",
    "#",
    ":",
    ".",
    "-",
    "/",
    "é",
    "\n",
    "ERROR",
    "warn",
    "DEBUG",
    "'",
    ")",
    " a=#",
    " b=x#y,c=#",
    " msg=\"got # of #\"",
    "{\"a\":#,\"b\":{\"c\":\"#\"}",
    "\"level\":#",
    "E0115 ",
    "\x1b[31m",
    " - - [#] \"GET /# HTTP/1.1\" 200 #",
    "; Jan # KB",
    "\r",
];

fn random_value(rng: &mut Rng, kind: u8) -> String {
    let number = rng.u32(..70);
    match kind {
        0 => format!("{:08x}", rng.u32(..) | 1 << 28 & 0x7fff_ffff),
        1 => format!("{number}.{}ms", rng.u8(..)),
        2 => format!("09:{number:02}:05,{}", rng.u8(..)),
        3 => format!("{number}{}", rng.choice([",bad", "-DEBUG", ":face", "x", ""]).unwrap()),
        4 => format!("{}01{number:02}", rng.choice(['I', 'E', 'x']).unwrap()),
        _ => number.to_string(),
    }
}

fn random_lines(rng: &mut Rng) -> Vec<String> {
    let mut template = || {
        let pieces =
            Vec::from_iter((0..rng.u8(1..12)).map(|_| (rng.choice(PIECES).unwrap(), rng.u8(..9))));
        (pieces, rng.usize(..12))
    };
    let templates = Vec::from_iter((0..8).map(|_| template()));
    let mut line = || {
        let (pieces, varying) = rng.choice(&templates).unwrap();
        let mut line = String::new();
        for (place, &(piece, kind)) in pieces.iter().enumerate() {
            // Pieces that vary make many wordings, which the writer then splits.
            let is_varying = [place, place + 1].contains(varying);
            for character in if is_varying { rng.choice(PIECES).unwrap() } else { piece }.chars() {
                match character {
                    '#' => line += &random_value(rng, kind),
                    _ => line.push(character),
                }
            }
        }
        line
    };
    (0..400).map(|_| line()).collect()
}

type Values = BTreeMap<String, Vec<u8>>;

fn values_of(row: &Row, asked: &[FieldName]) -> Values {
    let listed =
        row.listed().iter().map(|&slot| (format!("listed {}", row.name(slot)), row.at(slot)));
    let asked = asked.iter().enumerate().map(|(index, name)| (name.to_string(), row.get(index)));
    listed.chain(asked).filter_map(|(name, value)| Some((name, value?.to_vec()))).collect()
}

/// Stores the lines as columns, and checks that each row which the tree gives is that of the text.
/// Returns how many rows the tree gave.
fn check_tree(lines: &[impl AsRef<[u8]>], asked: &[FieldName], lists_all: bool) -> usize {
    let (mut builder, source, now) = (BatchBuilder::default(), Arc::default(), UnixMillis::new(1));
    lines.iter().for_each(|line| builder.push(now, &source, line.as_ref(), false));
    let batch = builder.seal(Counter::MIN, now).unwrap().decode().unwrap();
    let (disk, path) = (PowerDisk::default(), Path::new("segment"));
    let layout = Layout { column_bonus: 1 << 20, ..Layout::STANDARD };
    let mut writer = SegmentWriter::new(disk.create(path).unwrap(), layout, Maturity::default());
    writer
        .add_stripe(&[DecodedBatch { arrival: Arrival::first_at(now), sealed_at: now, batch }])
        .unwrap();
    writer.finish().unwrap();

    let file = disk.open(path).unwrap();
    let (trailer, segment) = (Trailer::read(&*file).unwrap(), SegmentReader::new(file));
    let footer = segment.footer(&trailer).unwrap();
    let [mut by_tree, mut by_text] =
        [(); 2].map(|()| RecordReader::listing(Arc::default(), asked, lists_all));
    let (fields, mut sure) = (by_tree.source_fields(&source), 0);
    for entry in footer.blocks.iter().filter(|entry| entry.has_columns()) {
        let mut block = segment.block(&footer, entry);
        let entries = block.entries(Vec::new()).unwrap();
        let texts = Vec::from_iter(entries.iter().map(|entry| entry.text()));
        let source_of = |position| (position % 7 != 3).then_some(&fields);
        let check = |position: u32, outcome: TreeOutcome<'_>| {
            if let TreeOutcome::Passes(row) = outcome {
                let text = texts[position as usize];
                let expected = values_of(by_text.read_record(&record(text)).unwrap(), asked);
                let shown = |all: Values| {
                    Vec::from_iter(
                        all.into_iter().map(|(k, v)| format!("{k}={}", v.escape_ascii())),
                    )
                };
                assert_eq!(
                    shown(values_of(row, asked)),
                    shown(expected),
                    "{}",
                    text.escape_ascii()
                );
                sure += 1;
            }
        };
        by_tree.read_tree(&mut block.tree().unwrap(), source_of, check).unwrap();
    }
    sure
}

#[test]
fn the_tree_gives_the_same_rows_as_the_text() {
    let all = names(&["a", ".b", "b.c", "c", "msg", "level", "pattern", "shape(a)", "status"]);
    let seeds = std::env::var("SEEDS").map_or(300, |seeds| seeds.parse().unwrap());
    let mut sure = 0;
    for seed in 0..seeds {
        let rng = &mut Rng::with_seed(seed);
        let asked = Vec::from_iter(all.iter().filter(|_| rng.bool()).cloned());
        sure += check_tree(&random_lines(rng), &asked, seed % 3 == 0);
    }
    assert!(sure as u64 > seeds * 150, "the tree gave only {sure} rows");
}

/// The input is lines. Each is stored twice with other digits, so that its numbers are columns.
#[test]
fn fuzz_fields_of_lines() {
    let sample = "WARN 17 left, a=2\n{\"level\":30,\"msg\":\"f\\u00fcr 12\",\"b\":{\"c\":[1]}}\nE0115 a=1,b='x 2' (c=3ms)\n\
                  ::1 - - [15/Jan] \"GET /1 HTTP/1.1\" 200 5 \"-\" \"x\"";
    let asked = names(&["a", "b", "level", "pattern", "shape(c)"]);
    oklog_testkit::fuzz(&[sample], move |input| {
        let other = Vec::from_iter(
            input.iter().map(|&byte| if byte.is_ascii_digit() { byte ^ 1 } else { byte }),
        );
        let lines = Vec::from_iter(
            [input, &other].into_iter().flat_map(|text| text.split(|&byte| byte == b'\n')),
        );
        let mut reader = RecordReader::listing(Arc::default(), &asked, true);
        assert!(reader.read_record(&record(input)).is_some());
        check_tree(&lines, &asked, true) > 0
    });
}
