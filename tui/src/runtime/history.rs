//! The patterns that were searched for: a line that names the format, then one on each line.

use std::io;
use std::path::Path;

use oklog_common::replace::Replacement;

const HEADER: &str = "oklog history 1\n";
const MAX_PATTERNS: usize = 500;
/// Only the owner may read the history, because people search for secrets.
const FILE_MODE: u32 = 0o600;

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
    // The file is not synced, because this runs on the thread that draws.
    let replacement = Replacement::with_mode(path, FILE_MODE).per_process().without_sync();
    replacement.write(format!("{HEADER}{}\n", kept.join("\n")).as_bytes())
}
