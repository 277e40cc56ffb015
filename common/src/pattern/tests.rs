use std::collections::HashSet;

use fastrand::Rng;

use super::*;

fn matcher(main: &str, regex: bool, ignore_case: bool) -> Result<Matcher, BadPattern> {
    Matcher::new(&Patterns { main: main.into(), regex, ignore_case, ..Patterns::default() })
}

fn holds(need: &Need, windows: &HashSet<Window>) -> bool {
    match need {
        Need::Window(window) => windows.contains(window),
        Need::All(parts) => parts.iter().all(|part| holds(part, windows)),
        Need::Any(parts) => parts.iter().any(|part| holds(part, windows)),
    }
}

fn passes_filter(matcher: &Matcher, text: &[u8]) -> bool {
    holds(matcher.need(), &Window::each_in(text).collect())
}

const WORDS: [&str; 10] = ["ab", "kiss", "K\u{212a}ſ", "abab", "7", "42", " ", "é", "É", "b"];

fn random_regex(rng: &mut Rng, depth: u32) -> String {
    let inner = |rng: &mut Rng| random_regex(rng, depth - 1);
    match rng.u8(..if depth == 0 { 5 } else { 11 }) {
        0..=3 => rng.choice(WORDS).unwrap().to_owned(),
        4 => {
            let atoms =
                ["[0-9]", r"\s", "[^a]", ".", "^", "$", r"\b", r"\A", r"\z", "[ab]", "(?s:.)"];
            rng.choice(atoms).unwrap().to_owned()
        }
        5..=7 => (0..3).map(|_| inner(rng)).collect(),
        8 => format!("({}|{})", inner(rng), inner(rng)),
        _ => {
            let count = rng.choice(["*", "+", "?", "{2}", "{2,}", "{1,3}", "{7}"]).unwrap();
            format!("({}){count}", inner(rng))
        }
    }
}

#[test]
fn scanning_a_block_equals_matching_each_line_and_filters_hide_nothing() {
    let mut matches = 0;
    for seed in 0..1500 {
        let rng = &mut Rng::with_seed(seed);
        let (pattern, ignore_case) = (random_regex(rng, 2), rng.bool());
        let matcher = matcher(&pattern, true, ignore_case).unwrap();
        let model = regex::bytes::RegexBuilder::new(&pattern).case_insensitive(ignore_case).build();
        let model = model.unwrap();

        let mut entries = Entries::default();
        let mut expected = Vec::new();
        let joins_lines = rng.bool();
        for index in 0..80 {
            let word = |rng: &mut Rng| match rng.u8(..12) {
                0 if joins_lines => "\n",
                _ => rng.choice(WORDS).unwrap(),
            };
            let text: String = (0..rng.u8(..9)).map(|_| word(rng)).collect();
            entries.push_text(text.as_bytes(), false, &[]);
            if text.split('\n').any(|line| model.is_match(line.as_bytes())) {
                assert!(passes_filter(&matcher, text.as_bytes()), "{pattern:?} in {text:?}");
                expected.push(index);
            }
        }
        let mut found = Vec::new();
        matcher.scan(&entries, |index, _| found.push(index));
        assert_eq!(found, expected, "seed {seed}: {pattern:?}");
        matches += found.len();
    }
    assert!(matches > 10_000, "the cases must not be empty");
}

#[test]
fn filters_rule_out_text_that_lacks_the_required_literals() {
    for (pattern, ignore_case, matching, other) in [
        ("checksum mismatch", true, "CHEC\u{212a}SUM MISMATCH", "checksum verified"),
        ("FATAL.*shard=[0-9]+", false, "FATAL shard=7", "FATAL shard=x"),
        ("timeout|refused", false, "it refused", "it accepted"),
        ("(alpha+|gamma.)beta", false, "gamma-beta", "delta-beta"),
    ] {
        let matcher = matcher(pattern, true, ignore_case).unwrap();
        assert!(matcher.is_match(matching.as_bytes()), "{pattern}");
        assert!(passes_filter(&matcher, matching.as_bytes()), "{pattern}");
        assert!(!passes_filter(&matcher, other.as_bytes()), "{pattern}");
    }
}

#[test]
fn and_and_not_apply_to_the_whole_record() {
    let patterns = Patterns {
        main: "a".into(),
        and: vec!["b".into()],
        not: vec!["c".into()],
        ..Patterns::default()
    };
    let mut entries = Entries::default();
    for text in ["a", "ab", "abc", "b\na", "ab\nc"] {
        entries.push_text(text.as_bytes(), false, &[]);
    }
    let mut found = Vec::new();
    Matcher::new(&patterns).unwrap().scan(&entries, |index, _| found.push(index));
    assert_eq!(found, [1, 3]);
}

#[test]
fn bad_patterns_get_one_line_with_the_cause() {
    for (pattern, cause) in
        [("a(b", "unclosed group"), (r"a\nb", "newline"), (r"(\w{1000}){1000}", "16 MiB")]
    {
        let message = matcher(pattern, true, false).unwrap_err().to_string();
        assert!(message.contains(cause) && !message.contains('\n'), "{message}");
    }
}

#[test]
fn overlapping_highlights_are_merged() {
    let patterns = Patterns { main: "abc".into(), and: vec!["cd".into()], ..Patterns::default() };
    assert_eq!(Matcher::new(&patterns).unwrap().highlights(b"abcd cd"), [0..4, 5..7]);
}

#[test]
fn a_scan_that_stops_at_every_match_finds_what_one_scan_does() {
    use std::ops::ControlFlow;
    for texts in [&["a", "", "b a", "b", "a"][..], &["a", "b\na", "", "a\nb", "b", "a"]] {
        let mut entries = Entries::default();
        texts.iter().for_each(|text| entries.push_text(text.as_bytes(), false, &[]));
        for main in ["", "a", "^$"] {
            let patterns = Patterns { main: main.into(), regex: true, ..Patterns::default() };
            let matcher = Matcher::new(&patterns).unwrap();
            let (mut found, mut start) = (Vec::new(), Some(0));
            while let Some(from) = start {
                let mut has_room = true;
                start = matcher.scan_from(&entries, from, |index, _| {
                    if !std::mem::take(&mut has_room) {
                        return ControlFlow::Break(());
                    }
                    found.push(index as usize);
                    ControlFlow::Continue(())
                });
            }
            let matches = |&index: &usize| matcher.is_match(texts[index].as_bytes());
            assert_eq!(found, Vec::from_iter((0..texts.len()).filter(matches)), "{main:?}");
        }
    }
}
