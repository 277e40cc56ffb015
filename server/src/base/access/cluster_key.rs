//! The cluster secret, which admits a node to the internal routes and encrypts its gossip.
//!
//! Requests between nodes carry a *proof* of the secret. The proof and the gossip keys are derived
//! from the secret separately, by HMAC-SHA-256, so an overheard proof cannot decrypt gossip.
//!
//! An encrypted datagram holds a random salt, and then the message in AES-256-GCM under a key
//! derived from the secret and that salt. So no key encrypts twice, however long the cluster runs.

use aws_lc_rs::aead::{AES_256_GCM, Aad, LessSafeKey, Nonce, UnboundKey};
use aws_lc_rs::constant_time::verify_slices_are_equal;
use aws_lc_rs::hmac;
use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use oklog_common::secret::{Secret, SecretSource};
use oklog_common::watched::{BadFile, Watched};

/// The header that carries the proof of the secret on each request between nodes.
pub(crate) const KEY_HEADER: &str = "oklog-key";
const SALT_BYTES: usize = 16;

pub(crate) struct Keys {
    secret: hmac::Key,
    proof: String,
}

impl Keys {
    fn parse(line: &str) -> Result<Self, String> {
        let secret =
            hmac::Key::new(hmac::HMAC_SHA256, Secret::from_word(line)?.expose().as_bytes());
        Ok(Self { proof: URL_SAFE_NO_PAD.encode(hmac::sign(&secret, b"request")), secret })
    }

    fn for_datagram(&self, salt: &[u8]) -> Option<LessSafeKey> {
        let key = hmac::sign(&self.secret, &[b"gossip", salt].concat());
        UnboundKey::new(&AES_256_GCM, key.as_ref()).ok().map(LessSafeKey::new)
    }
}

/// Returns a fixed nonce, which is safe because each key encrypts only one datagram.
fn only_nonce() -> Nonce {
    Nonce::assume_unique_for_key([0; 12])
}

#[derive(Debug)]
pub(crate) enum ClusterKey {
    /// Any node with the cluster's name is let in.
    Open,
    /// The configured secrets. The first is used for sending and all are accepted, so that the
    /// secret can be rotated node by node.
    Shared(Watched<Vec<Keys>>),
    /// A random secret that only this process knows. A node that requires tokens or client
    /// certificates, but has no cluster secret, uses it, and so can have no peers.
    Private(Watched<Vec<Keys>>),
}

impl ClusterKey {
    pub(super) fn shared(source: &SecretSource) -> Result<Self, BadFile> {
        source.watch(Keys::parse).map(Self::Shared)
    }

    pub(super) fn private() -> anyhow::Result<Self> {
        let source = SecretSource::Text {
            name: "this node's own secret".to_owned(),
            text: Secret::generate()?,
        };
        Ok(Self::Private(source.watch(Keys::parse)?))
    }

    pub(super) fn replace(&self, newer: Self) {
        if let (Self::Shared(keys), Self::Shared(newer)) = (self, newer) {
            keys.replace(newer);
        }
    }

    fn keys(&self) -> Option<std::sync::Arc<Vec<Keys>>> {
        match self {
            Self::Open => None,
            Self::Shared(keys) | Self::Private(keys) => Some(keys.get()),
        }
    }

    pub(crate) fn proof(&self) -> Option<String> {
        Some(self.keys()?.first()?.proof.clone())
    }

    pub(crate) fn accepts(&self, proof: &[u8]) -> bool {
        self.keys().is_none_or(|all| {
            all.iter().any(|keys| verify_slices_are_equal(keys.proof.as_bytes(), proof).is_ok())
        })
    }

    /// Builds a datagram, and encrypts `message` if there is a secret. `prefix` is then
    /// authenticated but not encrypted.
    pub(crate) fn seal(&self, prefix: &[u8], mut message: Vec<u8>) -> Option<Vec<u8>> {
        let Some(keys) = self.keys() else { return Some([prefix, &message].concat()) };
        let mut salt = [0; SALT_BYTES];
        aws_lc_rs::rand::fill(&mut salt).ok()?;
        keys.first()?
            .for_datagram(&salt)?
            .seal_in_place_append_tag(only_nonce(), Aad::from(prefix), &mut message)
            .ok()?;
        Some([prefix, &salt, &message].concat())
    }

    pub(crate) fn open(&self, prefix: &[u8], datagram: &[u8]) -> Option<Vec<u8>> {
        let rest = datagram.strip_prefix(prefix)?;
        let Some(all) = self.keys() else { return Some(rest.to_vec()) };
        let (salt, sealed) = rest.split_at_checked(SALT_BYTES)?;
        all.iter().find_map(|keys| {
            let mut message = sealed.to_vec();
            Some(
                keys.for_datagram(salt)?
                    .open_in_place(only_nonce(), Aad::from(prefix), &mut message)
                    .ok()?
                    .to_vec(),
            )
        })
    }
}

#[cfg(test)]
mod tests {

    use super::*;

    fn key(lines: &str) -> ClusterKey {
        ClusterKey::shared(&SecretSource::Text {
            name: String::new(),
            text: lines.parse().unwrap(),
        })
        .unwrap()
    }

    #[test]
    fn a_datagram_opens_only_whole_and_under_a_listed_secret() {
        let (old, new) = ("old-old-old-old-old", "new-new-new-new-new");
        let sealed = key(old).seal(b"name", b"a message".to_vec()).unwrap();
        assert!(memchr::memmem::find(&sealed, b"message").is_none());
        assert_eq!(key(&format!("{new}\n{old}")).open(b"name", &sealed).unwrap(), b"a message");
        assert_eq!(key(new).open(b"name", &sealed), None);
        for at in 0..sealed.len() {
            let mut changed = sealed.clone();
            changed[at] ^= 1;
            assert_eq!(key(old).open(b"name", &changed), None);
            assert_eq!(key(old).open(b"name", &sealed[..at]), None);
        }
    }
}
