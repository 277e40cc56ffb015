//! The patterns that were searched for: a line that names the format, then one on each line.

use std::fs::File;
use std::io::{self, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;

const HEADER: &str = "oklog history 1\n";
const MAX_PATTERNS: usize = 500;

/// `None` if the file is something else, or of a later version.
fn read(path: &Path) -> Option<Vec<String>> {
    let text = match std::fs::read(path) {
        Ok(bytes) if !bytes.is_empty() => String::from_utf8_lossy(&bytes).into_owned(),
        Err(error) if error.kind() != io::ErrorKind::NotFound => return None,
        _ => HEADER.to_owned(),
    };
    Some(text.strip_prefix(HEADER)?.split_terminator('\n').map(str::to_owned).collect())
}

/// Oldest first.
pub(super) fn load(path: &Path) -> Vec<String> {
    read(path).unwrap_or_default()
}

/// Reads the file again first, so that several UIs add to one history.
pub(super) fn add(path: &Path, pattern: &str) -> io::Result<()> {
    let mut patterns = read(path).ok_or(io::ErrorKind::InvalidData)?;
    patterns.retain(|earlier| earlier != pattern);
    patterns.push(pattern.to_owned());
    let kept = &patterns[patterns.len().saturating_sub(MAX_PATTERNS)..];

    path.parent().map_or(Ok(()), std::fs::create_dir_all)?;
    let aside = path.with_added_extension(std::process::id().to_string());
    // People search for secrets.
    let mut file =
        File::options().write(true).create(true).truncate(true).mode(0o600).open(&aside)?;
    writeln!(file, "{HEADER}{}", kept.join("\n"))?;
    std::fs::rename(aside, path)
}
