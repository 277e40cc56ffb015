//! The searches, and what `grep` says that each must find.

use std::path::Path;
use std::process::Command;

use crate::corpus::TRACE_ID;

const NEWEST: usize = 100;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Syntax {
    Literal,
    AnyCase,
    Regex,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum AnswerKind {
    Lines,
    Count,
    Histogram,
    Newest,
}

#[derive(Clone, Debug)]
pub(super) struct Search {
    pub name: &'static str,
    pub pattern: String,
    pub syntax: Syntax,
    pub wanted: AnswerKind,
    /// An index of whole words can answer this search.
    pub is_whole_words: bool,
}

pub(super) enum Answer {
    Lines(Vec<String>),
    Count(u64),
}

impl Answer {
    pub(super) fn from_output(output: &[u8], search: &Search) -> anyhow::Result<Self> {
        let text = String::from_utf8_lossy(output);
        Ok(match search.wanted {
            AnswerKind::Lines | AnswerKind::Newest => {
                Self::Lines(text.lines().map(str::to_owned).collect())
            }
            AnswerKind::Count | AnswerKind::Histogram if text.is_empty() => Self::Count(0),
            AnswerKind::Count | AnswerKind::Histogram => Self::Count(text.trim().parse()?),
        })
    }
}

pub(super) fn all(common_word: &str, common_regex: &str) -> Vec<Search> {
    let search = |name, pattern: &str, syntax, wanted, is_whole_words| Search {
        name,
        pattern: pattern.to_owned(),
        syntax,
        wanted,
        is_whole_words,
    };
    vec![
        search("A trace ID", TRACE_ID, Syntax::Literal, AnswerKind::Lines, true),
        search("Part of an ID", "5b2d48e6a0c4", Syntax::Literal, AnswerKind::Lines, false),
        search("Part of a word", "ChecksumExc", Syntax::Literal, AnswerKind::Lines, false),
        search(
            "A word in any case",
            "ledgerchecksumexception",
            Syntax::AnyCase,
            AnswerKind::Lines,
            true,
        ),
        search("An IP address", "10.251.73.220", Syntax::Literal, AnswerKind::Lines, true),
        search("A rare regex", "FATAL.*shard=[0-9]+", Syntax::Regex, AnswerKind::Lines, false),
        search("Count a common word", common_word, Syntax::Literal, AnswerKind::Count, true),
        search(
            "Histogram of a common regex",
            common_regex,
            Syntax::Regex,
            AnswerKind::Histogram,
            false,
        ),
        search("Histogram of everything", "", Syntax::Literal, AnswerKind::Histogram, false),
        search("The newest 100 matches", common_word, Syntax::Literal, AnswerKind::Newest, true),
    ]
}

impl Search {
    /// Returns the arguments that `grep` and ripgrep share.
    pub(super) fn grep_arguments(&self) -> Vec<&str> {
        let counts = matches!(self.wanted, AnswerKind::Count | AnswerKind::Histogram);
        let switches = [
            ("-F", self.syntax != Syntax::Regex),
            ("-i", self.syntax == Syntax::AnyCase),
            ("-c", counts),
        ];
        switches
            .into_iter()
            .filter_map(|(switch, is_on)| is_on.then_some(switch))
            .chain(["-a", "-e", &self.pattern])
            .collect()
    }

    pub(super) fn ask_grep(&self, corpus: &Path) -> anyhow::Result<Answer> {
        let mut grep = Command::new("grep");
        grep.env("LC_ALL", "C")
            .args((self.syntax == Syntax::Regex).then_some("-E"))
            .args(self.grep_arguments());
        Answer::from_output(&grep.arg(corpus).output()?.stdout, self)
    }

    /// Returns whether `found` agrees with grep's answer. A store that is loaded over several
    /// connections has its own order, so pass false as its `keeps_order`.
    pub(super) fn is_right(&self, found: &Answer, expected: &Answer, keeps_order: bool) -> bool {
        match (found, expected) {
            (Answer::Count(found), Answer::Count(expected)) => found == expected,
            (Answer::Lines(found), Answer::Lines(all)) => {
                let skipped = if self.wanted == AnswerKind::Newest {
                    all.len().saturating_sub(NEWEST)
                } else {
                    0
                };
                let is_among = || {
                    found.len() == all.len() - skipped
                        && found.iter().all(|line| all.iter().rev().any(|one| one == line))
                };
                *found == all[skipped..] || found == all || (!keeps_order && is_among())
            }
            _ => false,
        }
    }
}
