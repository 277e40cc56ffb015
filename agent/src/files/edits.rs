//! Compares a file with the edited file that replaced it, to find the lines that are new.

use std::collections::HashSet;

use xxhash_rust::xxh3::xxh3_64;

/// Both files are compared in memory. A larger file is instead read again from its start.
pub(super) const MAX_COMPARED_BYTES: u64 = 16 << 20;
const MAX_COMPARED_LINES: usize = 500_000;
const MAX_CHANGED_BYTES: usize = 1 << 20;

#[derive(Debug, PartialEq, Eq)]
pub(super) struct Edit {
    /// The end, in the new text, of the last line that both texts have.
    pub kept_end: usize,
    /// The lines before `kept_end` that the old text did not have.
    pub changed_lines: Vec<u8>,
}

fn lines(text: &[u8]) -> impl Iterator<Item = &[u8]> {
    text.split_inclusive(|&byte| byte == b'\n').filter(|line| line.ends_with(b"\n"))
}

/// Returns the edit if `new` is clearly `old` with some lines removed, changed or added.
pub(super) fn compare(old: &[u8], new: &[u8]) -> Option<Edit> {
    let numbered = lines(old).map(xxh3_64).zip(0_usize..);
    let mut old_lines: Vec<_> = numbered.take(MAX_COMPARED_LINES + 1).collect();
    if old_lines.len() > MAX_COMPARED_LINES || !old.ends_with(b"\n") {
        return None;
    }
    old_lines.sort_unstable();

    // The kept lines must come in their old order.
    let (mut next_number, mut kept, mut distinct) = (0, 0, HashSet::new());
    let (mut edit, mut changed) = (Edit { kept_end: 0, changed_lines: Vec::new() }, 0);
    let (mut end, mut lines_since_kept) = (0, 0);
    for line in lines(new) {
        let (start, hash) = (end, xxh3_64(line));
        end += line.len();
        let at = old_lines.partition_point(|&old| old < (hash, next_number));
        let Some(&(_, number)) = old_lines.get(at).filter(|(old, _)| *old == hash) else {
            lines_since_kept += 1;
            continue;
        };
        if edit.changed_lines.len() + (start - edit.kept_end) > MAX_CHANGED_BYTES {
            return None;
        }
        edit.changed_lines.extend_from_slice(&new[edit.kept_end..start]);
        changed += std::mem::take(&mut lines_since_kept);
        (edit.kept_end, next_number, kept) = (end, number + 1, kept + 1);
        distinct.insert(hash);
    }
    // A shared header or a repeated line is not enough evidence of an edit.
    let keeps_the_end = next_number == old_lines.len() || kept * 4 >= old_lines.len() * 3;
    (keeps_the_end && distinct.len() >= 2 + 2 * changed).then_some(edit)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_edit_gives_exactly_the_lines_that_the_old_text_lacked() {
        for seed in 0..200 {
            let mut rng = fastrand::Rng::with_seed(seed);
            let old: Vec<String> = (0..rng.u32(60..200)).map(|n| format!("old {n}\n")).collect();
            let mut new = old.clone();
            for step in 0..rng.u8(..8) {
                let at = rng.usize(..new.len());
                match rng.u8(..3) {
                    0 => _ = new.remove(at),
                    1 => new[at] = format!("changed {step}\n"),
                    _ => new.insert(at + 1, format!("added {step}\n")),
                }
            }
            let text = new.concat().into_bytes();
            let edit = compare(old.concat().as_bytes(), &text).unwrap();
            new.retain(|line| !old.contains(line));
            let shipped = [&edit.changed_lines, &text[edit.kept_end..]].concat();
            assert_eq!(shipped, new.concat().into_bytes(), "seed {seed}");
        }
    }

    #[test]
    fn another_run_is_no_edit() {
        for (old, new) in [
            ("#a\n#b\n1\n2\n", "#a\n#b\n3\n4\n"),
            ("start\ntook 3 s\nok\n", "start\ntook 4 s\nok\n"),
            ("ping\nping\nping\n", "ping\nping\n"),
        ] {
            assert_eq!(compare(old.as_bytes(), new.as_bytes()), None);
        }
    }
}
