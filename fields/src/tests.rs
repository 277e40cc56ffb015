//! Compares the JSON scanner with serde_json, and feeds both scanners cut and malformed lines.

use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::{Index, select};
use proptest::test_runner::RngSeed;
use serde_json::Value as Json;

use super::*;

/// Returns strings that are rich in the characters which mean something to a scanner.
fn string() -> impl Strategy<Value = String> {
    let characters: Vec<char> = "ab \"\\{}[]:,=/\n\0é😀".chars().collect();
    vec(select(characters), 0..6).prop_map(String::from_iter)
}

fn object_of(value: impl Strategy<Value = Json>) -> impl Strategy<Value = Json> {
    vec((string(), value), 0..5).prop_map(Json::from_iter)
}

fn object() -> impl Strategy<Value = Json> {
    let scalar = prop_oneof![
        Just(Json::Null),
        any::<bool>().prop_map(Json::from),
        any::<i64>().prop_map(Json::from),
        any::<i16>().prop_map(|quarters| Json::from(f64::from(quarters) / 4.0)),
        string().prop_map(Json::from),
    ];
    object_of(scalar.prop_recursive(3, 24, 4, |inner| {
        prop_oneof![vec(inner.clone(), 0..4).prop_map(Json::from), object_of(inner)]
    }))
}

/// Writes the object compactly, or with every kind of whitespace around its punctuation.
fn write(object: &Json, is_spaced: bool) -> String {
    if !is_spaced {
        return object.to_string();
    }
    let pretty = format!("{object:#}").replace('\n', "\r\n\t");
    // A quote inside a string follows a backslash, so a letter before one shows the end of a key.
    pretty.replace("a\": ", "a\"\t\n:\r\t")
}

fn decode_string(content: &[u8]) -> String {
    serde_json::from_slice(&[b"\"", content, b"\""].concat()).unwrap()
}

fn decode(value: Value<'_>) -> Json {
    match value.text() {
        content if value.is_quoted() => decode_string(content).into(),
        array @ [b'[', ..] => json_elements(array).map(decode).collect(),
        other => serde_json::from_slice(other).unwrap(),
    }
}

#[derive(Debug, PartialEq)]
struct Decoded {
    key: String,
    value: Json,
    depth: usize,
}

/// Lists the fields at every depth of `json`, in the order in which serde_json writes them.
fn flatten(json: &Json, depth: usize, fields: &mut Vec<Decoded>) {
    for (key, value) in json.as_object().into_iter().flatten() {
        fields.push(Decoded { key: key.clone(), value: value.clone(), depth });
        flatten(value, depth + 1, fields);
    }
    for element in json.as_array().into_iter().flatten() {
        flatten(element, depth + 1, fields);
    }
}

proptest! {
    #![proptest_config(ProptestConfig {
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn a_valid_object_has_the_fields_that_serde_json_finds(object in object(), is_spaced: bool) {
        let line = write(&object, is_spaced) + r#" {"after":"the object"}"#;
        let found = json_fields(line.as_bytes()).map(|Field { key, value, depth }| {
            Decoded { key: decode_string(key), value: decode(value), depth }
        });
        let mut expected = Vec::new();
        flatten(&object, 0, &mut expected);
        prop_assert_eq!(found.collect::<Vec<_>>(), expected);
    }

    #[test]
    fn a_cut_object_has_the_fields_that_start_before_the_cut(object in object(), cut: Index) {
        let whole = object.to_string().into_bytes();
        let start = &whole[..cut.index(whole.len())];
        let starts_in_time = |field: &Field<'_>| {
            let key_end = field.key.as_ptr_range().end.addr() - whole.as_ptr().addr();
            key_end + "\":".len() <= start.len()
        };
        let expected: Vec<_> = json_fields(&whole).filter(starts_in_time).collect();
        prop_assert_eq!(json_fields(start).count(), expected.len());
        for (found, expected) in json_fields(start).zip(expected) {
            prop_assert_eq!((found.key, found.depth), (expected.key, expected.depth));
            prop_assert!(expected.value.text().starts_with(found.value.text()));
        }
    }

    #[test]
    fn every_scan_of_any_bytes_ends(line in vec(select(&b"{}[]\"\"\\:,= \na\xff"[..]), 0..40)) {
        let fields = json_fields(&line)
            .chain(logfmt_fields(&line))
            .chain(logfmt_fields(&line).within_values());
        let array = [b"[", &line[..]].concat();
        let values = fields.map(|field| field.value).chain(json_elements(&array));
        for (count, value) in values.enumerate() {
            prop_assert!(count < 4 * line.len());
            prop_assert!(value.open_ended().starts_with(value.text()));
        }
    }
}

fn listed<'a>(fields: impl Iterator<Item = Field<'a>>) -> Vec<String> {
    let text = String::from_utf8_lossy;
    fields.map(|field| format!("{} is {}", text(field.key), text(field.value.text()))).collect()
}

#[test]
fn logfmt_values_are_quoted_bare_empty_or_cut() {
    let line = br#"GET a=1 b="x \" y=z" c= d="cut sho"#;
    assert_eq!(
        listed(logfmt_fields(line)),
        ["a is 1", r#"b is x \" y=z"#, "c is ", "d is cut sho"]
    );
}

#[test]
fn pairs_within_unquoted_values_are_found_only_on_request() {
    let fields = logfmt_fields(br#"a=1,b=2 c="d=3""#);
    assert_eq!(listed(fields.clone()), ["a is 1,b=2", "c is d=3"]);
    assert_eq!(listed(fields.within_values()), ["a is 1,b=2", "b is 2", "c is d=3"]);
}
