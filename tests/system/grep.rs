//! `oklog grep` beside the real GNU grep: the same arguments must give the same output and exit
//! status. `GREP_TEST_SEED` and `GREP_TEST_CASES` try other and more cases.
//!
//! The cases avoid what GNU grep 3.8 itself gets wrong, and each such place says what that is.

use fastrand::Rng;
use tempfile::TempDir;

use crate::support::*;

/// In the order of their names, which is the order in which `oklog grep` lists sources.
const FILES: [&str; 3] = ["a.log", "b.log", "c.log"];

const TEXT: &str = "a a a b b ab ab abc aab c A B Ab foo foo foobar Foo_1 bar error ERROR 1 12 404 \
                    é É café 日本 _ - - . * + ? ( ) [ ] { } {1} | ^ $ \\ : = & ~ , \t";
const LITERALS: &str =
    r"a a a b b c ab foo bar error A 1 4 é É 日 _ - : = & ~ , ] } \. \* \[ \\ \^ \$";
const CLASSES: &str = r"
    . . \w \W \s \S [ab] [^a] [a-c] [^a-z] []a] [^]a] [a-] [\] [\w] [.*] [a^] [[] [a&&b] [+--]
    [0-9] [é日] [[:alpha:]] [[:digit:]] [[:alnum:]_] [^[:space:]] [[:punct:]] [[:blank:]]
    [[:xdigit:]] [[:graph:]] [[:print:]] [^[:cntrl:]] [[.-.]a] [[=a=]]";
const BASIC_ODDITIES: &str = r"
    *a ^* \(*a\) a\|*b \+ \?a \{1\} a^ $a ^^ $$ a{1} a|b (a) a+ a? a** a\{1\}\{2\} \(\) a\|
    \(^a\) \(b$\) \`a b\' \(a a\) a\{1 a\{2,1\} a\{\} a\{40000\} [a [b-a] [a-c-e] [[:word:]]
    [:alpha:] [[:upper:]] [[:lower:]]\{2\}";
const EXTENDED_ODDITIES: &str = r"
    a{ a{1 a{x} a{,} a** a+? a{1}{2} () a| (|a)b a^b a$b \(a\) a\|b a\+ \{1\} (a a{2,1} a{}
    a{1,2,3} [[:alpha:]-z] a|ab|abc (a|ab)(c|bc)? (a*)* (^|b)a";

const WORD_FLAGS: &str = "-w --word-regexp -wo";

#[derive(Clone, Copy)]
enum Dialect {
    Basic,
    Extended,
    Fixed,
}

/// Picks one of the words in a list.
fn pick<'a>(rng: &mut Rng, list: &'a str) -> &'a str {
    rng.choice(Vec::from_iter(list.split([' ', '\n']).filter(|word| !word.is_empty()))).unwrap()
}

fn line(rng: &mut Rng) -> String {
    let word = |_| pick(rng, TEXT).to_owned() + rng.choice(["", " ", " "]).unwrap();
    let words: Vec<_> = (0..6).map(word).collect();
    words[..rng.usize(..=6)].concat().trim_end_matches(' ').to_owned()
}

/// Makes a regex. `escape` is what comes before an operator in its dialect.
fn regex(rng: &mut Rng, escape: &str, is_word: bool, depth: u32) -> String {
    let branch = |rng: &mut Rng| {
        // GNU grep's two matchers disagree on anchors that are repeated, so groups have none.
        let has_anchor = |rng: &mut Rng| depth == 0 && rng.u8(..4) == 0;
        let mut text = String::new();
        if has_anchor(rng) {
            text += pick(rng, r"^ ^ \< \b \B");
        }
        for _ in 0..rng.usize(1..=3) {
            match rng.u8(..10) {
                0 if depth < 2 => {
                    text += &format!("{escape}({}{escape})", regex(rng, escape, false, depth + 1));
                }
                0..4 => text += pick(rng, CLASSES),
                4 => text += " ",
                _ => text += pick(rng, LITERALS),
            }
            if rng.u8(..3) == 0 {
                text += &pick(rng, "* * %+ %+ %? %{2%} %{1,2%} %{,2%} %{2,%}").replace('%', escape);
            }
        }
        // GNU grep can overlook an anchor directly after an interval, and can loop for ever on a
        // group that matches nothing. For `-w` it shortens a match by cutting the line, which
        // misleads anchors, and it never tries an empty match.
        let ends_in_anchor = !is_word && has_anchor(rng);
        if (ends_in_anchor && text.ends_with('}')) || depth > 0 || is_word {
            text += pick(rng, r"a b . \w \W [a-z]");
        }
        if ends_in_anchor {
            text += pick(rng, r"$ $ \> \b \B");
        }
        text
    };
    let count = rng.choice([1, 1, 1, 2, 3]).unwrap();
    Vec::from_iter((0..count).map(|_| branch(rng))).join(&format!("{escape}|"))
}

fn pattern(rng: &mut Rng, dialect: Dialect, flags: &[&str]) -> String {
    let has_any = |list: &str| list.split(' ').any(|flag| flags.contains(&flag));
    let is_word = has_any(WORD_FLAGS);
    // With `-m0`, GNU grep does not check the pattern. Some of the odd ones have empty matches.
    let may_be_odd = !flags.contains(&"-m0") && !is_word;
    // For `-w`, GNU grep misses a match that it must shorten, unless it is the line's first.
    let shows_words = is_word && has_any("-o --only-matching -wo -io --color=always");
    match (dialect, rng.u8(..25)) {
        (_, 0) if !is_word => String::new(),
        (_, 1) => pattern(rng, dialect, flags) + "\n" + &pattern(rng, dialect, flags),
        (Dialect::Fixed, 2..6) => line(rng),
        (Dialect::Fixed, _) => pick(rng, TEXT).to_owned(),
        _ if shows_words => pick(rng, r"a ab foo . \w [a-z][a-z]* [[:punct:]]").to_owned(),
        (Dialect::Basic, 2..7) if may_be_odd => pick(rng, BASIC_ODDITIES).to_owned(),
        (Dialect::Basic, _) => regex(rng, "\\", is_word, 0),
        (Dialect::Extended, 2..7) if may_be_odd => pick(rng, EXTENDED_ODDITIES).to_owned(),
        (Dialect::Extended, _) => regex(rng, "", is_word, 0),
    }
}

/// Makes the arguments of one search, and writes the file of patterns if they name one.
fn arguments(rng: &mut Rng, folder: &TempDir, has_several_files: bool) -> Vec<String> {
    use Dialect::*;
    let dialect = rng.choice([Basic, Basic, Extended, Extended, Fixed]).unwrap();
    let mut flags = vec![match dialect {
        Basic => pick(rng, "-G --basic-regexp --color=never"),
        Extended => pick(rng, "-E --extended-regexp"),
        Fixed => pick(rng, "-F --fixed-strings"),
    }];
    let extent = rng.choice([(2, WORD_FLAGS), (4, "-x --line-regexp")]).unwrap();
    for (one_in, choices) in [
        (5, "-i --ignore-case"),
        (5, "-v --invert-match"),
        // With both `-w` and `-x`, GNU grep's `-o` prints an extra newline.
        extent,
        (3, "-o --only-matching"),
        (8, "-c --count"),
        (6, "-m0 -m1 -m2 -m5 --max-count=3"),
        (6, "-A0 -A1 -A3 --after-context=2"),
        (6, "-B0 -B1 -B3 --before-context=2"),
        (8, "-C0 -C1 -2 -10 --context=3"),
        (20, "--no-group-separator --group-separator=::"),
        (20, "-q --quiet --silent"),
        (12, "-l -L --files-with-matches"),
        (8, "--color=always"),
        (12, "-ic -vH -io -Hh -hH -i1"),
    ] {
        if rng.u8(..one_in) == 0 {
            flags.push(pick(rng, choices));
        }
    }
    rng.shuffle(&mut flags);
    // Without names, `oklog grep` takes all sources for one file.
    if has_several_files {
        flags.push("-H");
    }
    let mut args = Vec::from_iter(flags.iter().map(ToString::to_string));
    match rng.u8(..10) {
        0 => {
            let patterns =
                Vec::from_iter((0..rng.usize(..4)).map(|_| pattern(rng, dialect, &flags)));
            std::fs::write(folder.path().join("patterns"), text_of(&patterns)).unwrap();
            args.extend(["-f".into(), "patterns".into()]);
        }
        1 | 2 => (0..2).for_each(|_| args.extend(["-e".into(), pattern(rng, dialect, &flags)])),
        _ => args.extend(["--".into(), pattern(rng, dialect, &flags)]),
    }
    args
}

fn setting(name: &str, default: u64) -> u64 {
    std::env::var(name).map_or(default, |value| value.parse().unwrap())
}

#[test]
#[ignore = "needs GNU grep"]
fn output_and_exit_status_are_those_of_gnu_grep() {
    let version = run(clean("grep").arg("--version")).text();
    assert!(version.contains("GNU grep"), "{version}");
    let mut rng = Rng::with_seed(setting("GREP_TEST_SEED", 1));
    let (server, folder) = (Server::start(), TempDir::new().unwrap());
    let mut all_lines = Vec::new();
    for file in FILES {
        let lines = Vec::from_iter((0..60).map(|_| line(&mut rng)));
        std::fs::write(folder.path().join(file), text_of(&lines)).unwrap();
        server.ingest(&format!("label=file={file}"), text_of(&lines));
        all_lines.extend(lines);
    }
    server.wait_until_stored();
    server.wait_for_lines(&all_lines);

    let (mut differences, mut by_status) = (Vec::new(), [0; 3]);
    for _ in 0..setting("GREP_TEST_CASES", 1500) {
        let files = if rng.u8(..4) == 0 { &FILES[..] } else { &FILES[1..2] };
        let args = arguments(&mut rng, &folder, files.len() > 1);
        let (mut theirs, mut ours) = (clean("grep"), server.command("grep"));
        theirs.env("LC_ALL", "C.UTF-8").args(&args).args(files);
        ours.args(files.iter().map(|file| format!("--label=file={file}"))).args(&args);
        let [theirs, ours] = [theirs, ours].map(|mut command| {
            let answer = run(command.current_dir(&folder));
            (answer.status.unwrap(), String::from_utf8(answer.stdout).unwrap())
        });
        by_status[theirs.0 as usize] += 1;
        if theirs != ours {
            let [found, expected] =
                [&ours.1, &theirs.1].map(|text| Vec::from_iter(text.lines().map(str::to_owned)));
            let lines = compare(&found, &expected).err().unwrap_or_default();
            let file =
                args.last().and_then(|last| std::fs::read_to_string(folder.path().join(last)).ok());
            let statuses = format!("status {} for {}", ours.0, theirs.0);
            differences.push(format!("{args:?}, with the file {file:?}: {statuses}; {lines}"));
        }
    }
    assert!(differences.is_empty(), "{}", differences.join("\n"));
    assert!(by_status.iter().all(|&cases| cases > 0), "cases by exit status: {by_status:?}");
}
