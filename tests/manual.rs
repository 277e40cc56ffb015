//! The man pages and completions.
