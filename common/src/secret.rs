//! Tokens and cluster secrets: text that is never shown.

use std::cell::Cell;
use std::fmt;
use std::path::PathBuf;
use std::time::Duration;

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;

use crate::watched::{BadFile, Watched};

/// A shorter secret could be guessed.
const MIN_SECRET_BYTES: usize = 16;
const MAX_SECRET_BYTES: usize = 512;
const EDITOR_WRITE_DELAY: Duration = Duration::from_millis(100);

/// Text that `Debug` does not print.
#[derive(Clone, PartialEq, Eq)]
pub struct Secret(String);

impl Secret {
    /// Generates a secret of 256 random bits, with a prefix by which scanners and `--redact` can
    /// find it.
    pub fn generate() -> std::io::Result<Self> {
        let mut bits = [0; 32];
        getrandom::fill(&mut bits).map_err(|error| std::io::Error::other(error.to_string()))?;
        Ok(Self(format!("oklog_{}", URL_SAFE_NO_PAD.encode(bits))))
    }

    /// Checks that `word` can serve as a token or a cluster secret.
    pub fn from_word(word: &str) -> Result<Self, &'static str> {
        let is_sound = (MIN_SECRET_BYTES..=MAX_SECRET_BYTES).contains(&word.len())
            && word.bytes().all(|byte| byte.is_ascii_graphic());
        is_sound.then(|| Self(word.to_owned())).ok_or(
            "a secret has 16 to 512 printable characters and no space; `oklog token` makes one",
        )
    }

    pub fn expose(&self) -> &str {
        &self.0
    }
}

impl std::str::FromStr for Secret {
    type Err = std::convert::Infallible;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        Ok(Self(text.to_owned()))
    }
}

impl fmt::Debug for Secret {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Secret(…)")
    }
}

/// Where lines of secrets come from.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum SecretSource {
    File(PathBuf),
    /// The value of a variable or of a config key, and its name for error messages.
    Text {
        name: String,
        text: Secret,
    },
}

impl SecretSource {
    /// Parses each line that is neither empty nor a comment, and does so again when the file
    /// changes. Fails if there is no such line.
    pub fn watch<T>(
        &self,
        parse: impl Fn(&str) -> Result<T, String> + Send + 'static,
    ) -> Result<Watched<Vec<T>>, BadFile> {
        let source = self.clone();
        Watched::new(self.paths(), move || source.read_some(&parse))
    }

    /// As [`Self::watch`], but after the first read the file may be emptied, which revokes all its
    /// secrets.
    pub fn watch_revocable<T>(
        &self,
        parse: impl Fn(&str) -> Result<T, String> + Send + 'static,
    ) -> Result<Watched<Vec<T>>, BadFile> {
        let (source, is_first) = (self.clone(), Cell::new(true));
        Watched::new(self.paths(), move || {
            if is_first.replace(false) {
                return source.read_some(&parse);
            }
            let parsed = source.read(&parse)?;
            if !parsed.is_empty() {
                return Ok(parsed);
            }
            // An editor may empty a file just before it writes it, so wait and read again.
            std::thread::sleep(EDITOR_WRITE_DELAY);
            source.read(&parse)
        })
    }

    fn paths(&self) -> Vec<PathBuf> {
        if let Self::File(path) = self { vec![path.clone()] } else { Vec::new() }
    }

    fn name(&self) -> String {
        match self {
            Self::File(path) => path.display().to_string(),
            Self::Text { name, .. } => name.clone(),
        }
    }

    fn read_some<T>(&self, parse: impl Fn(&str) -> Result<T, String>) -> Result<Vec<T>, BadFile> {
        Some(self.read(parse)?)
            .filter(|parsed| !parsed.is_empty())
            .ok_or_else(|| BadFile::new(self.name(), "it holds no secret; `oklog token` makes one"))
    }

    fn read<T>(&self, parse: impl Fn(&str) -> Result<T, String>) -> Result<Vec<T>, BadFile> {
        let name = self.name();
        let text = match self {
            Self::File(path) => std::fs::read_to_string(path)
                .map_err(|error| BadFile::new(format_args!("cannot read {name}"), error))?,
            Self::Text { text, .. } => text.0.clone(),
        };
        let lines = text.trim_start_matches('\u{feff}').lines().map(str::trim).zip(1..);
        lines
            .filter(|(line, _)| !line.is_empty() && !line.starts_with('#'))
            .map(|(line, number)| {
                parse(line)
                    .map_err(|problem| BadFile::new(format_args!("{name} line {number}"), problem))
            })
            .collect()
    }
}
