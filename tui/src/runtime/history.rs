//! The file of past search patterns. Its first line names the format, and each further line is a
//! pattern.

use std::io;
use std::path::Path;

use oklog_common::replace::Replacement;

const HEADER: &str = "oklog history 1\n";
const MAX_PATTERNS: usize = 500;
/// Only the owner may read the history, because people search for secrets.
const FILE_MODE: u32 = 0o600;

/// Reads the patterns. Returns `None` if the file is unreadable, is not a history, or has a later
/// version.
fn read(path: &Path) -> Option<Vec<String>> {
    let text = match std::fs::read(path) {
        Ok(bytes) if !bytes.is_empty() => String::from_utf8_lossy(&bytes).into_owned(),
        Err(error) if error.kind() != io::ErrorKind::NotFound => return None,
        _ => HEADER.to_owned(),
    };
    Some(text.strip_prefix(HEADER)?.split_terminator('\n').map(str::to_owned).collect())
}

/// Returns the saved patterns, oldest first.
pub(super) fn load(path: &Path) -> Vec<String> {
    read(path).unwrap_or_default()
}

/// Appends a pattern. The file is read again first, so that several UIs can add to one history.
pub(super) fn add(path: &Path, pattern: &str) -> io::Result<()> {
    let mut patterns = read(path).ok_or(io::ErrorKind::InvalidData)?;
    patterns.retain(|earlier| earlier != pattern);
    patterns.push(pattern.to_owned());
    let kept = &patterns[patterns.len().saturating_sub(MAX_PATTERNS)..];

    path.parent().map_or(Ok(()), std::fs::create_dir_all)?;
    // The file is not synced, because this runs on the thread that draws.
    let replacement = Replacement::with_mode(path, FILE_MODE).per_process().without_sync();
    replacement.write(format!("{HEADER}{}\n", kept.join("\n")).as_bytes())
}
