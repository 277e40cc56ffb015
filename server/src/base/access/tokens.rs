//! The tokens file: `TOKEN SCOPES [STREAMS…]` on each line.

use std::sync::Arc;

use aws_lc_rs::constant_time::verify_slices_are_equal;
use aws_lc_rs::digest::{SHA256, digest};
use oklog_common::secret::Secret;
use oklog_common::selector::{Selection, Selector};
use oklog_common::source::Source;
use oklog_common::streams::Target;

/// Written in place of a token, to make the line apply to clients that send no token.
const ANONYMOUS: &str = "anonymous";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Scope {
    Ingest,
    Read,
    /// Includes the other scopes.
    Admin,
}

impl Scope {
    fn name(self) -> &'static str {
        match self {
            Self::Ingest => "ingest",
            Self::Read => "read",
            Self::Admin => "admin",
        }
    }
}

#[derive(Debug, thiserror::Error)]
pub(crate) enum Denial {
    #[error(
        "this server needs a token; give one with --token-file, or as `Authorization: Bearer TOKEN`"
    )]
    NoToken,
    #[error("the token is not one of this server's; check it against the server's --tokens-file")]
    UnknownToken,
    #[error("the token lacks the {} scope", .0.name())]
    Scope(Scope),
    #[error("the token is limited to {allowed}, which excludes {wanted}")]
    Stream { allowed: String, wanted: String },
}

/// What one client may do.
#[derive(Debug)]
pub(crate) struct Grant {
    /// The SHA-256 digest of the token. `None` for a client that sends no token.
    digest: Option<Vec<u8>>,
    scopes: Vec<Scope>,
    /// Globs of the allowed streams. An empty list allows every stream.
    streams: Vec<String>,
    selector: Option<Selector>,
}

impl Grant {
    pub(super) fn everything() -> Self {
        Self { digest: None, scopes: vec![Scope::Admin], streams: Vec::new(), selector: None }
    }

    /// Parses the scopes and streams that follow a token. Errors never quote the input, because a
    /// misplaced word may be a token.
    fn parse<'a>(
        digest: Option<Vec<u8>>,
        mut words: impl Iterator<Item = &'a str>,
    ) -> Result<Self, String> {
        let scope = |name| {
            [Scope::Ingest, Scope::Read, Scope::Admin]
                .into_iter()
                .find(|scope| scope.name() == name)
        };
        let scopes = words.next().and_then(|names| names.split(',').map(scope).collect());
        let scopes = scopes.ok_or(
            "a token is followed by its scopes: ingest, read, admin, or a list such as ingest,read",
        )?;
        let mut selection = Selection::default();
        selection.streams =
            words.take_while(|word| !word.starts_with('#')).map(str::to_owned).collect();
        let selector =
            (!selection.streams.is_empty()).then(|| Selector::new(&selection)).transpose();
        let selector =
            selector.map_err(|_| "the scopes are followed by globs of streams, such as prod/*")?;
        Ok(Self { digest, scopes, streams: selection.streams, selector })
    }

    pub(crate) fn is_anonymous(&self) -> bool {
        self.digest.is_none()
    }

    /// Returns the stream globs that the grant is limited to. Empty if it is not limited.
    pub(crate) fn streams(&self) -> &[String] {
        &self.streams
    }

    pub(crate) fn is_limited(&self) -> bool {
        self.selector.is_some()
    }

    pub(crate) fn check_scope(&self, scope: Scope) -> Result<(), Denial> {
        if self.scopes.iter().any(|&held| held == scope || held == Scope::Admin) {
            Ok(())
        } else {
            Err(if self.is_anonymous() { Denial::NoToken } else { Denial::Scope(scope) })
        }
    }

    pub(crate) fn check_source(&self, source: &Source) -> Result<(), Denial> {
        if self.selector.as_ref().is_none_or(|selector| selector.selects(source)) {
            Ok(())
        } else {
            Err(self.excludes(&format!("the stream {}", source.stream())))
        }
    }

    /// Checks that the client may truncate all of `target`.
    pub(crate) fn check_target(&self, target: &Target) -> Result<(), Denial> {
        match target {
            Target::Stream(stream) => {
                self.check_source(&Source::default().in_stream(stream.clone()))
            }
            Target::Namespace(_) if self.is_limited() => Err(self.excludes("a whole namespace")),
            Target::Namespace(_) => Ok(()),
        }
    }

    pub(crate) fn excludes(&self, wanted: &str) -> Denial {
        Denial::Stream { allowed: self.streams.join(" and "), wanted: wanted.to_owned() }
    }
}

/// Checks what follows the token on a line of a tokens file.
pub fn check_grant(scopes_and_streams: &str) -> anyhow::Result<()> {
    Grant::parse(None, scopes_and_streams.split_whitespace()).map(drop).map_err(anyhow::Error::msg)
}

#[derive(Debug)]
pub(super) struct Token(Arc<Grant>);

fn digest_of(token: &[u8]) -> Vec<u8> {
    digest(&SHA256, token).as_ref().to_vec()
}

impl Token {
    pub(super) fn parse(line: &str) -> Result<Self, String> {
        let mut words = line.split_whitespace();
        let digest = match words.next().unwrap_or_default() {
            ANONYMOUS => None,
            word => Some(digest_of(Secret::from_word(word)?.expose().as_bytes())),
        };
        Ok(Self(Arc::new(Grant::parse(digest, words)?)))
    }

    /// Returns the grant of the last line that matches `given`. Every token is compared, so that
    /// timing reveals nothing.
    pub(super) fn find(tokens: &[Self], given: Option<&[u8]>) -> Result<Arc<Grant>, Denial> {
        let given = given.map(digest_of);
        let fits = |token: &Self| match (&token.0.digest, &given) {
            (Some(known), Some(given)) => verify_slices_are_equal(known, given).is_ok(),
            (known, given) => known.is_none() && given.is_none(),
        };
        let found =
            tokens.iter().fold(None, |found, token| if fits(token) { Some(token) } else { found });
        found.map(|token| Arc::clone(&token.0)).ok_or(if given.is_some() {
            Denial::UnknownToken
        } else {
            Denial::NoToken
        })
    }

    pub(super) fn grants(&self, grant: &Grant) -> bool {
        self.0.digest == grant.digest
            && self.0.scopes == grant.scopes
            && self.0.streams == grant.streams
    }
}
