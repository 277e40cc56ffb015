//! Finds the matches that POSIX prescribes: of those that start leftmost, the longest.
//!
//! Rust's regexes prefer the first branch that matches, so `a|ab` finds only `a` in `ab`. Both
//! rules agree on where a match starts, so one search finds the start, and a second the farthest
//! end.

use std::ops::Range;

use oklog_common::pattern::syntax_of;
use regex_automata::{Anchored, Input, MatchKind, meta};

use crate::failure::Failure;

pub(super) struct LongestMatcher {
    leftmost: meta::Regex,
    farthest: meta::Regex,
}

impl LongestMatcher {
    /// Compiles a regex whose size a [`Matcher`](oklog_common::pattern::Matcher) has accepted.
    pub(super) fn new(regex: &str, ignore_case: bool) -> Result<Self, Failure> {
        let syntax = syntax_of(regex, true, ignore_case).map_err(Failure::usage)?;
        let build = |kind| {
            let config =
                meta::Config::new().match_kind(kind).utf8_empty(false).nfa_size_limit(None);
            meta::Builder::new().configure(config).build_from_hir(&syntax).map_err(Failure::usage)
        };
        Ok(Self { leftmost: build(MatchKind::LeftmostFirst)?, farthest: build(MatchKind::All)? })
    }

    /// Returns the matches that are not empty, in order. They do not overlap.
    pub(super) fn find_all(&self, text: &[u8]) -> impl Iterator<Item = Range<usize>> {
        let mut from = 0;
        std::iter::from_fn(move || {
            while from < text.len() {
                let start = self.leftmost.search(&Input::new(text).range(from..))?.start();
                let at_start = Input::new(text).range(start..).anchored(Anchored::Yes);
                let end = self.farthest.search_half(&at_start)?.offset();
                from = end.max(start + 1);
                if end > start {
                    return Some(start..end);
                }
            }
            None
        })
    }
}
