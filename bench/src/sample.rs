//! Grows a corpus from real logs: their lines in their order, again and again, with fresh numbers.

use std::collections::HashMap;
use std::path::Path;

use anyhow::Context;

use crate::random::Random;

/// A word with at least this many digits gets fresh ones. Shorter numbers are mostly parts of
/// times, codes and versions, and are kept.
const FRESH_FROM_DIGITS: usize = 3;

pub(crate) struct Sample {
    lines: Vec<Vec<u8>>,
    next: usize,
    /// The replacement of each word during one pass over the sample, so that a number which recurs
    /// in the sample also recurs in the corpus.
    renamed: HashMap<Vec<u8>, Vec<u8>>,
}

impl Sample {
    pub(crate) fn read(path: &Path) -> anyhow::Result<Self> {
        let bytes =
            std::fs::read(path).with_context(|| format!("cannot read {}", path.display()))?;
        let lines =
            bytes.split(|&byte| byte == b'\n').map(|line| line.trim_ascii_end().to_vec()).collect();
        Ok(Self { lines, next: 0, renamed: HashMap::new() })
    }

    pub(crate) fn add_burst(&mut self, burst: &mut Vec<u8>, random: &mut Random) {
        for _ in 0..1 + random.below(30) {
            for word in self.lines[self.next]
                .chunk_by(|a, b| a.is_ascii_alphanumeric() == b.is_ascii_alphanumeric())
            {
                if word.iter().filter(|byte| byte.is_ascii_digit()).count() < FRESH_FROM_DIGITS {
                    burst.extend(word);
                    continue;
                }
                let renew = |&byte: &u8| {
                    if byte.is_ascii_digit() { b'0' + random.below(10) as u8 } else { byte }
                };
                burst.extend(
                    &*self
                        .renamed
                        .entry(word.to_vec())
                        .or_insert_with(|| word.iter().map(renew).collect()),
                );
            }
            burst.push(b'\n');
            self.next = (self.next + 1) % self.lines.len();
            if self.next == 0 {
                self.renamed.clear();
            }
        }
    }
}
