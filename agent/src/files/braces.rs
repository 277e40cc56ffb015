//! Expands the braces of a glob, as a shell does: `{a/b,c}.log` becomes `a/b.log` and `c.log`.

/// The limit on alternatives, each of which is walked at every scan.
pub(super) const MAX_ALTERNATIVES: usize = 4096;

/// Returns the globs that `glob` expands to, or `None` if there are too many. An unmatched brace is
/// left for the glob compiler to report.
pub(super) fn expand(glob: &str) -> Option<Vec<String>> {
    let (mut done, mut to_do) = (Vec::new(), vec![glob.to_owned()]);
    while let Some(glob) = to_do.pop() {
        let Some(marks) = first_group(&glob) else {
            done.push(glob);
            continue;
        };
        let (before, after) = (&glob[..marks[0]], &glob[marks[marks.len() - 1] + 1..]);
        let spell = |pair: &[usize]| [before, &glob[pair[0] + 1..pair[1]], after].concat();
        if done.len() + to_do.len() + marks.len() - 1 > MAX_ALTERNATIVES {
            return None;
        }
        to_do.extend(marks.windows(2).rev().map(spell));
    }
    Some(done)
}

/// Returns the indexes of the first group's `{`, its own commas, and its `}`.
fn first_group(glob: &str) -> Option<Vec<usize>> {
    let bytes = glob.as_bytes();
    let (mut marks, mut depth, mut at) = (Vec::new(), 0_usize, 0);
    while let Some(&byte) = bytes.get(at) {
        match byte {
            b'\\' => at += 1,
            b'[' => at += class_len(&bytes[at..]).unwrap_or(1) - 1,
            b'{' => {
                marks.extend((depth == 0).then_some(at));
                depth += 1;
            }
            b',' if depth == 1 => marks.push(at),
            b'}' if depth == 1 => {
                marks.push(at);
                return Some(marks);
            }
            b'}' => depth = depth.saturating_sub(1),
            _ => {}
        }
        at += 1;
    }
    None
}

/// Returns the length of the character class, such as `[!]{]`, that `bytes` starts with. The
/// class's first member may be `]`.
fn class_len(bytes: &[u8]) -> Option<usize> {
    let after_first = if matches!(bytes.get(1), Some(b'!' | b'^')) { 3 } else { 2 };
    Some(after_first + memchr::memchr(b']', bytes.get(after_first..)?)? + 1)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn groups_are_spelled_out_in_order_and_quoted_braces_are_not() {
        for (glob, expected) in [
            ("/x/{a/b,c}/*.log", &["/x/a/b/*.log", "/x/c/*.log"][..]),
            ("{a,b{1,2/é}}.{x,}", &["a.x", "a.", "b1.x", "b1.", "b2/é.x", "b2/é."]),
            (r"\{a,b\}[{,}]", &[r"\{a,b\}[{,}]"]),
            ("{[],}],b}", &["[],}]", "b"]),
            ("{a,b", &["{a,b"]),
        ] {
            assert_eq!(expand(glob).unwrap(), expected);
        }
        assert_eq!(expand(&"{a,b}".repeat(40)), None);
    }
}
