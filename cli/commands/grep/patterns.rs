//! Gathers the patterns from the command line and from files, and turns them into a query.

use std::collections::HashSet;
use std::fs::File;
use std::io::{self, Read};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use oklog_common::pattern::Matcher;
use oklog_common::query::Query;
use oklog_common::visible::Visible;

use super::args::PatternArgs;
use super::dialect::{BadRegex, Dialect, MAX_REGEX_BYTES, translate};
use crate::failure::{Failure, tell};

/// The most that is read from a file of patterns. It is far above what fits in a search, because a
/// file may repeat its lines.
const MAX_FILE_BYTES: u64 = 16 << 20;

/// What the server is asked for.
#[derive(Debug)]
pub(super) struct Search {
    pub query: Query,
    /// The regex for grep's own patterns, without those of `--and` and `--not`.
    pub regex: String,
    /// The selected records are those that `regex` does not match.
    pub is_inverted: bool,
    /// The patterns alone show that no record can be selected.
    pub selects_nothing: bool,
}

/// How much of a line a match must cover.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Extent {
    Any,
    Word,
    Line,
}

impl Search {
    /// Adds the patterns to `query`, and translates those that it has from `--and` and `--not`. The
    /// result is checked here, so that a mistake is reported even if no server answers.
    pub(super) fn new(args: &PatternArgs, mut query: Query) -> Result<Self, Failure> {
        let dialect = match args {
            PatternArgs { extended_regexp: true, .. } => Dialect::Extended,
            PatternArgs { fixed_strings: true, .. } => Dialect::Fixed,
            _ => Dialect::Basic,
        };
        let extent = match args {
            PatternArgs { line_regexp: true, .. } => Extent::Line,
            PatternArgs { word_regexp: true, .. } => Extent::Word,
            _ => Extent::Any,
        };
        let (lists, ignore_case) = (pattern_lists(args)?, args.ignore_case);
        // An empty list of patterns matches no record, which is the inverse of the empty pattern.
        let (regex, is_inverted) = match lists.is_empty() {
            true => (String::new(), !args.invert_match),
            false => {
                (any_of(&lists.join(&b'\n'), dialect, ignore_case, extent)?, args.invert_match)
            }
        };

        let patterns = &mut query.patterns;
        for pattern in patterns.and.iter_mut().chain(&mut patterns.not) {
            *pattern = any_of(pattern.as_bytes(), dialect, ignore_case, Extent::Any)?;
        }
        match is_inverted {
            true => patterns.not.push(regex.clone()),
            false => patterns.main.clone_from(&regex),
        }
        patterns.regex = true;
        patterns.ignore_case = ignore_case;
        Matcher::new(patterns).map_err(Failure::usage)?;
        Ok(Self { query, selects_nothing: is_inverted && regex.is_empty(), regex, is_inverted })
    }
}

/// Returns the text of each argument or file that has patterns, one on each line.
fn pattern_lists(args: &PatternArgs) -> Result<Vec<Vec<u8>>, Failure> {
    let mut operands = args.pattern.iter().chain(&args.operands);
    let mut lists: Vec<_> = args.regexp.iter().map(|list| list.as_bytes().to_vec()).collect();
    if args.regexp.is_empty() && args.file.is_empty() {
        let list = operands.next().ok_or_else(|| {
            Failure::usage("there is no pattern; give one, or '' to match every record")
        })?;
        lists.push(list.as_bytes().to_vec());
    }
    if let Some(operand) = operands.next() {
        let name = Path::new(operand).file_name().unwrap_or("app.log".as_ref());
        return Err(Failure::Usage(format!(
            "\"{}\" would be a file to grep, but oklog grep searches the stored records; choose \
             them with --stream or --label 'file=*{}', or put -e before each pattern",
            operand.display(),
            name.display()
        )));
    }
    for path in &args.file {
        let mut list = read_file(path).map_err(|error| {
            Failure::Usage(format!("-f: cannot read the patterns in {}: {error}", path.display()))
        })?;
        if !list.is_empty() {
            list.pop_if(|last| *last == b'\n');
            lists.push(list);
        }
    }
    Ok(lists)
}

fn read_file(path: &Path) -> io::Result<Vec<u8>> {
    let input: Box<dyn Read> =
        if path == "-" { Box::new(io::stdin()) } else { Box::new(File::open(path)?) };
    let mut bytes = Vec::new();
    if input.take(MAX_FILE_BYTES + 1).read_to_end(&mut bytes)? as u64 > MAX_FILE_BYTES {
        return Err(io::Error::other(BadRegex::TooLong.to_string()));
    }
    Ok(bytes)
}

/// Returns a regex that matches what any line of `list` does.
fn any_of(
    list: &[u8],
    dialect: Dialect,
    ignore_case: bool,
    extent: Extent,
) -> Result<String, Failure> {
    let (mut seen, mut branches, mut bytes) = (HashSet::new(), Vec::new(), 0);
    for pattern in list.split(|&byte| byte == b'\n').filter(|&pattern| seen.insert(pattern)) {
        let shown = Visible::line(pattern);
        let translation =
            translate(pattern, dialect, ignore_case).map_err(|problem| match problem {
                BadRegex::TooLong => Failure::usage(problem),
                _ => Failure::Usage(format!("bad pattern \"{shown}\": {problem}")),
            })?;
        if let Some(warning) = translation.warning {
            tell(format_args!("oklog: in \"{shown}\", {warning}"));
        }
        bytes += translation.regex.len() + 1;
        if bytes > MAX_REGEX_BYTES {
            return Err(Failure::usage(BadRegex::TooLong));
        }
        branches.push(translation.regex);
    }
    let is_word = |regex: &String| {
        !regex.is_empty() && regex.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'_')
    };
    let regex = branches.join("|");
    Ok(match extent {
        Extent::Any => regex,
        Extent::Line => format!("^(?:{regex})$"),
        Extent::Word if branches.iter().all(is_word) => format!(r"\b(?:{regex})\b"),
        // Grep asks only that no word character touches the match, so `-w -e -x` finds `ls -x`.
        // The half boundaries say that, but fail beside invalid UTF-8, where the whole ones hold.
        Extent::Word => format!(r"(?:\b{{start-half}}|\<)(?:{regex})(?:\b{{end-half}}|\>)"),
    })
}
